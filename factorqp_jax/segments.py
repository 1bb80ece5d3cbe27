"""Absolute values, removed by giving each weight one variable for each stretch between kinks.

With kinks k₁ ≤ k₂ the variables lie in [lower, k₁], [k₁, k₂] and [k₂, upper], and
x = v₀ + v₁ + v₂ - k₁ - k₂. Both |x - k| are then linear in v. At an optimum each variable is x
clipped to its stretch, so a term ½d x² can be charged as ½d v² on each, up to a constant.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from factorqp_jax.arrays import finite


class Segments(NamedTuple):
    kinks: list[Array]  # sorted, and within the bounds
    lower: Array  # of the variables, one stretch after another
    upper: Array
    # Σ|x - k| = signsᵀv + constant, for each kink by name.
    signs: dict[str, Array]
    constants: dict[str, Array]

    @property
    def overlap(self) -> Array | None:
        """What the sum of a weight's variables exceeds it by."""
        return sum(self.kinks[1:], self.kinks[0]) if self.kinks else None

    def tile(self, array: Array, axis: int = -1) -> Array:
        return jnp.concatenate([array] * (len(self.kinks) + 1), axis)

    def join(self, values: Array) -> Array:
        """The weights. One that is at a bound or a kink equals it exactly."""
        parts = values.reshape(len(self.kinks) + 1, -1)
        x = parts[0]
        for kink, part in zip(self.kinks, parts[1:], strict=True):
            x = jnp.where(x == kink, part + (x - kink), x + (part - kink))
        inside = jnp.clip(x, self.lower[: len(x)], self.upper[-len(x) :])
        return lax.stop_gradient(inside) + (x - lax.stop_gradient(x))


def split(lower: Array, upper: Array, points: dict[str, Array]) -> Segments:
    """The segments for at most two kinks, each at its ``points``."""
    inside = {
        name: finite(jnp.where(point < lower, lower, jnp.where(point > upper, upper, point)))
        for name, point in points.items()
    }
    kinks, one = list(inside.values()), jnp.ones_like(lower)
    constants = {name: jnp.sum(jnp.abs(inside[name] - point)) for name, point in points.items()}
    signs = {name: jnp.concatenate([-one, one]) for name in points}
    if len(kinks) == 2:
        ordered = kinks[0] <= kinks[1]
        kinks = [jnp.where(ordered, a, b) for a, b in (kinks, kinks[::-1])]
        for name, is_first in zip(points, (ordered, ~ordered), strict=True):
            signs[name] = jnp.concatenate([-one, jnp.where(is_first, one, -one), one])
            constants[name] += jnp.sum(jnp.where(is_first, -kinks[1], kinks[0]))
    return Segments(
        kinks, jnp.concatenate([lower, *kinks]), jnp.concatenate([*kinks, upper]), signs, constants
    )
