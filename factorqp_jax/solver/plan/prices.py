"""The optimality conditions of a chain. ``kernel/src/plan/prices.h`` is the twin of this file.

Each weight and each trade has an interval of slopes, which is wider than a point at a kink or a
bound. The weights are optimal if each trade has a price pₜ within its interval such that
pₜ₊₁ - pₜ is within the weight's, where the price after the last period is zero.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from factorqp_jax.solver.plan.horizon import Sides


class Slopes(NamedTuple):
    """Intervals of slopes, (H, n), and the size of the terms that each was added up from."""

    low: Array
    high: Array
    size: Array


def slopes_at(value: Array, kink: Sides, smooth: Sides, stopped: Sides) -> Slopes:
    """The slopes of a cost with a kink at zero. ``stopped`` marks the values at a bound."""
    low = jnp.where(stopped.low, -jnp.inf, smooth.low + jnp.where(value > 0, kink.high, kink.low))
    high = jnp.where(stopped.high, jnp.inf, smooth.high + jnp.where(value < 0, kink.low, kink.high))
    return Slopes(low, high, jnp.ones_like(value))


def price_ranges(holding: Slopes, trading: Slopes) -> tuple[Sides, Array]:
    """The prices that the later periods allow each trade, and the relative error where none do."""
    State = tuple[Sides, Sides]  # the next trade's prices, and the size of the terms of each end

    def step(later: State, own: tuple[Slopes, Slopes]) -> tuple[State, tuple[Sides, Array]]:
        (prices, sizes), (weight, trade) = later, own
        low, high = prices.low - weight.high, prices.high - weight.low
        sizes = Sides(sizes.low + weight.size, sizes.high + weight.size)
        error = jnp.maximum(
            jnp.maximum(low - trade.high, 0) / (sizes.low + trade.size),
            jnp.maximum(trade.low - high, 0) / (sizes.high + trade.size),
        )
        kept = Sides(jnp.clip(low, trade.low, trade.high), jnp.clip(high, trade.low, trade.high))
        sizes = Sides(
            jnp.where(kept.low == low, sizes.low, trade.size),
            jnp.where(kept.high == high, sizes.high, trade.size),
        )
        return (kept, sizes), (kept, error)

    zeros = Sides(*[jnp.zeros_like(holding.low[0])] * 2)
    return lax.scan(step, (zeros, zeros), (holding, trading), reverse=True)[1]


def least_prices(holding: Slopes, trading: Slopes) -> Array:
    """Prices that meet the conditions. Where there is a choice, each is the nearest to zero."""

    def step(allowed: Sides, own: tuple[Sides, Slopes]) -> tuple[Sides, Array]:
        ranges, weight = own
        price = jnp.clip(jnp.clip(0, *allowed), *ranges)
        return Sides(price + weight.low, price + weight.high), price

    zeros = Sides(*[jnp.zeros_like(holding.low[0])] * 2)
    return lax.scan(step, zeros, (price_ranges(holding, trading)[0], holding))[1]
