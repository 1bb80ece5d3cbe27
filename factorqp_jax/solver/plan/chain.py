"""One asset's exact response over H periods. ``kernel/src/plan/chain.h`` is the twin of this file.

With uₜ = xₜ - xₜ₋₁, a chain minimises Σₜ ½ xₜ² + ½ stiffness·uₜ² + a kinked linear cost of each xₜ
and of each uₜ, within bounds on both. That is an asset's problem at given z, for a unit diagonal.

The method is dynamic programming. Going back from the last period, the slope of the cost to go is a
rising polyline in the weight. It is kept as its corners, in no order, so nothing is sorted and
nothing branches. Arrays are (H, n) or, for the corners, (·, n).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from factorqp_jax.solver.plan.horizon import Sides, at_max_trade, rounding_of
from factorqp_jax.support.arrays import divide
from factorqp_jax.support.thresholds import thresholds

CORNERS = 8  # The number of corners that each period adds to the polyline.


class Chain(NamedTuple):
    holding: Sides  # the slope of the linear cost of a weight, below and above zero
    trading: Sides  # the same for a trade
    stiffness: Array
    lower: Array  # `respond` needs finite bounds.
    upper: Array


class _Policy(NamedTuple):
    """The best weight of a period, as a polyline in the weight before it."""

    before: Array
    after: Array


def respond(chain: Chain, previous: Array, max_trade: Array) -> Array:
    """The best weights. A weight at a bound, at zero or at its last value equals that exactly."""
    reach = jnp.maximum(jnp.max(chain.upper, 0), previous)
    reach -= jnp.minimum(jnp.min(chain.lower, 0), previous)
    most = jnp.minimum(max_trade, 2 * reach)

    def backward(later: tuple[Array, Array], period: Chain) -> tuple[tuple[Array, Array], _Policy]:
        weights, slopes = _add_holding(*later, period)
        before, after, slopes = _add_trade(weights, slopes, period, most)
        return (before[CORNERS:], slopes[CORNERS:]), _Policy(before, after)

    # After the last period the slope is zero. Its copies make room for the corners to come.
    flat = jnp.zeros(((len(chain.lower) - 1) * CORNERS + 1, len(previous)), previous.dtype)
    policies = lax.scan(backward, (flat, flat), chain, reverse=True)[1]

    def forward(x: Array, period: tuple[_Policy, Array, Array]) -> tuple[Array, Array]:
        (before, after), lower, upper = period
        best = _interpolate(before, after, x[None], from_below=False)[0]
        best = jnp.where((before[-3] <= x) & (x <= before[-2]), x, best)
        best = jnp.where(x <= before[-4], x + most, jnp.where(x >= before[-1], x - most, best))
        best = jnp.clip(best, lower, upper)
        # A run of the largest trades that should end at zero or a bound misses it by rounding.
        near = rounding_of(best, best - x, len(chain.lower)) / 2
        near = jnp.where(jnp.abs(best - x) >= max_trade - near, near, 0)
        edge = jnp.clip(0, lower, upper)
        for bound in (lower, upper):
            edge = jnp.where(jnp.abs(best - bound) < jnp.abs(best - edge), bound, edge)
        best = jnp.where(jnp.abs(best - edge) <= near, edge, best)
        return best, best

    return lax.scan(forward, previous, (policies, chain.lower, chain.upper))[1]


def _add_holding(weights: Array, slopes: Array, period: Chain) -> tuple[Array, Array]:
    """Cuts the later periods' polyline to this period's bounds, and adds the weight's own slope."""
    zero = jnp.clip(0, period.lower, period.upper)
    above = _interpolate(weights, slopes, jnp.stack([period.lower, zero]), from_below=False)
    below = _interpolate(weights, slopes, jnp.stack([period.upper, zero]), from_below=True)
    weights = jnp.clip(weights, period.lower[None], period.upper[None])
    weights = jnp.concatenate([weights, jnp.stack([period.lower, period.upper, zero, zero])])
    slopes = jnp.clip(slopes, above[:1], below[:1])
    slopes = jnp.concatenate([slopes, above[:1], below[:1], below[1:], above[1:]])
    is_long = (weights > 0) | (jnp.arange(len(weights)) == len(weights) - 1)[:, None]
    own = jnp.where(is_long, period.holding.high[None], period.holding.low[None])
    return weights, slopes + (weights + own)


def _add_trade(
    weights: Array, slopes: Array, period: Chain, most: Array
) -> tuple[Array, Array, Array]:
    """Gives each corner the weight from which it is chosen, and adds the trade's four corners.

    Those are where the largest purchase ends, where buying ends, where selling begins, and where
    the largest sale begins.
    """
    buying, selling = -period.trading.high, -period.trading.low
    span = period.stiffness * most
    corners = jnp.stack([buying - span, buying, selling, selling + span])
    targets = _interpolate(slopes, weights, corners, from_below=False)
    excess = jnp.clip(slopes, buying[None], selling[None]) - slopes
    trades = jnp.where(excess == 0, 0, excess / period.stiffness[None])
    trades = jnp.clip(trades, -most[None], most[None])
    trades = jnp.concatenate([trades, jnp.stack([most, 0 * most, 0 * most, -most])])
    after = jnp.concatenate([weights, targets])
    return after - trades, after, jnp.concatenate([slopes, corners])


def _interpolate(keys: Array, values: Array, at: Array, from_below: bool) -> Array:
    """Reads a rising polyline at each row of ``at``. Beyond its ends it is constant.

    At a jump it gives the upper value, or ``from_below`` the lower one.
    """
    keys, values, wanted = keys[:, None], values[:, None], at[None]
    left = keys < wanted if from_below else keys <= wanted
    k0, v0 = (jnp.max(jnp.where(left, a, -jnp.inf), 0) for a in (keys, values))
    k1, v1 = (jnp.min(jnp.where(left, jnp.inf, a), 0) for a in (keys, values))
    slope = (v1 - v0) / (k1 - k0)
    # Going from the nearer corner keeps the digits that a far one would cancel.
    inside = jnp.where(at - k0 < k1 - at, v0 + (at - k0) * slope, v1 + (at - k1) * slope)
    return jnp.where(k0 == -jnp.inf, v1, jnp.where(k1 == jnp.inf, v0, inside))


def compliances_of(chain: Chain, x: Array, trades: Array, max_trade: Array) -> tuple[Array, Array]:
    """The compliance of each weight and of each trade, for `Springs`."""
    holds = (chain.lower < x) & (x < chain.upper)
    holds &= (x != 0) | (chain.holding.low == chain.holding.high)
    moves = (trades != 0) | (chain.trading.low == chain.trading.high)
    moves &= ~jnp.logical_or(*at_max_trade(x, trades, max_trade))
    stiffness = jnp.maximum(chain.stiffness, thresholds(x.dtype).eps ** 2)
    return holds.astype(x.dtype), jnp.where(moves, 1 / stiffness, 0)


class Springs(NamedTuple):
    """The derivative of the response, which is that of a row of springs.

    Each weight is tied to the ground, and to the weight before it. A spring's compliance is the
    inverse of its stiffness, and is zero for a weight or a trade that cannot move.
    """

    compliance: Array  # Each weight's compliance, if the later weights were cut off.
    forward: Array  # The share of the previous weight's move that each weight then follows.
    backward: Array  # The share of the next weight's move that each weight follows.

    @staticmethod
    def of(holding: Array, trading: Array) -> "Springs":
        def step(before: Array, own: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            left = before + own[1]
            forward = divide(own[0], left + own[0])
            return left * forward, (left * forward, forward)

        compliance, forward = lax.scan(step, jnp.zeros_like(holding[0]), (holding, trading))[1]
        backward = divide(compliance[:-1], compliance[:-1] + trading[1:])
        return Springs(compliance, forward, jnp.pad(backward, ((0, 1), (0, 0))))

    def move(self, forces: Array) -> Array:
        """How far the weights move under these forces."""

        def step(neighbour: Array, own: tuple[Array, Array]) -> tuple[Array, Array]:
            moved = own[0] + own[1] * neighbour
            return moved, moved

        rest = jnp.zeros_like(forces[0])
        alone = lax.scan(step, rest, (self.compliance * forces, self.forward))[1]
        return lax.scan(step, rest, ((1 - self.backward) * alone, self.backward), reverse=True)[1]
