"""Maps a function of one scenario over a batch, a chunk at a time, and keeps shared data shared."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from factorqp_jax.solver.problem import Problem
from factorqp_jax.solver.xla.matrix import Layout, blocks, tabulate
from factorqp_jax.solver.xla.platforms import Platform
from factorqp_jax.support.broadcasting import broadcast_map

_TABLE_BYTES = 2**28
_VECTORS = 12  # live arrays of n numbers for each stretch of one scenario


def in_chunks(
    function: Callable[..., Any], problem: Problem, given: Any, rank: int, platform: Platform
) -> Any:
    """``function(problem, given, layout)`` for every scenario. Leaves have ``rank`` batch axes."""
    # Otherwise the compiler would work out, slowly, whatever follows from constant matrices.
    loadings, cov = lax.optimization_barrier((problem.loadings, problem.factor_cov))
    rows = tuple(lax.optimization_barrier(c) if c.shape[-2] > 1 else c for c in problem.rows)
    arguments = problem._replace(loadings=loadings, factor_cov=cov, rows=rows), given
    shape = np.broadcast_shapes(*(a.shape[:rank] for a in jax.tree.leaves(arguments)))
    count = math.prod(shape)
    layout, size = _plan(arguments[0], rank, count, platform)

    def mapped(arguments: Any, rank: int) -> Any:
        ranks = [rank] * len(jax.tree.leaves(arguments))
        return broadcast_map(lambda *one: function(*one, layout), ranks, *arguments)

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


def _plan(problem: Problem, rank: int, count: int, platform: Platform) -> tuple[Layout, int]:
    """How M is stored, and the scenarios in a chunk."""
    n, itemsize, parts = (
        problem.specific_var.shape[-1],
        problem.gain.dtype.itemsize,
        blocks(problem),
    )
    shared = list(itertools.takewhile(lambda part: math.prod(part.shape[:rank]) == 1, parts))
    height, tabled = (sum(part.shape[-2] for part in some) for some in (parts, shared))
    if not (count > max(tabled / 2, 1) and n * tabled**2 / 2 * itemsize <= _TABLE_BYTES):
        tabled = 0
    numbers = n * (2 * (height - tabled) + _VECTORS * (len(problem.kinks) + 1)) + 6 * height**2
    # A chunk has enough scenarios to pay for making and reading the table.
    size = max(platform.chunk_bytes() // (itemsize * numbers), min(4 * tabled, 128), 1)
    flat = [part.reshape(part.shape[-2:]) for part in shared]
    layout = Layout(
        platform, count, len(shared), tabulate(jnp.concatenate(flat)) if tabled else None
    )
    return layout, math.ceil(count / math.ceil(count / size))
