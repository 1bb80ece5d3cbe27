"""Runs a function of one scenario over a batch, without copying what the batch shares."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from factorqp_jax.solver.matrix import Table, blocks, tabulate
from factorqp_jax.solver.problem import Problem

# Working memory of the scenarios in flight. A CPU wants them in cache; an accelerator wants as
# many as fit.
_CHUNK_BYTES = {"cpu": 6 * 2**20, "accelerator": 2**31}
_TABLE_BYTES = 2**28
_VECTORS = 12  # live arrays of n numbers in one scenario


def broadcast_map(function: Callable[..., Any], ranks: Any, *arguments: Any) -> Any:
    """``function`` mapped over the leading axes of each leaf, which broadcast as in NumPy.

    ``ranks`` lists how many leading axes each leaf has. Unlike broadcasting, this leaves a leaf
    unmapped along the axes where it is shared.
    """
    leaves, tree = jax.tree.flatten(arguments)
    shapes = [leaf.shape[:rank] for leaf, rank in zip(leaves, ranks, strict=True)]
    batch = np.broadcast_shapes(*shapes)

    def mapped(*leaves: Array) -> Any:
        return function(*jax.tree.unflatten(tree, leaves))

    for axis in range(1, len(batch) + 1):
        axes = [0 if len(s) >= axis and s[-axis] != 1 else None for s in shapes]
        mapped = jax.vmap(mapped, tuple(axes), axis_size=batch[-axis])
    return mapped(
        *(
            lax.squeeze(leaf, [i for i, size in enumerate(shape) if size == 1])
            for leaf, shape in zip(leaves, shapes, strict=True)
        )
    )


def run(
    function: Callable[[Problem, Any, Table | None], Any],
    problem: Problem,
    given: Any,
    rank: int,
    device: str,
) -> Any:
    """Applies ``function`` to every scenario. All leaves have ``rank`` leading batch axes."""
    leaves, tree = jax.tree.flatten((problem, given))
    batch = np.broadcast_shapes(*(leaf.shape[:rank] for leaf in leaves))
    count, (n, itemsize) = math.prod(batch), (problem.gain.shape[-1], problem.gain.dtype.itemsize)

    def is_shared(leaf: Array) -> bool:
        return math.prod(leaf.shape[:rank]) == 1

    parts = blocks(problem)
    shared = tuple(map(is_shared, parts))
    height = sum(part.shape[-2] for part in parts)
    common = [part.reshape(part.shape[rank:]) for part in parts if is_shared(part)]
    tabled = sum(map(len, common))
    table = None
    if shared[0] and count > tabled / 2 and n * tabled**2 / 2 * itemsize <= _TABLE_BYTES:
        table = tabulate(common, shared)
    own = height - tabled if table else height
    size = max(_CHUNK_BYTES[device] // (itemsize * (n * (3 * own + _VECTORS) + 4 * height**2)), 1)
    if table:  # enough scenarios to pay for reading the table
        size = max(size, min(tabled, 64))

    def one(problem: Problem, given: Any) -> Any:
        return function(problem, given, table)

    if count <= size:
        return broadcast_map(one, [rank] * len(leaves), problem, given)

    size = math.ceil(count / math.ceil(count / size))

    def chunk(first: Array) -> Any:
        def take(leaf: Array) -> Array:
            lead, flat = (
                leaf.shape[:rank],
                leaf.reshape(math.prod(leaf.shape[:rank]), *leaf.shape[rank:]),
            )
            if len(flat) == 1:
                return flat
            if lead == batch:
                return lax.dynamic_slice_in_dim(flat, first, size)
            index = jnp.unravel_index(first + jnp.arange(size, dtype=first.dtype), batch)
            return flat[jnp.ravel_multi_index(index, lead, mode="clip")]

        return broadcast_map(one, [1] * len(leaves), *jax.tree.unflatten(tree, map(take, leaves)))

    # The last chunk overlaps the one before it, so that nothing is padded.
    chunk = jax.jit(chunk)
    shapes = chunk.eval_shape(jnp.int32(0))

    def store(results: Any, first: Any) -> tuple[Any, None]:
        update = functools.partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
        return jax.tree.map(update, results, chunk(first)), None

    firsts = np.minimum(np.arange(0, count, size, dtype=np.int32), count - size)
    empty = jax.tree.map(lambda s: jnp.zeros((count, *s.shape[1:]), s.dtype), shapes)
    results = lax.scan(store, empty, firsts)[0]
    return jax.tree.map(lambda r: r.reshape(*batch, *r.shape[1:]), results)
