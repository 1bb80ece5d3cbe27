"""What a solve returns."""

import html
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from factorqp_jax.breaches import breach_table
from factorqp_jax.certified import Certified
from factorqp_jax.inputs.frames import Labelled, labelled_field
from factorqp_jax.inputs.records import Result, fields
from factorqp_jax.status import Status
from factorqp_jax.support.arrays import divide, root


class Multipliers(Result):
    """The price of each constraint: minus the derivative of the minimised objective by its bound.

    So a multiplier is positive at an upper limit, negative at a lower one, and zero where the
    constraint does not bind. One that the problem does not have is ``None``. ``explain`` gives
    the prices of the bounds on single assets.
    """

    budget: Array | None
    rows: Labelled = labelled_field("row")
    target: Array | None
    leverage: Array | None
    turnover: Array | None
    tracking: Array | None

    def __repr__(self) -> str:
        prices = vars(fields(self)).items()
        return f"Multipliers({', '.join(f'{n}={v}' for n, v in prices if v is not None)})"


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
        cvar, value_at_risk: the mean of the tail's losses and the least of them, from
            ``mean_cvar``; otherwise ``None``.
    """

    weights: Labelled = labelled_field("asset")
    variance: Array
    expected_return: Array | None
    exposures: Labelled = labelled_field("factor")
    theta: Labelled = labelled_field("factor")
    multipliers: Multipliers
    status: Array
    iterations: Array
    residual: Array
    _cause: Array
    _detail: Array  # the number that the cause's message quotes
    _prices: Array  # the solver's own θ, for warm starts
    # The solver minimised ½ aversion·risk - reward·(μ - rate)ᵀx - Σ log_weights·log x + costs. Near
    # the solution, the objective as the user wrote it is `unit` times that.
    _aversion: Array
    _reward: Array
    _rate: Array
    _unit: Array
    _proof: Array  # marks the LIMITS, and then the rows, that a failure rests on
    _log_weights: Array | None
    _benchmarked: Array | None  # None without a benchmark; in a backtest, its weights
    _terms: Array  # the objective's risk, return and costs
    _bound: Array | None  # None for a convex problem
    trades: Labelled = labelled_field("asset")
    _breaches: Array | None  # None if every limit is hard
    cvar: Array | None
    value_at_risk: Array | None

    @property
    def volatility(self) -> Array:
        """The square root of ``variance``."""
        return root(self.variance)

    @property
    def objective(self) -> Array:
        """The minimised form at the weights, with costs and penalties, but without smoothing."""
        terms = fields(self).terms
        if terms is None:  # as in a pickle of the first release
            return None  # type: ignore[return-value]
        return jnp.sum(terms, axis=-1)

    @property
    def bound(self) -> Array:
        """No portfolio within the limits has an ``objective`` below this. NaN if unknown."""
        own = fields(self)
        if own.bound is not None or own.terms is None:
            return own.bound
        return jnp.where(self.solved, self.objective, jnp.nan)

    @property
    def gap(self) -> Array:
        """``objective - bound``, over the sum of the absolute values of the objective's terms."""
        terms = fields(self).terms
        return None if terms is None else relative_gap(terms, self.bound)  # type: ignore[return-value]

    @property
    def breaches(self) -> Labelled:
        """A DataFrame of the ``amount`` by which each soft limit is passed, if it is.

        In a batch, its index begins with the scenario. Under ``jit`` it is an array instead: for
        ``max_leverage``, ``max_turnover``, ``max_tracking_error``, and then each row.
        """
        return breach_table(self, "scenario")

    def __repr__(self) -> str:
        text = self._statuses()
        if text in (Status.SOLVED.name, Status.FEASIBLE.name):
            weights = np.asarray(fields(self).weights)
            held = np.count_nonzero(weights)
            text += f", volatility {self.volatility:.6g}, {held} of {weights.size} held"
            text += "" if fields(self).bound is None else f", gap {self.gap:.2g}"
        return f"Solution({text})"

    def _repr_html_(self) -> str:
        heading = f"<p><code>{html.escape(repr(self))}</code></p>"
        weights: Any = self.weights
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

    theta: Labelled = labelled_field("factor")
    status: Array
    iterations: Array
    residual: Array
    _cause: Array
    _detail: Array
