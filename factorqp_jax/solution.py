"""What a solve returns."""

import html
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from factorqp_jax.arrays import Record, is_traced, root
from factorqp_jax.frames import is_concrete, labelled_field
from factorqp_jax.labels import Labels
from factorqp_jax.status import MESSAGES, Cause, SolveError, Status

Order = tuple[tuple[str, Labels], ...]


class Result(Record):
    """A record that the library builds. ``_order`` holds the labels of its axes."""

    _static = ("_order",)
    _order: Order

    def __init__(self, **fields: Any) -> None:
        self.__dict__.update({name: fields[name.lstrip("_")] for name in self._leaves}, _order=())

    def _labelled(self, order: Order) -> Self:
        inner = {n: v._labelled(order) for n, v in self.__dict__.items() if isinstance(v, Result)}
        return self._with(**inner, _order=order)

    def unlabelled(self) -> Self:
        """The same result with arrays in place of pandas objects."""
        return self._labelled(())


class Multipliers(Result):
    """The price of each constraint: minus the derivative of the minimised objective by its bound.

    So a multiplier is positive at an upper limit, negative at a lower one, and zero where the
    constraint does not bind. One that the problem does not have is ``None``. ``explain`` gives
    the prices of the bounds on single assets.
    """

    _leaves = ("budget", "_rows", "target", "leverage", "turnover")
    budget: Array | None
    rows = labelled_field("row")
    target: Array | None
    leverage: Array | None
    turnover: Array | None
    _rows: Array | None

    def __repr__(self) -> str:
        fields = ((n.lstrip("_"), self.__dict__[n]) for n in self._leaves)
        return f"Multipliers({', '.join(f'{n}={v}' for n, v in fields if v is not None)})"


class Certified(Result):
    """A result with a status for each scenario."""

    status: Array
    iterations: Array
    residual: Array
    _cause: Array
    _detail: Array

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
        cause, detail = Cause(int(self._cause[first])), float(self._detail[first])
        reason = MESSAGES[cause].format(detail=detail, residual=float(self.residual[first]))
        order = dict(self._order)
        kind = {Cause.CROSSED_BOUNDS: "asset", Cause.CROSSED_ROW: "row"}.get(cause, "")
        if kind in order:
            reason = reason.replace(f"at position {detail:.0f}", repr(order[kind][int(detail)]))
        subject = "The problem"
        if first:
            name: Any = first[0] if len(first) == 1 else first
            if len(first) == 1 and len(order.get("scenario", ())) == len(status):
                name = repr(order["scenario"][name])
            subject = f"{len(failed)} of {status.size} scenarios failed. Scenario {name}"
        raise SolveError(f"{subject} is {Status(int(status[first])).name}: {reason}.")

    def __getitem__(self, index: Any) -> Self:
        shape = np.shape(self.status)
        if not shape:
            raise TypeError("This result is one scenario, so it has no batch axes to index")
        if not is_traced(index):
            np.broadcast_to(False, shape)[index]  # JAX would clamp an index that is out of range
        index = index if isinstance(index, tuple) else (index,)
        picked = jax.tree.map(lambda a: a[(*index, *[slice(None)] * (a.ndim - len(shape)))], self)
        return picked._labelled(tuple(axis for axis in self._order if axis[0] != "scenario"))

    def _require_one(self) -> Self:
        if shape := np.shape(self.status):
            raise ValueError(f"Expected one scenario, but got a batch {shape}. Index it first")
        return self

    def _verdict(self) -> dict[str, Array]:
        """The fields that a result derived from this one inherits."""
        return {
            "status": self.status.astype(np.int32),
            "iterations": self.iterations.astype(np.int32),
            "residual": self.residual,
            "cause": self._cause.astype(np.int32),
            "detail": self._detail,
        }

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

    _leaves = (
        "_weights", "variance", "expected_return", "_exposures", "_theta", "multipliers",
        "status", "iterations", "residual", "_cause", "_detail", "_prices",
        "_aversion", "_reward", "_rate", "_unit",
    )  # fmt: skip
    weights = labelled_field("asset")
    exposures = labelled_field("factor")
    theta = labelled_field("factor")
    variance: Array
    expected_return: Array | None
    multipliers: Multipliers
    _weights: Array
    _exposures: Array
    _theta: Array
    # The solver minimised ½ aversion·risk - reward·(μ - rate)ᵀx + costs. Near the solution, the
    # objective as the user wrote it is `unit` times that.
    _aversion: Array
    _reward: Array
    _rate: Array
    _unit: Array
    _prices: Array

    @property
    def volatility(self) -> Array:
        """The square root of ``variance``."""
        return root(self.variance)

    def __repr__(self) -> str:
        text = self._statuses()
        if text == Status.SOLVED.name:
            held = np.count_nonzero(self._weights)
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
