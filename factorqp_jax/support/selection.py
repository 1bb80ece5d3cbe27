"""Finds the smallest entries of a vector."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from factorqp_jax.support.arrays import finite


def smallest(values: Array, count: int, sort: bool) -> tuple[Array, Array]:
    """An index of nearly ``count`` of the smallest values, and which of its entries are filled.

    Without ``sort`` it bisects for a threshold, which is faster on a CPU.
    """
    if sort:
        return lax.top_k(-values.astype(jnp.float32), count)[1], jnp.ones(count, bool)

    def halve(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        low, step = state
        fits = jnp.sum(jnp.where(values <= low + step, 1, 0).astype(values.dtype)) <= count
        return jnp.where(fits, low + step, low), step / 2

    # Fewer than a third of any numbers are more than 1.5 mean deviations below their mean.
    mean = jnp.mean(finite(values))
    spread = 1.6 * jnp.mean(jnp.abs(finite(values) - mean))
    return positions_of(values <= lax.fori_loop(0, 7, halve, (mean - spread, spread))[0], count)


def positions_of(mask: Array, count: int) -> tuple[Array, Array]:
    """Where the first ``count`` true entries are, and which of those exist. It needs no scatter."""
    bits = jnp.pad(mask, (0, -len(mask) % 32)).reshape(-1, 32).astype(jnp.uint32)
    words = jnp.sum(bits << np.arange(32, dtype=np.uint32)[None], axis=1, dtype=jnp.uint32)
    sizes = lax.population_count(words)
    ends, slot = jnp.cumsum(sizes, dtype=jnp.uint32), jnp.arange(count, dtype=jnp.uint32)
    which = jnp.minimum(
        jnp.searchsorted(ends, slot, "right", method="scan_unrolled"), len(words) - 1
    )
    word, skip, place = words[which], slot - (ends - sizes)[which], jnp.zeros_like(slot)
    for width in (16, 8, 4, 2, 1):
        below = lax.population_count((word >> place) & np.uint32(2**width - 1))
        skip, place = (
            jnp.where(skip >= below, skip - below, skip),
            jnp.where(skip >= below, place + width, place),
        )
    filled = slot < ends[-1]
    return jnp.where(filled, 32 * which + place.astype(which.dtype), 0), filled
