"""Convex costs of one weight. ``kernel/src/solve/terms.h`` is the twin of this file.

Given z, an asset's weight minimises ½ D (x - position)² + costs within its bounds, where the
*position* is its score over its diagonal D. The solver needs only that x and its slope.

A `Kink` is a cost that is linear on each side of a point. Kinks cut the range of a weight into
*stretches*. Each stretch has a position of its own, shifted by its linear cost, and a *part*: the
root clipped to that stretch. `join` makes the weight from its parts. A `Curve` is a smooth cost.

Every array here has one entry for each asset, or one entry for all.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from factorqp_jax.support.arrays import add, divide, finite, root
from factorqp_jax.support.thresholds import BARRIER_STEPS, CURVE_STEPS


class Curve(Protocol):
    """A smooth convex cost on the stretch from ``low`` to ``high``. It is a pytree of arrays."""

    @property
    def interior(self) -> bool:
        """Whether it keeps weights off the edges, so that nearly all are free."""

    def slope(self, v: Array, low: Array, high: Array) -> Array:
        """The derivative, which is itself differentiable, and zero where it would be infinite."""

    def root(self, position: Array, scale: Array, low: Array, high: Array) -> tuple[Array, Array]:
        """The v with v + scale·slope(v) = position, and dv/dposition. It need not be clipped."""

    def repels(self, edge: Array) -> Array:
        """Where the slope at this end of a stretch is infinite, so that no weight rests on it."""

    def far_slope(self, v: Array) -> Array:
        """The least that it charges for each unit of an endless move away from zero."""

    def log_weight(self) -> Array | float:
        """The sum of -v·slope(v), if that is a constant. It sets the size of a portfolio."""


class Impact(NamedTuple):
    """rate·|v - centre|^1.5."""

    rate: Array
    centre: Array

    @property
    def interior(self) -> bool:
        return False

    def cost(self, x: Array) -> Array:
        return self.rate * jnp.abs(x - self.centre) * root(jnp.abs(x - self.centre))

    def slope(self, v: Array, low: Array, high: Array) -> Array:
        return 1.5 * self.rate * (root(v - self.centre) - root(self.centre - v))

    def root(self, position: Array, scale: Array, low: Array, high: Array) -> tuple[Array, Array]:
        a, gap = 1.5 * self.rate * scale, position - self.centre
        radical = jnp.sqrt(a * a + 4 * jnp.abs(gap))
        u = divide(2 * jnp.abs(gap), a + radical)  # √|v - centre|
        v = self.centre + jnp.sign(gap) * u * u
        return jnp.where(a > 0, v, position), jnp.where(a > 0, 2 * u / radical, 1)

    def repels(self, edge: Array) -> Array:
        return jnp.zeros(edge.shape, bool)

    def far_slope(self, v: Array) -> Array:
        return jnp.where(self.rate > 0, jnp.inf, 0)

    def log_weight(self) -> float:
        return 0.0


def _positive_root(b: Array, c: Array) -> Array:
    """The t > 0 with t² - b t - c = 0, without cancellation."""
    radical = jnp.hypot(b, 2 * jnp.sqrt(c))
    return jnp.where(b > 0, (b + radical) / 2, 2 * c / (radical - b))


class Logarithm(NamedTuple):
    """-weight·log v."""

    weight: Array

    @property
    def interior(self) -> bool:
        return True

    def slope(self, v: Array, low: Array, high: Array) -> Array:
        return -divide(self.weight, v)

    def root(self, position: Array, scale: Array, low: Array, high: Array) -> tuple[Array, Array]:
        s = self.weight * scale
        v = _positive_root(position, s)
        return jnp.where(s > 0, v, position), jnp.where(s > 0, v / (2 * v - position), 1)

    def repels(self, edge: Array) -> Array:
        return (self.weight > 0) & (edge <= 0)

    def far_slope(self, v: Array) -> Array:
        return -divide(self.weight, v)  # it fades, but never to zero

    def log_weight(self) -> Array:
        return jnp.sum(self.weight)


class Barrier(NamedTuple):
    """-weight·log(distance to each finite end of the stretch)."""

    weight: Array

    @property
    def interior(self) -> bool:
        return True

    def slope(self, v: Array, low: Array, high: Array) -> Array:
        return self.weight * (divide(1, finite(high - v)) - divide(1, finite(v - low)))

    def root(self, position: Array, scale: Array, low: Array, high: Array) -> tuple[Array, Array]:
        # The distance t to the nearer end solves t - a - s/t + s/(width - t) = 0. The last term
        # is smooth for t ≤ width/2, so replace it by its tangent, solve the quadratic, and repeat.
        s, width = self.weight * scale, high - low
        from_low = position - low <= high - position
        a = jnp.where(from_low, position - low, high - position)

        def improve(_: Array, t: Array) -> Array:
            force = s / (width - t)
            stiffness = force / (width - t)
            return _positive_root(
                (a - force + stiffness * t) / (1 + stiffness), s / (1 + stiffness)
            )

        t = lax.fori_loop(0, BARRIER_STEPS, improve, jnp.zeros_like(a))
        smooth = (s > 0) & (low < high) & jnp.isfinite(a)
        return (
            jnp.where(smooth, jnp.where(from_low, low + t, high - t), position),
            jnp.where(smooth, 1 / (1 + s / t / t + s / (width - t) ** 2), 1),
        )

    def repels(self, edge: Array) -> Array:
        return (self.weight > 0) & jnp.isfinite(edge)

    def far_slope(self, v: Array) -> Array:
        return jnp.zeros_like(v)

    def log_weight(self) -> float:
        return 0.0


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


class Stretch(NamedTuple):
    low: Array
    high: Array
    cost: Any  # the slope of the kinks' costs
    signs: tuple[Any, ...]  # of x - at, for each capped kink: the asset's entries in their rows

    def scores(self, common: Array, caps: Array) -> Array:
        """Mᵢ·z on this stretch, given its part without the caps, and their multipliers."""
        return add([common, *(sign * caps[c] for c, sign in enumerate(self.signs))])


def _by_sign(sign: Any, positive: Array, negative: Array) -> Array:
    if isinstance(sign, float):
        return positive if sign > 0 else negative
    return jnp.where(sign > 0, positive, negative)


def _inside(kink: Kink, lower: Array, upper: Array) -> Array:
    return finite(jnp.where(kink.at < lower, lower, jnp.where(kink.at > upper, upper, kink.at)))


def cut(lower: Array, upper: Array, kinks: Sequence[Kink]) -> list[Stretch]:
    """The stretches that at most two kinks make, from the lowest."""
    points = [_inside(kink, lower, upper) for kink in kinks]
    signs: list[Any] = [[-1.0] * len(kinks), [1.0] * len(kinks)][: len(kinks) + 1]
    if len(kinks) == 2:
        ordered = points[0] <= points[1]
        points = [jnp.where(ordered, a, b) for a, b in (points, points[::-1])]
        middle = jnp.where(ordered, 1, -1).astype(lower.dtype)
        signs.insert(1, [middle, -middle])
    return [
        Stretch(
            low,
            high,
            add(_by_sign(s, kink.above, -kink.below) for kink, s in zip(kinks, side, strict=True)),
            tuple(s for kink, s in zip(kinks, side, strict=True) if kink.capped),
        )
        for low, high, side in zip([lower, *points], [*points, upper], signs, strict=True)
    ]


def split(stretches: Sequence[Stretch], x: Array) -> list[Array]:
    return [jnp.minimum(jnp.maximum(x, s.low), s.high) for s in stretches]


def join(stretches: Sequence[Stretch], parts: Sequence[Array]) -> Array:
    """The weights. One that is at a bound or a kink equals it exactly."""
    x = parts[0]
    for stretch, part in zip(stretches[1:], parts[1:], strict=True):
        x = jnp.where(x == stretch.low, part, x + (part - stretch.low))
    return x if len(parts) == 1 else jnp.clip(x, stretches[0].low, stretches[-1].high)


def strongest_pull(gain: Array, lower: Array, upper: Array) -> Array:
    """The largest |gain| that draws a weight away from zero on a side that its bounds allow."""
    allowed = (lower < upper) & jnp.where(gain > 0, upper > 0, lower < 0)
    return jnp.max(jnp.where(allowed, jnp.abs(gain), 0))


def usage(
    kinks: Sequence[Kink], stretches: Sequence[Stretch], parts: Sequence[Array]
) -> list[Array]:
    """Each asset's |x - at|, for each capped kink."""
    lower, upper = stretches[0].low, stretches[-1].high
    return [
        jnp.abs(_inside(kink, lower, upper) - kink.at)
        + add(
            _by_sign(s.signs[c], v - s.low, s.high - v)
            for s, v in zip(stretches, parts, strict=True)
        )
        for c, kink in enumerate(kink for kink in kinks if kink.capped)
    ]


def slope(curves: Sequence[Curve], stretch: Stretch, v: Array) -> Any:
    """The sum of the curves' slopes."""
    return add(curve.slope(v, stretch.low, stretch.high) for curve in curves)


def curvature(curves: Sequence[Curve], stretch: Stretch, v: Array) -> Any:
    if not curves:
        return 0
    return jax.jvp(lambda v: slope(curves, stretch, v), [v], [jnp.ones_like(v)])[1]


def respond(
    curves: Sequence[Curve], stretch: Stretch, position: Array, scale: Array
) -> tuple[Array, Array]:
    """The part that minimises ½ (v - position)² + scale·curves, and dv/dposition."""
    low, high = stretch.low, stretch.high

    def exactly(curve: Curve | None, position: Array, scale: Array) -> tuple[Array, Array]:
        v, rate = (position, 1) if curve is None else curve.root(position, scale, low, high)
        part = jnp.minimum(jnp.maximum(v, low), high)
        return part, jnp.where((part == v) & (low < high), rate, 0).astype(part.dtype)

    if len(curves) < 2:
        return exactly(curves[0] if curves else None, position, scale)

    # Newton's method on the others, with the last curve kept as it is. So the steepest comes last.
    def improve(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        v = state[0]
        stiffness = 1 + scale * curvature(curves[:-1], stretch, v)
        force = v - position + scale * slope(curves[:-1], stretch, v)
        v, rate = exactly(curves[-1], v - force / stiffness, scale / stiffness)
        return v, rate / stiffness

    start = exactly(curves[-1], curves[0].root(position, scale, low, high)[0], scale)
    return lax.fori_loop(0, CURVE_STEPS, improve, start)
