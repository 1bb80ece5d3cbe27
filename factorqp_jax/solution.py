"""What a solve returns."""

import html
from typing import Any, Self

import numpy as np
from jax import Array

from factorqp_jax.status import Cause, SolveError, Status
from factorqp_jax.support.arrays import is_traced, root
from factorqp_jax.support.frames import is_concrete, labelled_field
from factorqp_jax.support.records import Result, fields, order_of, picked

# The limits with one multiplier each, and what a message calls them.
LIMITS = {
    "budget": "the budget",
    "target": "the target return",
    "leverage": "max_leverage",
    "turnover": "max_turnover",
    "tracking": "max_tracking_error",
}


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
        """Returns this result if every scenario is ``SOLVED``, else raises ``SolveError``."""
        if is_traced(self.status):
            raise TypeError("check() needs values: call it outside jit and vmap, or use .solved")
        status = np.asarray(self.status)
        failed = np.argwhere(status != Status.SOLVED)
        if not len(failed):
            return self
        first = tuple(failed[0].tolist())
        order = order_of(self)
        reason = _reason(fields(self), first, order)
        subject = "The problem"
        if first:
            name: Any = first[0] if len(first) == 1 else first
            if len(first) == 1 and len(order.get("scenario", ())) == len(status):
                name = repr(order["scenario"][name])
            subject = f"{len(failed)} of {status.size} scenarios failed. Scenario {name}"
        raise SolveError(f"{subject} is {Status(int(status[first])).name}: {reason}.")

    def __getitem__(self, index: Any) -> Self:
        return picked(self, np.shape(self.status), index)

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


def _reason(result: Any, index: tuple[int, ...], order: dict[str, Any]) -> str:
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
    """

    # The solver minimised ½ aversion·risk - reward·(μ - rate)ᵀx - Σ log_weights·log x + costs. Near
    # the solution, the objective as the user wrote it is `unit` times that. `prices` is the
    # solver's own θ, for warm starts. `proof` marks the LIMITS and then the rows that a failure
    # rests on. `benchmarked` is None unless risk is against a benchmark.
    _leaves = (
        "_weights", "variance", "expected_return", "_exposures", "_theta", "multipliers",
        "status", "iterations", "residual", "_cause", "_detail", "_prices",
        "_aversion", "_reward", "_rate", "_unit", "_proof", "_log_weights", "_benchmarked",
    )  # fmt: skip
    weights = labelled_field("asset")
    exposures = labelled_field("factor")
    theta = labelled_field("factor")
    variance: Array
    expected_return: Array | None
    multipliers: Multipliers
    _weights: Array

    @property
    def volatility(self) -> Array:
        """The square root of ``variance``."""
        return root(self.variance)

    def __repr__(self) -> str:
        text = self._statuses()
        if text == Status.SOLVED.name:
            held = np.count_nonzero(np.asarray(self._weights))
            text += f", volatility {self.volatility:.6g}, {held} of {self._weights.size} held"
        return f"Solution({text})"

    def _repr_html_(self) -> str:
        heading, weights = f"<p><code>{html.escape(repr(self))}</code></p>", self.weights
        if not hasattr(weights, "to_numpy"):
            return heading
        if weights.ndim == 1:
            weights = weights[weights != 0].sort_values(ascending=False).to_frame()
        return heading + weights.to_html(max_rows=12, max_cols=12)


class FixedPoint(Certified):
    """The paper's fixed point ``theta``, with ``status``, ``iterations`` and ``residual``."""

    _leaves = ("_theta", "status", "iterations", "residual", "_cause", "_detail")
    theta = labelled_field("factor")
