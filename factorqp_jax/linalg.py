"""Small dense factorisations.

They are written as loops of array operations because LAPACK's have no control over pivots,
which semidefinite matrices need, and because its batched calls can deadlock under `shard_map`.
"""

import jax.numpy as jnp
from jax import Array, lax


def inverse(matrix: Array, floor: Array, drop: Array | None = None) -> Array:
    """The inverse of a semidefinite matrix, by Gauss-Jordan elimination.

    A pivot below ``floor`` is raised to it, which adds to that diagonal entry. An infinite
    floor, or a pivot not above ``drop``, leaves that row and column out: they come back zero.
    """
    index = jnp.arange(len(floor))

    def pivot_row(a: Array, j: Array | int) -> tuple[Array, Array]:
        row = a[j]
        pivot = jnp.maximum(row[j], floor[j])
        scale = 1 / (pivot if drop is None else jnp.where(row[j] > drop[j], pivot, jnp.inf))
        row = jnp.where(index == j, -1, row)
        return row * scale, row

    # The loop carries the next pivot row, or the compiler would compute it anew for every entry.
    def eliminate(j: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (a, scaled, row), here = state, index == j
        a = jnp.where(here[:, None] | here[None, :], 0, a) - jnp.outer(scaled, row)
        return a, *pivot_row(a, jnp.minimum(j + 1, len(floor) - 1))

    return -lax.fori_loop(0, len(floor), eliminate, (matrix, *pivot_row(matrix, 0)))[0]


def square_root(cov: Array, vector: Array) -> tuple[Array, Array, Array]:
    """L with L Lᵀ = V, a solution of L t = vector, and whether V is semidefinite.

    A diagonal V is a vector, and so is its L. A dense one gets a Cholesky factorisation with
    pivoting on its correlation matrix, which stops at the numerical rank.
    """
    variance = cov if cov.ndim == 1 else jnp.diagonal(cov)
    valid = jnp.all(jnp.isfinite(cov)) & jnp.all(variance >= 0)
    vol = jnp.sqrt(variance)
    scale = jnp.where(vol > 0, 1 / vol, 0)
    if cov.ndim == 1:
        return vol, vector * scale, valid

    eps = jnp.finfo(cov.dtype).eps
    correlation = cov * scale[:, None] * scale[None, :]

    def eliminate(
        rest: tuple[Array, Array], _: None
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        a, b = rest
        j = jnp.argmax(jnp.diagonal(a))
        pivot = lax.rsqrt(jnp.where(a[j, j] > 8 * eps, a[j, j], jnp.inf))
        column, t = a[j] * pivot, b[j] * pivot
        return (a - jnp.outer(column, column), b - column * t), (column, t)

    start = (correlation + correlation.T) / 2, vector * scale
    (left, _), (columns, solution) = lax.scan(eliminate, start, length=len(vol))
    slack = 32 * len(vol) * eps
    valid &= jnp.all(jnp.abs(left) <= slack) & jnp.all(
        jnp.abs(correlation - correlation.T) <= slack
    )
    valid &= jnp.all((jnp.outer(vol, vol) > 0) | (cov == 0))
    return vol[:, None] * columns.T, solution, valid
