"""Typical sizes of numbers among which some may be far too large to count.

People write 1e9 to mean "never", and may write it for most of the entries. So the ordinary
entries are taken to be those near the smallest, and not the majority.
"""

import jax.numpy as jnp
from jax import Array, lax

from factorqp_jax.support.arrays import count, divide
from factorqp_jax.support.thresholds import OUTLIER


def two_least(values: Array) -> tuple[Array, Array]:
    """The smallest and second smallest entries along the last axis.

    Infinite entries are left out. If only one is left it is both results, and if none is, zero.
    """

    def merge(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        return lax.min(a[0], b[0]), lax.min(lax.max(a[0], b[0]), lax.min(a[1], b[1]))

    values = lax.stop_gradient(values)
    inf = jnp.array(jnp.inf, values.dtype)
    least, second = lax.reduce(
        (values, jnp.full_like(values, inf)), (inf, inf), merge, (values.ndim - 1,)
    )
    least = jnp.where(least < inf, least, 0)
    return least, jnp.where(second < inf, second, least)


def second_least(values: Array) -> Array:
    """The size of the smallest entries, which one tiny entry does not set."""
    return two_least(values)[1]


def is_ordinary(sizes: Array) -> Array:
    """Which sizes are not far above the smallest ones that are not zero."""
    return sizes <= OUTLIER * second_least(jnp.where(sizes > 0, sizes, jnp.inf))


def mean_where(values: Array, chosen: Array) -> Array:
    """The mean of the chosen entries, or zero if there are none."""
    values, chosen = jnp.broadcast_arrays(values, chosen)
    return divide(jnp.sum(jnp.where(chosen, values, 0)), count(chosen, values.dtype))


def ordinary_mean(sizes: Array) -> Array:
    return mean_where(sizes, is_ordinary(sizes))
