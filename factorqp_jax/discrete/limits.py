"""The discrete limits as pieces of each weight's range, and sets of those pieces.

A *mask* of shape (pieces, n) says which pieces are allowed. A *choice* allows one for each weight.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from factorqp_jax.constraints import DISCRETE, Constraints, Trading, present
from factorqp_jax.solver.pieces import Pieces
from factorqp_jax.support.arrays import count, finite


class Limits(NamedTuple):
    pieces: Pieces
    most: Array  # how many weights may leave each point

    @property
    def everything(self) -> Array:
        return self.pieces.low < jnp.inf

    def hull(self, mask: Array) -> tuple[Array, Array]:
        """The bounds around the allowed pieces. They cross if there is none."""
        low, high = (
            jnp.where(mask, self.pieces.low, jnp.inf),
            jnp.where(mask, self.pieces.high, -jnp.inf),
        )
        return jnp.min(low, axis=0), jnp.max(high, axis=0)

    def choice_of(self, x: Array) -> Array:
        """The first piece that each weight lies in, if any."""
        return first_of((self.pieces.low <= x[None]) & (x[None] <= self.pieces.high))

    def forced(self, mask: Array) -> Array:
        """Which weights must leave each point."""
        return ~jnp.any(mask[None] & ~self.pieces.counted, axis=1)

    def charge(self, mask: Array) -> Array:
        """The least that the fixed costs come to."""
        return jnp.sum(jnp.where(self.forced(mask), self.pieces.charges, 0))

    def narrowed(self, mask: Array) -> Array:
        """The mask without pieces that a count has no room for. An exceeded count empties it."""
        for forced, counted, most in zip(
            self.forced(mask), self.pieces.counted, self.most, strict=True
        ):
            used = count(forced, most.dtype)
            mask &= (used <= most) & ~((used == most) & counted & ~forced[None])
        return mask


def first_of(mask: Array) -> Array:
    seen, rows = jnp.zeros_like(mask[0]), []
    for row in mask:
        rows.append(row & ~seen)
        seen |= row
    return jnp.stack(rows)


def packed(mask: Array) -> Array:
    """The mask as one byte for each weight."""
    return functools.reduce(
        jnp.bitwise_or, (row.astype(np.uint8) << j for j, row in enumerate(mask))
    )


def unpacked(bits: Array, pieces: int) -> Array:
    return jnp.stack([bits >> j & 1 for j in range(pieces)]) > 0


def is_invalid(constraints: Constraints, trading: Trading | None) -> Array:
    """Whether a discrete limit has a bad value. A fixed cost is checked with the other costs."""
    given = present([name for name in DISCRETE if name != "fixed_cost"], constraints, trading)
    whole = {name: jnp.floor(v) if name.startswith("max") else v for name, v in given.items()}
    return ~jnp.all(
        jnp.array(
            [True, *(jnp.all((given[n] >= 0) & (given[n] == whole[n])) for n in sorted(given))]
        )
    )


def limits_of(
    lower: Array,
    upper: Array,
    constraints: Constraints,
    trading: Trading | None,
    costly: Array | bool,
) -> Limits:
    """The points are zero and the previous weight, as far as the limits need them.

    The intervals are what the bounds leave below, between and above them. The bounds are ``(n,)``.
    """
    zero, given = jnp.zeros_like(lower), present(DISCRETE, constraints, trading)
    points, radii, charges, most = [], [], [], []
    if given.keys() & {"max_holdings", "min_holding"}:
        points.append(zero)
        radii.append(given.get("min_holding", 0) + zero)
        charges.append(zero)
        most.append(given.get("max_holdings", jnp.inf))
    if trading is not None and given.keys() & {"max_trades", "min_trade", "fixed_cost"}:
        points.append(finite(trading.previous) + zero)
        radii.append(given.get("min_trade", 0) + zero)
        charges.append(jnp.where(costly, given.get("fixed_cost", 0), zero))
        most.append(given.get("max_trades", jnp.inf))
    below, above = (
        [_away(p, r, side) for p, r in zip(points, radii, strict=True)] for side in (-1, 1)
    )

    ends = [(point, point) for point in points]
    ends += [(lower, functools.reduce(_least, below)), (functools.reduce(_greatest, above), upper)]
    if len(points) == 2:
        is_long = points[1] > 0
        ends.append(
            (jnp.where(is_long, above[0], above[1]), jnp.where(is_long, below[1], below[0]))
        )
    low = jnp.stack([_greatest(low, lower) for low, _ in ends])
    high = jnp.stack([_least(high, upper) for _, high in ends])
    exists = (low <= high) & (low < jnp.inf) & (high > -jnp.inf)
    for c, (point, radius) in enumerate(zip(points, radii, strict=True)):
        index, same = np.arange(len(ends))[:, None], (low == high) & (low == point[None])
        near = (index < len(points)) & ~same & (jnp.abs(low - point[None]) < radius[None])
        exists &= ~near & ~(same & (index > c))
    pieces = Pieces(jnp.where(exists, low, jnp.inf), high, jnp.stack(points), jnp.stack(charges))
    return Limits(pieces, jnp.array(most, zero.dtype))


def culprits(x: Array, constraints: Constraints, trading: Trading | None) -> Array:
    """For each weight, the place in ``DISCRETE`` of the limit that keeps it from moving, or -1."""
    given, found = present(DISCRETE, constraints, trading), {}
    moves = x, x if trading is None else x - trading.previous
    for move, most, least in zip(moves, DISCRETE[0::2], DISCRETE[1::2], strict=False):
        if most in given:
            found[most] = (move == 0) & (count(move != 0, x.dtype) >= given[most])
        if least in given:
            rounding = 4 * jnp.finfo(x.dtype).eps * (jnp.abs(x) + given[least])
            found[least] = (given[least] > 0) & (jnp.abs(move) <= given[least] + rounding)
    if "fixed_cost" in given:
        found["fixed_cost"] = (moves[1] == 0) & (given["fixed_cost"] > 0)
    names = sorted(found, key=lambda name: not name.startswith("max"))
    return jnp.select([found[n] for n in names], [np.int32(DISCRETE.index(n)) for n in names], -1)


def _away(point: Array, radius: Array, side: int) -> Array:
    """The nearest weight on that side whose difference from the point is ``radius`` as computed."""
    edge = point + side * radius
    nudge = finite(lax.stop_gradient(jnp.abs(edge))) * (side * jnp.finfo(edge.dtype).eps)
    return jnp.where(jnp.abs(edge - point) < radius, edge + nudge, edge)


# In a tie, `jnp.minimum` would give half of the derivative to each.
def _least(a: Array, b: Array) -> Array:
    return jnp.where(a <= b, a, b)


def _greatest(a: Array, b: Array) -> Array:
    return jnp.where(a >= b, a, b)
