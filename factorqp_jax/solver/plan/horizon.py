"""What turns a one-period `Problem` into a plan, and the costs of one asset's chain of weights."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from factorqp_jax.solver.problem import Control, Point, Problem
from factorqp_jax.support.arrays import root
from factorqp_jax.support.thresholds import thresholds


class Horizon(NamedTuple):
    """What differs between the H periods of a plan.

    The plan minimises the sum of H copies of its `Problem`, each with these fields in place of its
    own. The problem's ridge, its last kink and its impact are then costs of xₜ - xₜ₋₁, where x₀ is
    that kink's point. The problem's own gain and bounds only set the scales.

    Every weight within one period's bounds must be able to reach those of the next period.
    """

    gain: Array  # (H, n), without the ridge's part
    lower: Array  # (H, n)
    upper: Array  # (H, n)
    row_upper: Array  # (H, m)
    max_trade: Array  # (n,)


class Planning(NamedTuple):
    """What the solve of a plan is given beside its problem. Points have a leading period axis."""

    horizon: Horizon
    control: Control


class PlanSystem(NamedTuple):
    """Does for a plan what `System` does for one period. The weights' arrays are (H, n)."""

    horizon: Horizon
    held: Array  # the signs of the weights
    traded: Array  # the signs of the trades
    free: Array  # whether a weight is off its bounds and its kink
    moving: Array  # whether a trade can change
    curvature: Array  # The second derivative of each trade's cost.
    active: Array  # (H, m)
    rhs: Point


class Sides(NamedTuple):
    """A number for each side of a kink, or the two ends of an interval."""

    low: Array
    high: Array


class Costs(NamedTuple):
    """The costs of each weight and of each trade, with the multipliers of their caps."""

    previous: Array  # (n,)
    holding: Sides  # (H, n): the slope below and above a weight of zero
    trading: Sides  # (H, n): the slope below and above a trade of zero
    quadratic: Array  # (1, n)
    impact: Array  # (1, n)

    def trades(self, x: Array) -> Array:
        return trades_of(x, self.previous)

    def linear_slope(self, trades: Array) -> Array:
        return jnp.where(trades > 0, self.trading.high, jnp.where(trades < 0, self.trading.low, 0))

    def impact_slope(self, trades: Array) -> Array:
        return 1.5 * self.impact * (root(trades) - root(-trades))


def cap_prices(problem: Problem, duals: Array) -> tuple[Array, Array]:
    """The multipliers of the leverage and the turnover cap, each (H, 1), or zeros."""
    *holding, trading = problem.kinks
    absent = jnp.zeros_like(duals[:, :1])
    leverage = duals[:, problem.num_linear, None] if holding and holding[0].capped else absent
    return leverage, duals[:, -1:] if trading.capped else absent


def caps_of(problem: Problem, leverage: Any, turnover: Any) -> list[Any]:
    """Those of the two arguments whose cap the problem has, in the order of its rows."""
    both = (leverage, turnover)[-len(problem.kinks) :]
    return [value for value, kink in zip(both, problem.kinks, strict=True) if kink.capped]


def costs_at(problem: Problem, duals: Array) -> Costs:
    n = len(problem.specific_var)
    *holding, trading = problem.kinks
    leverage, turnover = cap_prices(problem, duals)

    def each(value: Any) -> Array:
        return jnp.broadcast_to(jnp.asarray(value, duals.dtype), (1, n))

    impact: Any = problem.curves
    return Costs(
        previous=each(trading.at)[0],
        holding=Sides(-each(holding[0].below if holding else 0) - leverage, each(0) + leverage),
        trading=Sides(-each(trading.below) - turnover, each(trading.above) + turnover),
        quadratic=each(problem.ridge),
        impact=each(impact[0].rate if impact else 0),
    )


def trades_of(x: Array, previous: Array | float = 0.0) -> Array:
    return x - jnp.concatenate([jnp.full_like(x[0], previous)[None], x[:-1]])


def rounding_of(x: Array, trades: Array, run: int) -> Array:
    """A bound on the rounding error of each trade, or of ``run`` trades in a row."""
    limits = thresholds(x.dtype)
    return run * limits.weight_rounding * limits.eps * (jnp.abs(x) + jnp.abs(trades))


def at_max_trade(x: Array, trades: Array, max_trade: Array) -> Sides:
    """Whether each trade is the largest sale that is allowed, and whether the largest purchase."""
    most = max_trade[None] - rounding_of(x, trades, len(x))
    return Sides(trades <= -most, trades >= most)


def less_next(prices: Array) -> Array:
    """What the prices of the trades add to each weight's slope: its own, less the next one."""
    return prices - jnp.pad(prices[1:], ((0, 1), (0, 0)))


def zero_point(problem: Problem, periods: int) -> Point:
    return Point(*(jnp.zeros((periods, *a.shape), a.dtype) for a in Point.zeros(problem)))
