"""Maps a function of one scenario over a batch, a chunk at a time, and keeps shared data shared."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from factorqp_jax.support.broadcasting import broadcast_map


def batch_shape(arguments: Any, rank: int) -> tuple[int, ...]:
    return np.broadcast_shapes(*(a.shape[:rank] for a in jax.tree.leaves(arguments)))


def chunked_map(function: Callable[..., Any], arguments: Any, rank: int, most: int) -> Any:
    """``function(*arguments)``, for ``most`` scenarios at once. Leaves have ``rank`` batch axes."""
    shape = batch_shape(arguments, rank)
    count = math.prod(shape)
    size = math.ceil(count / math.ceil(count / most))

    def mapped(arguments: Any, rank: int) -> Any:
        ranks = [rank] * len(jax.tree.leaves(arguments))
        return broadcast_map(function, ranks, *arguments)

    if count == size:
        return mapped(arguments, rank)

    def take(first: Array, leaf: Array) -> Array:
        lead = leaf.shape[:rank]
        flat = leaf.reshape(math.prod(lead), *leaf.shape[rank:])
        if len(flat) == 1:
            return flat
        if lead == shape:
            return lax.dynamic_slice_in_dim(flat, first, size, allow_negative_indices=False)
        index = jnp.unravel_index(first + jnp.arange(size, dtype=first.dtype), shape)
        return flat[jnp.ravel_multi_index(index, lead, "clip")]

    @jax.jit  # so that it is traced once, for its shapes and for the loop
    def chunk(first: Array) -> Any:
        return mapped(jax.tree.map(functools.partial(take, first), arguments), 1)

    def store(results: Any, first: Any) -> tuple[Any, None]:
        def update(whole: Array, part: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(
                whole, part, first, 0, allow_negative_indices=False
            )

        return jax.tree.map(update, results, chunk(first)), None

    # The last chunk overlaps the one before it, so that nothing is padded.
    firsts = np.minimum(np.arange(0, count, size, dtype=np.int32), count - size)
    shapes = chunk.eval_shape(jnp.int32(0))
    empty = jax.tree.map(lambda s: jnp.zeros((count, *s.shape[1:]), s.dtype), shapes)
    results = lax.scan(store, empty, firsts)[0]
    return jax.tree.map(lambda r: r.reshape(*shape, *r.shape[1:]), results)
