"""Results with a status for each scenario, and the message that `check()` gives."""

from collections.abc import Callable
from typing import Any, Self, TypeVar

import numpy as np
from jax import Array

from factorqp_jax.constraints import DISCRETE
from factorqp_jax.inputs.conversion import warn
from factorqp_jax.inputs.frames import is_concrete
from factorqp_jax.inputs.records import Result, fields, order_of, picked
from factorqp_jax.status import Cause, SolveError, Status, is_usable
from factorqp_jax.support.arrays import is_traced

# The limits with one multiplier each, and what a message calls them.
LIMITS = {
    "budget": "the budget",
    "target": "the target return",
    "leverage": "max_leverage",
    "turnover": "max_turnover",
    "tracking": "max_tracking_error",
}
CONFLICTS = Cause.CONFLICT, Cause.ROW_TOO_HIGH, Cause.ROW_TOO_LOW, Cause.TRACKING_UNREACHED

_ABOUT_ONE = (  # the causes whose detail is the position of an asset or a row
    Cause.CROSSED_BOUNDS,
    Cause.CROSSED_ROW,
    Cause.FINAL_OUT_OF_BOUNDS,
    Cause.FINAL_UNREACHED,
)

C = TypeVar("C", bound="Certified")


class Certified(Result):
    """A result with a status for each scenario."""

    # Each subclass declares these again, at their place among its leaves.
    status: Array
    iterations: Array
    residual: Array

    _advice = "fq.relax finds the least change that mends this"  # for limits that conflict

    @property
    def solved(self) -> Array:
        """Where the status is ``SOLVED``."""
        return self.status == int(Status.SOLVED)

    def check(self) -> Self:
        """Returns this result, or raises ``SolveError`` unless every scenario is ``SOLVED``.

        For one that is ``FEASIBLE`` it only warns.
        """
        if is_traced(self.status):
            raise TypeError("check() needs values: call it outside jit and vmap, or use .solved")
        status = np.asarray(self.status)
        if (failed := ~is_usable(status)).any():
            raise SolveError(self._about(np.argwhere(failed), "failed"))
        if status.any():
            warn(self._about(np.argwhere(status != 0), "are not proved optimal"))
        self.__dict__.pop("_advise", None)  # The advice would keep the arguments alive.
        return self

    def _about(self, places: np.ndarray, verb: str) -> str:
        status, first, order = np.asarray(self.status), tuple(places[0].tolist()), order_of(self)
        reason = reason_for(fields(self), first, order)
        if np.asarray(fields(self).cause)[first] in CONFLICTS:
            advise = self.__dict__.get("_advise")
            advice = advise and advise(first)
            reason += f". {advice or self._advice}"
        subject = "The problem"
        if first:
            name: Any = first[0] if len(first) == 1 else first
            if len(first) == 1 and len(order.get("scenario", ())) == len(status):
                name = repr(order["scenario"][name])
            subject = f"{len(places)} of {status.size} scenarios {verb}. Scenario {name}"
        return f"{subject} is {Status(int(status[first])).name}: {reason}."

    def __getitem__(self, index: Any) -> Self:
        shape, advise = np.shape(self.status), self.__dict__.get("_advise")
        some = picked(self, shape, index)
        if advise is None or is_traced(index):
            return some

        def within(place: tuple[int, ...]) -> str | None:
            return advise(
                tuple(
                    int(a[index][place])
                    for a in np.broadcast_arrays(*np.indices(shape, sparse=True))
                )
            )

        return advised(some, within)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_advise"}

    def _statuses(self) -> str:
        if not is_concrete(self.status) or self.status.dtype.kind != "i":
            return f"status={self.status!r}"
        status = np.asarray(self.status)
        if not status.ndim:
            return Status(int(status)).name
        counts = [f"{n} {s.name}" for s in Status if (n := np.count_nonzero(status == s))]
        return f"batch {status.shape}: {', '.join(counts) or 'empty'}"

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._statuses()})"


def advised(result: C, advise: Callable[[tuple[int, ...]], str | None]) -> C:
    """Lets ``check()`` ask what would mend the conflict in the scenario at an index."""
    result.__dict__["_advise"] = advise
    return result


def reason_for(result: Any, index: tuple[int, ...], order: dict[str, Any]) -> str:
    """The message of one scenario's cause."""

    def read(value: Any) -> Any:
        return np.asarray(value)[index]

    def name(kind: str, position: int) -> str:
        labels = order.get(kind, ())
        if position >= len(labels):
            return f"at position {position}"
        return repr(
            str(labels[position]).removesuffix(" 00:00:00")
            if kind == "period"
            else labels[position]
        )

    cause, detail = Cause(int(read(result.cause))), float(read(result.detail))
    used: Any = [] if getattr(result, "proof", None) is None else np.flatnonzero(read(result.proof))
    limits = [
        list(LIMITS.values())[j] if j < len(LIMITS) else f"the row {name('row', j - len(LIMITS))}"
        for j in used
    ]
    if cause in (Cause.NODES_SPENT, Cause.DISCRETE_CONFLICT):  # The detail has a bit per limit.
        limits = [limit for j, limit in enumerate(DISCRETE) if int(detail) >> j & 1]
    position = int(detail) if cause in _ABOUT_ONE else 0
    precision = "Accept less with Options(tol=...)"
    if result.residual.dtype == np.float32:
        precision += ", or pass float64 after jax.config.update('jax_enable_x64', True)"
    message = cause.message.format(
        detail=detail,
        residual=float(read(result.residual)),
        asset=name("asset", position),
        row=name("row", position),
        limits=_joined(limits) or "its limits",
        least=f": its least eigenvalue is {detail:.3g}" if detail < 0 else "",
        precision=precision,
    )
    if cause not in CONFLICTS or getattr(result, "periods", None) is None:
        return message
    periods = [name("period", t) for t in np.flatnonzero(read(result.periods)).tolist()]
    if "period" not in order:
        periods[1:] = (period.removeprefix("at position ") for period in periods[1:])
    return f"{message}, in the period{'s' * (len(periods) > 1)} {_joined(periods)}"


def _joined(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def verdict_of(result: Certified) -> dict[str, Array]:
    """The fields that a result derived from this one inherits."""
    own = fields(result)
    whole = {n: getattr(own, n).astype(np.int32) for n in ("status", "iterations", "cause")}
    return whole | {"residual": own.residual, "detail": own.detail}


def require_one(result: Certified) -> None:
    if shape := np.shape(result.status):
        raise ValueError(f"Expected one scenario, but got a batch {shape}. Index it first")
