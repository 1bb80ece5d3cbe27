"""Maps a function of one scenario over a batch, a chunk at a time, and keeps shared data shared."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from factorqp_jax.solver.problem import Problem
from factorqp_jax.solver.xla.matrix import Table, blocks, tabulate
from factorqp_jax.solver.xla.platforms import Platform
from factorqp_jax.support.arrays import only_if
from factorqp_jax.support.broadcasting import broadcast_map

_TABLE_BYTES = 2**28
_CROWD = 32  # in a smaller chunk, no scenario's steps depend on the others
_VECTORS = 12  # live arrays of n numbers for each stretch of one scenario


class Context(NamedTuple):
    """What one scenario knows of those that run beside it."""

    platform: Platform
    shared: tuple[bool, ...] = ()  # as in a `Table`, if one is worth making
    table: Table | None = None  # of all the assets
    few: int = 0  # so many scenarios are not worth a step of all
    piloted: bool = False  # whether they start from a pilot's z


def _apply(function: Callable[..., Any], arguments: Any, rank: int, context: Context) -> Any:
    ranks = [rank] * len(jax.tree.leaves(arguments))
    return broadcast_map(lambda *one: function(*one, context), ranks, *arguments)


class Batch:
    """Problems and what they are given. All leaves have ``rank`` leading axes, which broadcast."""

    def __init__(self, problem: Problem, given: Any, rank: int, platform: Platform) -> None:
        # Otherwise the compiler would work out, slowly, whatever follows from constant matrices.
        loadings, cov = lax.optimization_barrier((problem.loadings, problem.factor_cov))
        rows = tuple(lax.optimization_barrier(c) if c.shape[-2] > 1 else c for c in problem.rows)
        problem = problem._replace(loadings=loadings, factor_cov=cov, rows=rows)
        self.problem, self.given, self.rank, self.platform = problem, given, rank, platform
        self.shape = np.broadcast_shapes(
            *(a.shape[:rank] for a in jax.tree.leaves((problem, given)))
        )
        self.count = math.prod(self.shape)

        n, itemsize = problem.specific_var.shape[-1], problem.gain.dtype.itemsize
        parts = blocks(problem)
        shared = tuple(map(self.is_shared, parts))
        height = sum(part.shape[-2] for part in parts)
        tabled = sum(part.shape[-2] for part in parts if self.is_shared(part))
        pays = (
            shared[0] and self.count > tabled / 2 and n * tabled**2 / 2 * itemsize <= _TABLE_BYTES
        )
        self.shared = shared if pays else ()
        own, vectors = height - tabled * pays, _VECTORS * (len(problem.kinks) + 1)
        size = max(
            platform.chunk_bytes() // (itemsize * (n * (2 * own + vectors) + 6 * height**2)), 1
        )
        if pays:  # enough scenarios to pay for reading the table
            size = max(size, min(2 * tabled, 64))
        self.size = math.ceil(self.count / math.ceil(self.count / size))

    def context(self, size: int, on_all: bool) -> Context:
        """For ``size`` scenarios at once. Steps ``on_all`` the assets need a table of them all."""
        table = tabulate(blocks(self.problem), self.shared) if self.shared and on_all else None
        few = size // self.platform.straggler_share if size >= _CROWD else 0
        return Context(self.platform, self.shared, table, few)

    def is_shared(self, tree: Any) -> bool:
        return all(math.prod(leaf.shape[: self.rank]) == 1 for leaf in jax.tree.leaves(tree))

    def take(self, tree: Any, index: Array, consecutive: bool = False) -> Any:
        """Some scenarios of each leaf, by their flat index, along one leading axis."""

        def one(leaf: Array) -> Array:
            lead = leaf.shape[: self.rank]
            flat = leaf.reshape(math.prod(lead), *leaf.shape[self.rank :])
            if len(flat) == 1:
                return flat
            if lead != self.shape:
                return flat[
                    jnp.ravel_multi_index(jnp.unravel_index(index, self.shape), lead, "clip")
                ]
            if consecutive:
                return lax.dynamic_slice_in_dim(flat, index[0], len(index))
            return flat.at[index].get(mode="promise_in_bounds")

        return jax.tree.map(one, tree)

    def map(self, function: Callable[[Problem, Any, Context], Any], on_all: bool = True) -> Any:
        """``function`` for every scenario."""
        arguments, count, size = (self.problem, self.given), self.count, self.size
        context = self.context(size, on_all)
        if count == size:
            return _apply(function, arguments, self.rank, context)

        @jax.jit
        def chunk(first: Array) -> Any:
            index = first + jnp.arange(size, dtype=first.dtype)
            return _apply(function, self.take(arguments, index, True), 1, context)

        def store(results: Any, first: Any) -> tuple[Any, None]:
            update = functools.partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
            return jax.tree.map(update, results, chunk(first)), None

        # The last chunk overlaps the one before it, so that nothing is padded.
        firsts = np.minimum(np.arange(0, count, size, dtype=np.int32), count - size)
        shapes = chunk.eval_shape(jnp.int32(0))
        empty = jax.tree.map(lambda s: jnp.zeros((count, *s.shape[1:]), s.dtype), shapes)
        results = lax.scan(store, empty, firsts)[0]
        return jax.tree.map(lambda r: r.reshape(*self.shape, *r.shape[1:]), results)

    def redo(self, function: Callable[..., Any], results: Any, pending: Array) -> Any:
        """Replaces the pending results by ``function(problem, given, result, context)``.

        They are gathered in small groups, so that the other scenarios do not pay for their steps.
        """
        least = 32 if self.shared else 4  # enough to pay for reading the table
        count, size = self.count, min(max(self.count // 32, least), self.size)

        def group(context: Context, state: tuple[Any, Array]) -> tuple[Any, Array]:
            results, pending = state
            flags, index = lax.top_k(pending.astype(jnp.float32), size)
            index = jnp.where(flags > 0, index, index[0])  # a short group repeats its first
            earlier = jax.tree.map(lambda r: r[index], results)
            new = _apply(
                function, (*self.take((self.problem, self.given), index), earlier), 1, context
            )
            return jax.tree.map(lambda r, a: r.at[index].set(a), results, new), pending.at[
                index
            ].set(False)

        flat = jax.tree.map(lambda r: r.reshape(count, *r.shape[self.rank :]), (results, pending))

        def groups() -> Any:
            body = functools.partial(group, self.context(size, True))
            return lax.while_loop(lambda state: jnp.any(state[1]), body, flat)[0]

        # A table is made only if some scenario needs it.
        results = only_if(jnp.any(pending), groups, flat[0]) if self.shared else groups()
        return jax.tree.map(lambda r: r.reshape((*self.shape, *r.shape[1:])), results)
