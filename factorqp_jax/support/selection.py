"""Finds the smallest entries of a vector."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from factorqp_jax.support.arrays import count, finite


def smallest(values: Array, size: int, sort: bool) -> Array:
    """An index of the ``size`` smallest values.

    Without ``sort``, the last few may not be the smallest. It then bisects for a threshold, which
    is faster on a CPU.
    """
    if sort:
        return lax.top_k(-values.astype(jnp.float32), size)[1]
    places = _true_first(_nearly_smallest(values, size))
    entries = jnp.arange(len(values), dtype=jnp.int32)
    return (
        jnp.zeros(size, jnp.int32).at[places].set(entries, mode="drop", wrap_negative_indices=False)
    )


def mark_smallest(values: Array, size: Array) -> Array:
    """Marks ``size`` values, the smallest by their leading digits. Ties go to the first.

    Each value's position replaces its last bits, so that one plain sort does it.
    """
    bits, top = lax.bitcast_convert_type(values.astype(jnp.float32), jnp.uint32), np.uint32(2**31)
    low = np.uint32(2 ** (len(values) - 1).bit_length() - 1)
    keys = jnp.where(bits >= top, ~bits, bits | top)  # in the order of the values
    keys = keys & ~low | jnp.arange(len(values), dtype=jnp.uint32)
    first_left = lax.sort(keys, is_stable=False).at[size.astype(jnp.int32)].get(mode="clip")
    return (keys < first_left) | (size >= len(values))


def _nearly_smallest(values: Array, size: int) -> Array:
    def halve(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        low, step = state
        return jnp.where(count(values <= low + step, low.dtype) <= size, low + step, low), step / 2

    # Fewer than a third of any numbers are more than 1.5 mean deviations below their mean.
    values = values.astype(jnp.float32)
    mean = jnp.mean(finite(values))
    spread = 1.6 * jnp.mean(jnp.abs(finite(values) - mean))
    return values <= lax.fori_loop(0, 7, halve, (mean - spread, spread))[0]


def _true_first(mask: Array) -> Array:
    """Each entry's place if the true ones come first. It counts them 32 at a time, as bits."""
    bits, bit = (
        jnp.pad(mask, (0, -len(mask) % 32)).reshape(-1, 32),
        2 ** np.arange(32, dtype=np.uint32),
    )
    words = jnp.sum(jnp.where(bits, bit[None], 0), axis=1, dtype=jnp.uint32)
    ends = jnp.cumsum(lax.population_count(words), dtype=jnp.uint32)
    later = lax.population_count(words[:, None] & ~(bit - 1)[None])
    before = (ends[:, None] - later).reshape(-1)[: len(mask)]
    others = ends[-1] + jnp.arange(len(mask), dtype=jnp.uint32) - before
    return jnp.where(mask, before, others).astype(jnp.int32)
