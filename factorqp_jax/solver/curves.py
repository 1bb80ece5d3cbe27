"""Smooth convex costs of one weight. ``kernel/src/solve/curves.h`` is the twin of this file.

Given z, a weight minimises ½ D (x - unclipped)² + its costs, where D is its diagonal. The solver
needs only that x and its derivative, which `respond` gives for one segment of the weight's range.
Every array here has one entry for each asset, or one entry for all.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from factorqp_jax.solver.segments import Segment
from factorqp_jax.support.arrays import add, divide, finite, root
from factorqp_jax.support.thresholds import BARRIER_STEPS, CURVE_STEPS


class Curve(Protocol):
    """A smooth convex cost on the segment from ``low`` to ``high``. It is a pytree of arrays."""

    @property
    def interior(self) -> bool:
        """Whether it keeps weights off the edges, so that nearly all are free."""

    def slope(self, v: Array, low: Array, high: Array) -> Array:
        """The derivative, which is itself differentiable, and zero where it would be infinite."""

    def root(self, unclipped: Array, scale: Array, low: Array, high: Array) -> tuple[Array, Array]:
        """The v with v + scale·slope(v) = unclipped, and dv/dunclipped. It need not be clipped."""

    def repels(self, edge: Array) -> Array:
        """Where the slope at this end of a segment is infinite, so that no weight rests on it."""

    def far_slope(self, v: Array) -> Array:
        """The least that the curve charges for each unit of an endless move away from zero."""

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

    def root(self, unclipped: Array, scale: Array, low: Array, high: Array) -> tuple[Array, Array]:
        a, gap = 1.5 * self.rate * scale, unclipped - self.centre
        radical = jnp.sqrt(a * a + 4 * jnp.abs(gap))
        u = divide(2 * jnp.abs(gap), a + radical)  # √|v - centre|
        v = self.centre + jnp.sign(gap) * u * u
        return jnp.where(a > 0, v, unclipped), jnp.where(a > 0, 2 * u / radical, 1)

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

    def root(self, unclipped: Array, scale: Array, low: Array, high: Array) -> tuple[Array, Array]:
        s = self.weight * scale
        v = _positive_root(unclipped, s)
        return jnp.where(s > 0, v, unclipped), jnp.where(s > 0, v / (2 * v - unclipped), 1)

    def repels(self, edge: Array) -> Array:
        return (self.weight > 0) & (edge <= 0)

    def far_slope(self, v: Array) -> Array:
        return -divide(self.weight, v)  # The slope fades, but never reaches zero.

    def log_weight(self) -> Array:
        return jnp.sum(self.weight)


class Barrier(NamedTuple):
    """-weight·log(distance to each finite end of the segment)."""

    weight: Array

    @property
    def interior(self) -> bool:
        return True

    def slope(self, v: Array, low: Array, high: Array) -> Array:
        return self.weight * (divide(1, finite(high - v)) - divide(1, finite(v - low)))

    def root(self, unclipped: Array, scale: Array, low: Array, high: Array) -> tuple[Array, Array]:
        # The distance t to the nearer end solves t - a - s/t + s/(width - t) = 0. The last term
        # is smooth for t ≤ width/2, so replace it by its tangent, solve the quadratic, and repeat.
        s, width = self.weight * scale, high - low
        from_low = unclipped - low <= high - unclipped
        a = jnp.where(from_low, unclipped - low, high - unclipped)

        def improve(_: Array, t: Array) -> Array:
            force = s / (width - t)
            stiffness = force / (width - t)
            return _positive_root(
                (a - force + stiffness * t) / (1 + stiffness), s / (1 + stiffness)
            )

        t = lax.fori_loop(0, BARRIER_STEPS, improve, jnp.zeros_like(a))
        smooth = (s > 0) & (low < high) & jnp.isfinite(a)
        return (
            jnp.where(smooth, jnp.where(from_low, low + t, high - t), unclipped),
            jnp.where(smooth, 1 / (1 + s / t / t + s / (width - t) ** 2), 1),
        )

    def repels(self, edge: Array) -> Array:
        return (self.weight > 0) & jnp.isfinite(edge)

    def far_slope(self, v: Array) -> Array:
        return jnp.zeros_like(v)

    def log_weight(self) -> float:
        return 0.0


def slope(curves: Sequence[Curve], segment: Segment, v: Array) -> Any:
    """The sum of the curves' slopes."""
    return add(curve.slope(v, segment.low, segment.high) for curve in curves)


def curvature(curves: Sequence[Curve], segment: Segment, v: Array) -> Any:
    if not curves:
        return 0
    return jax.jvp(lambda v: slope(curves, segment, v), [v], [jnp.ones_like(v)])[1]


def respond(
    curves: Sequence[Curve], segment: Segment, unclipped: Array, scale: Array
) -> tuple[Array, Array]:
    """The part that minimises ½ (v - unclipped)² + scale·curves, and dv/dunclipped."""
    low, high = segment.low, segment.high

    def exactly(curve: Curve | None, unclipped: Array, scale: Array) -> tuple[Array, Array]:
        v, rate = (unclipped, 1) if curve is None else curve.root(unclipped, scale, low, high)
        part = jnp.minimum(jnp.maximum(v, low), high)
        return part, jnp.where((part == v) & (low < high), rate, 0).astype(part.dtype)

    if len(curves) < 2:
        return exactly(curves[0] if curves else None, unclipped, scale)

    # Newton's method linearises all curves but the last, so the steepest curve must come last.
    def improve(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        v = state[0]
        stiffness = 1 + scale * curvature(curves[:-1], segment, v)
        force = v - unclipped + scale * slope(curves[:-1], segment, v)
        v, rate = exactly(curves[-1], v - force / stiffness, scale / stiffness)
        return v, rate / stiffness

    start = exactly(curves[-1], curves[0].root(unclipped, scale, low, high)[0], scale)
    return lax.fori_loop(0, CURVE_STEPS, improve, start)
