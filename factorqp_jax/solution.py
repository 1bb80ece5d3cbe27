"""What a solve returns."""

import html
from collections.abc import Callable
from typing import Any, Self, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from factorqp_jax.constraints import DISCRETE
from factorqp_jax.inputs.conversion import warn
from factorqp_jax.inputs.frames import is_concrete, labelled_field, positive_entries
from factorqp_jax.inputs.records import Result, fields, order_of, picked
from factorqp_jax.status import Cause, SolveError, Status, is_usable
from factorqp_jax.support.arrays import divide, is_traced, root

# The limits with one multiplier each, and what a message calls them.
LIMITS = {
    "budget": "the budget",
    "target": "the target return",
    "leverage": "max_leverage",
    "turnover": "max_turnover",
    "tracking": "max_tracking_error",
}
SOFT_CAPS = "leverage", "turnover", "tracking"  # which come before the rows in a vector of breaches
CONFLICTS = Cause.CONFLICT, Cause.ROW_TOO_HIGH, Cause.ROW_TOO_LOW, Cause.TRACKING_UNREACHED


C = TypeVar("C", bound="Certified")


class Multipliers(Result):
    """The price of each constraint: minus the derivative of the minimised objective by its bound.

    So a multiplier is positive at an upper limit, negative at a lower one, and zero where the
    constraint does not bind. One that the problem does not have is ``None``. ``explain`` gives
    the prices of the bounds on single assets.
    """

    _leaves = ("budget", "_rows", "target", "leverage", "turnover", "tracking")
    budget: Array | None
    rows = labelled_field("row")
    target: Array | None
    leverage: Array | None
    turnover: Array | None
    tracking: Array | None

    def __repr__(self) -> str:
        prices = vars(fields(self)).items()
        return f"Multipliers({', '.join(f'{n}={v}' for n, v in prices if v is not None)})"


class Certified(Result):
    """A result with a status for each scenario."""

    status: Array
    iterations: Array
    residual: Array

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
        self.__dict__.pop("_advise", None)  # which keeps the arguments alive
        return self

    def _about(self, places: np.ndarray, verb: str) -> str:
        status, first, order = np.asarray(self.status), tuple(places[0].tolist()), order_of(self)
        reason = reason_for(fields(self), first, order)
        if np.asarray(fields(self).cause)[first] in CONFLICTS:
            advise = self.__dict__.get("_advise")
            advice = advise and advise(first)
            reason += f". {advice or 'fq.relax finds the least change that mends this'}"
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
        return repr(labels[position]) if position < len(labels) else f"at position {position}"

    cause, detail = Cause(int(read(result.cause))), float(read(result.detail))
    used: Any = [] if getattr(result, "proof", None) is None else np.flatnonzero(read(result.proof))
    limits = [
        list(LIMITS.values())[j] if j < len(LIMITS) else f"the row {name('row', j - len(LIMITS))}"
        for j in used
    ]
    if cause in (Cause.NODES_SPENT, Cause.DISCRETE_CONFLICT):  # the detail has a bit for each
        limits = [limit for j, limit in enumerate(DISCRETE) if int(detail) >> j & 1]
    position = int(detail) if cause in (Cause.CROSSED_BOUNDS, Cause.CROSSED_ROW) else 0
    precision = "Accept less with Options(tol=...)"
    if result.residual.dtype == np.float32:
        precision += ", or pass float64 after jax.config.update('jax_enable_x64', True)"
    return cause.message.format(
        detail=detail,
        residual=float(read(result.residual)),
        asset=name("asset", position),
        row=name("row", position),
        limits=" and ".join(filter(None, [", ".join(limits[:-1]), *limits[-1:]])) or "its limits",
        least=f": its least eigenvalue is {detail:.3g}" if detail < 0 else "",
        precision=precision,
    )


def verdict_of(result: Certified) -> dict[str, Array]:
    """The fields that a result derived from this one inherits."""
    own = fields(result)
    whole = {n: getattr(own, n).astype(np.int32) for n in ("status", "iterations", "cause")}
    return whole | {"residual": own.residual, "detail": own.detail}


def breach_names(size: int, order: dict[str, Any]) -> list[Any]:
    """The limits in a vector of breaches."""
    count, rows = size - len(SOFT_CAPS), order.get("row", ())
    rows = rows if len(rows) == count else [f"row {j}" for j in range(count)]
    return [*(LIMITS[name] for name in SOFT_CAPS), *rows]


def breach_table(result: Result, outer: str) -> Any:
    own, order = fields(result), order_of(result)
    amounts = own.breaches
    if amounts is None:
        rows = fields(own.multipliers).rows if hasattr(own, "multipliers") else None
        size = len(SOFT_CAPS) + (0 if rows is None else rows.shape[-1])
        amounts = np.zeros((*np.shape(own.status), size))
    if is_traced((amounts, own.status)):
        return jnp.asarray(amounts)
    return positive_entries(amounts, breach_names(amounts.shape[-1], order), outer, order)


def require_one(result: Certified) -> None:
    if shape := np.shape(result.status):
        raise ValueError(f"Expected one scenario, but got a batch {shape}. Index it first")


class Solution(Certified):
    """The result of a solve. Every field has the batch's leading axes; index it to pick some.

    Attributes:
        weights: x, ``(..., p)``. NaN if the status is INFEASIBLE, INVALID_INPUT or UNBOUNDED.
        variance: ``xᵀQx``, or ``(x - b)ᵀQ(x - b)`` with a benchmark.
        expected_return: ``μᵀx``, or ``None`` for an objective without μ.
        exposures: ``Bᵀx``, less the benchmark's, ``(..., q)``.
        theta: ``V exposures / variance``, ``(..., q)``: the paper's θ for the paper's problem.
        multipliers: see ``Multipliers``.
        status: a ``Status`` value.
        iterations: the Newton steps taken.
        residual: the scale-free optimality residual behind the status.
        trades: ``weights - previous``, exactly zero where nothing is traded; ``None`` without
            ``trading``.
    """

    # The solver minimised ½ aversion·risk - reward·(μ - rate)ᵀx - Σ log_weights·log x + costs. Near
    # the solution, the objective as the user wrote it is `unit` times that. `prices` is the
    # solver's own θ, for warm starts. `proof` marks the LIMITS and then the rows that a failure
    # rests on. `benchmarked` is None unless risk is against a benchmark. `terms` are the
    # objective's: risk, return and costs. `bound` is None for a convex problem, and `breaches` for
    # a hard one.
    _leaves = (
        "_weights", "variance", "expected_return", "_exposures", "_theta", "multipliers",
        "status", "iterations", "residual", "_cause", "_detail", "_prices",
        "_aversion", "_reward", "_rate", "_unit", "_proof", "_log_weights", "_benchmarked",
        "_terms", "_bound", "_trades", "_breaches",
    )  # fmt: skip
    weights = labelled_field("asset")
    exposures = labelled_field("factor")
    theta = labelled_field("factor")
    trades = labelled_field("asset")
    variance: Array
    expected_return: Array | None
    multipliers: Multipliers
    _weights: Array

    @property
    def volatility(self) -> Array:
        """The square root of ``variance``."""
        return root(self.variance)

    @property
    def objective(self) -> Any:
        """The minimised form at the weights, with costs and penalties, but without smoothing."""
        terms = fields(self).terms
        return None if terms is None else jnp.sum(terms, axis=-1)

    @property
    def bound(self) -> Any:
        """No portfolio within the limits has an ``objective`` below this. NaN if unknown."""
        own = fields(self)
        if own.bound is not None or own.terms is None:
            return own.bound
        return jnp.where(self.solved, self.objective, jnp.nan)

    @property
    def gap(self) -> Any:
        """``objective - bound``, over the sum of the absolute values of the objective's terms."""
        terms = fields(self).terms
        return None if terms is None else relative_gap(terms, self.bound)

    @property
    def breaches(self) -> Any:
        """A DataFrame of the ``amount`` by which each soft limit is passed, if it is.

        In a batch, its index begins with the scenario. Under ``jit`` it is an array instead: for
        ``max_leverage``, ``max_turnover``, ``max_tracking_error``, and then each row.
        """
        return breach_table(self, "scenario")

    def __repr__(self) -> str:
        text = self._statuses()
        if text in (Status.SOLVED.name, Status.FEASIBLE.name):
            held = np.count_nonzero(np.asarray(self._weights))
            text += f", volatility {self.volatility:.6g}, {held} of {self._weights.size} held"
            text += "" if fields(self).bound is None else f", gap {self.gap:.2g}"
        return f"Solution({text})"

    def _repr_html_(self) -> str:
        heading, weights = f"<p><code>{html.escape(repr(self))}</code></p>", self.weights
        if not hasattr(weights, "to_numpy"):
            return heading
        if weights.ndim == 1:
            weights = weights[weights != 0].sort_values(ascending=False).to_frame()
        return heading + weights.to_html(max_rows=12, max_cols=12)


def relative_gap(terms: Array, bound: Array) -> Array:
    excess = jnp.sum(terms, axis=-1) - bound
    size = jnp.sum(jnp.abs(terms), axis=-1)
    return jnp.where(size == 0, jnp.where(excess > 0, jnp.inf, excess), divide(excess, size))


class FixedPoint(Certified):
    """The paper's fixed point ``theta``, with ``status``, ``iterations`` and ``residual``."""

    _leaves = ("_theta", "status", "iterations", "residual", "_cause", "_detail")
    theta = labelled_field("factor")
