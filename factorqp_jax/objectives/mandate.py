"""One scenario's arguments, and what an objective asks of them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from factorqp_jax.certified import Certified
from factorqp_jax.constraints import Constraints, Trading
from factorqp_jax.inputs import setting
from factorqp_jax.inputs.records import fields
from factorqp_jax.model import FactorModel
from factorqp_jax.options import Options
from factorqp_jax.solution import Multipliers, Solution
from factorqp_jax.support.arrays import finite
from factorqp_jax.support.thresholds import thresholds


class Start(NamedTuple):
    """A warm start: what a solve can use of an earlier one."""

    weights: Array
    prices: Array  # γ V y
    multipliers: Multipliers
    unit: Array  # The reported multipliers are `unit` times the solver's own.
    aversion: Array
    solution: Solution | None = None  # The whole solution, which an explanation needs.


def start_of(solution: Certified) -> Start:
    own = fields(solution)
    if not isinstance(solution, Solution):  # a plan, whose multipliers are the solver's own
        one = jnp.ones_like(own.residual)
        return Start(own.weights, own.prices, own.multipliers, one, one)
    return Start(own.weights, own.prices, own.multipliers, own.unit, own.aversion, solution)


class Mandate(NamedTuple):
    """The arguments of one scenario: unbatched, unlabelled and of one float type."""

    model: FactorModel
    constraints: Constraints
    trading: Trading | None
    benchmark: Array | None
    options: Options
    init: Start | None

    @property
    def tol(self) -> Array:
        dtype = self.model.loadings.dtype
        return jnp.asarray(
            thresholds(dtype).tol if self.options.tol is None else self.options.tol, dtype
        )

    @property
    def benchmarked(self) -> Array | None:
        """What a result keeps of the benchmark. Only a backtest needs its weights."""
        if self.benchmark is None:
            return None
        return finite(self.benchmark) if setting.current().backtest else jnp.zeros_like(self.tol)

    @property
    def budget_weights(self) -> Array:
        given = self.constraints.budget_weights
        return jnp.ones_like(self.model.specific_var) if given is None else given

    @property
    def bounds(self) -> tuple[Array, Array]:
        """The stated bounds, each moved to the nearest weight that ``max_trade`` can reach."""
        lower, upper = self.stated_bounds
        if self.trading is None or self.trading.max_trade is None:
            return lower, upper
        least, most = (_farthest(self.trading.previous, self.trading.max_trade, s) for s in (-1, 1))

        def reached(bound: Array) -> Array:
            nearest = jnp.where(bound < least, least, jnp.where(bound > most, most, bound))
            return jnp.where(lower <= upper, nearest, bound)  # Crossed bounds stay crossed.

        return reached(lower), reached(upper)

    @property
    def stated_bounds(self) -> tuple[Array, Array]:
        """The bounds, which meet for an asset that is not investable."""
        lower, upper = jnp.atleast_1d(self.constraints.lower, self.constraints.upper)
        if self.model.investable is None:
            return lower, upper
        fixed = (self.model.investable == 0) & (lower <= upper)
        nearest = jnp.where(lower >= 0, lower, jnp.where(upper <= 0, upper, 0))
        return jnp.where(fixed, nearest, lower), jnp.where(fixed, nearest, upper)


def _farthest(previous: Array, max_trade: Array, side: int) -> Array:
    """The farthest weight on one side whose trade, as computed, is at most ``max_trade``."""
    edge = finite(previous) + side * jnp.where(max_trade >= 0, max_trade, jnp.inf)
    nudge = finite(lax.stop_gradient(jnp.abs(edge))) * (side * jnp.finfo(edge.dtype).eps)
    return jnp.where(jnp.abs(edge - previous) > max_trade, edge - nudge, edge)


class Goal(NamedTuple):
    """Minimise ½ aversion·risk + ½ tracking·(tracking error)² - rewardᵀx - Σ log_weights·log x.

    The mandate's costs are added, and its limits hold, except the tracking cap.
    """

    aversion: Array | float
    reward: Array | None = None
    returns: Array | None = None  # μ, for the report and for least_return
    least_return: Array | None = None
    log_weights: Array | None = None
    tracking: Array | None = None  # ν, which a search finds if there is a tracking cap
    charged: Array | bool = True  # whether anything but risk counts
    costly: Array | bool = True  # whether trading costs and smoothing count
    budgeted: Array | bool = True  # whether the budget holds
    variance: Array | None = None  # see `Control.variance`; only without a benchmark
    longest_step: Array | None = None  # see `Control.longest_step`
    factor_cov: Array | None = None  # The V of the risk, if it is not that of the tracking error.
