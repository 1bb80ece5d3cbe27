"""Costs that are linear on each side of a point. ``kernel/src/solve/segments.h`` is the twin.

Such a cost is a `Kink`. Kinks cut the range of a weight into segments, on each of which the cost
has one slope. The solver treats each segment as a bounded variable of its own, whose value is
called a part, and `join` makes the weight from its parts.
Every array here has one entry for each asset, or one entry for all.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from factorqp_jax.support.arrays import add, finite


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Kink:
    """above·(x - at)₊ + below·(at - x)₊. If ``capped``, Σ|x - at| is also a row of the problem."""

    at: Array
    above: Array
    below: Array
    capped: bool = dataclasses.field(metadata={"static": True})

    def cost(self, x: Array) -> Array:
        move = x - self.at
        return jnp.where(move > 0, self.above, jnp.where(move < 0, -self.below, 0)) * move


class Segment(NamedTuple):
    low: Array
    high: Array
    cost: Any  # the slope of the kinks' costs
    signs: tuple[Any, ...]  # The sign of x - at for each capped kink, its entry in that row.

    def scores(self, common: Array, caps: Array) -> Array:
        """Mᵢ·z on this segment, given the score without the caps and the caps' multipliers."""
        return add([common, *(sign * caps[c] for c, sign in enumerate(self.signs))])


def _by_sign(sign: Any, positive: Array, negative: Array) -> Array:
    if isinstance(sign, float):
        return positive if sign > 0 else negative
    return jnp.where(sign > 0, positive, negative)


def _inside(kink: Kink, lower: Array, upper: Array) -> Array:
    return finite(jnp.where(kink.at < lower, lower, jnp.where(kink.at > upper, upper, kink.at)))


def cut(lower: Array, upper: Array, kinks: Sequence[Kink]) -> list[Segment]:
    """The segments that at most two kinks make, from the lowest."""
    points = [_inside(kink, lower, upper) for kink in kinks]
    signs: list[Any] = [[-1.0] * len(kinks), [1.0] * len(kinks)][: len(kinks) + 1]
    if len(kinks) == 2:
        ordered = points[0] <= points[1]
        points = [jnp.where(ordered, a, b) for a, b in (points, points[::-1])]
        middle = jnp.where(ordered, 1, -1).astype(lower.dtype)
        signs.insert(1, [middle, -middle])
    return [
        Segment(
            low,
            high,
            add(_by_sign(s, kink.above, -kink.below) for kink, s in zip(kinks, side, strict=True)),
            tuple(s for kink, s in zip(kinks, side, strict=True) if kink.capped),
        )
        for low, high, side in zip([lower, *points], [*points, upper], signs, strict=True)
    ]


def split(segments: Sequence[Segment], x: Array) -> list[Array]:
    return [jnp.minimum(jnp.maximum(x, s.low), s.high) for s in segments]


def join(segments: Sequence[Segment], parts: Sequence[Array]) -> Array:
    """The weights. One that is at a bound or a kink equals it exactly."""
    x = parts[0]
    for segment, part in zip(segments[1:], parts[1:], strict=True):
        x = jnp.where(x == segment.low, part, x + (part - segment.low))
    return x if len(parts) == 1 else jnp.clip(x, segments[0].low, segments[-1].high)


def strongest_pull(gain: Array, lower: Array, upper: Array) -> Array:
    """The largest |gain| that draws a weight away from zero on a side that its bounds allow."""
    allowed = (lower < upper) & jnp.where(gain > 0, upper > 0, lower < 0)
    return jnp.max(jnp.where(allowed, jnp.abs(gain), 0))


def usage(
    kinks: Sequence[Kink], segments: Sequence[Segment], parts: Sequence[Array]
) -> list[Array]:
    """Each asset's |x - at|, for each capped kink."""
    lower, upper = segments[0].low, segments[-1].high
    return [
        jnp.abs(_inside(kink, lower, upper) - kink.at)
        + add(
            _by_sign(s.signs[c], v - s.low, s.high - v)
            for s, v in zip(segments, parts, strict=True)
        )
        for c, kink in enumerate(kink for kink in kinks if kink.capped)
    ]
