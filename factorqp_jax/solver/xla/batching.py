"""Decides how a batch is solved: what its scenarios share, and how many go at once."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax

from factorqp_jax.solver.plan.chain import CORNERS
from factorqp_jax.solver.problem import Problem
from factorqp_jax.solver.xla.fused import FusedMatrix
from factorqp_jax.solver.xla.matrix import Layout, Matrix, blocks, tabulate
from factorqp_jax.solver.xla.platforms import Platform
from factorqp_jax.support.chunks import batch_shape, chunked_map

_TABLE_BYTES = 2**28
_VECTORS = 12  # live arrays of n numbers for each segment of one scenario


def in_chunks(
    function: Callable[..., Any], problem: Problem, given: Any, rank: int, platform: Platform
) -> Any:
    """``function(problem, given, layout)`` for every scenario. Leaves have ``rank`` batch axes."""
    arguments = _hide_constants(problem), given
    count = math.prod(batch_shape(arguments, rank))
    periods = given.horizon.gain.shape[rank] if hasattr(given, "horizon") else 0
    layout, size = _arrange(arguments[0], rank, count, periods, platform)
    return chunked_map(lambda *one: function(*one, layout), arguments, rank, size)


def _hide_constants(problem: Problem) -> Problem:
    """Keeps the compiler from working out, slowly, whatever follows from constant inputs.

    It still sees the constants that save work: a single row, which is usually the budget's ones,
    and the bounds, which are often zero or infinite. Curves are costly to work out at the bounds.
    """
    names = ["loadings", "factor_cov", "gain", *(["lower", "upper"] if problem.curves else [])]
    hidden = lax.optimization_barrier({name: getattr(problem, name) for name in names})
    rows = tuple(lax.optimization_barrier(c) if c.shape[-2] > 1 else c for c in problem.rows)
    return problem._replace(**hidden, rows=rows)


def _arrange(
    problem: Problem, rank: int, count: int, periods: int, platform: Platform
) -> tuple[Layout, int]:
    """How M is stored, and the scenarios in a chunk. ``periods`` is 0 unless they are plans."""
    n = problem.specific_var.shape[-1]
    itemsize = problem.gain.dtype.itemsize
    parts = blocks(problem)
    shared = list(itertools.takewhile(lambda part: math.prod(part.shape[:rank]) == 1, parts))
    height, tabled = (sum(part.shape[-2] for part in some) for some in (parts, shared))
    if not (count > max(tabled / 2, 1) and n * tabled**2 / 2 * itemsize <= _TABLE_BYTES):
        tabled = 0
    numbers = n * (2 * (height - tabled) + _VECTORS * (len(problem.kinks) + 1)) + 6 * height**2
    numbers += periods * n * (height + 4 * CORNERS * periods) + 6 * (periods * height) ** 2
    # A chunk has enough scenarios to pay for making and reading the table.
    size = max(
        platform.chunk_bytes() // (itemsize * numbers), 0 if periods else min(4 * tabled, 128), 1
    )
    if platform.host:  # loops over other sizes compile to several copies, and are no faster
        size = 2 ** (size - 1).bit_length()
    flat = [part.reshape(part.shape[-2:]) for part in shared]
    table = tabulate(jnp.concatenate(flat)) if tabled else None
    if not tabled and not periods and height <= platform.fused_gram:
        return Layout(platform, count, FusedMatrix, 1, len(shared), None), size
    return Layout(platform, count, Matrix, len(shared) or len(parts), len(shared), table), size
