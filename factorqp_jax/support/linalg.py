"""Small dense factorisations.

Those that semidefinite matrices need are loops of array operations, because LAPACK's and
cuSOLVER's give no control over pivots.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from factorqp_jax.support.arrays import matmul, only_if, varying_like
from factorqp_jax.support.thresholds import LEAST_CORRELATION_PIVOT, ROUNDING


def one_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """``function``, which `vmap` turns into a loop on a CPU. It has no derivative.

    LAPACK's batched calls wait for a thread pool that `shard_map` may have filled, and deadlock.
    """

    def at_depth(depth: int, *arrays: Array) -> Any:
        looped, together = function, function
        for _ in range(depth):
            looped = functools.partial(lambda f, *a: lax.map(lambda one: f(*one), a), looped)
            together = jax.vmap(together)

        @jax.custom_batching.custom_vmap
        def call(*arrays: Array) -> Any:
            if not depth:
                return function(*arrays)
            return lax.platform_dependent(*arrays, cpu=looped, default=together)

        @call.def_vmap
        def deeper(size: int, batched: list[bool], *arrays: Array) -> Any:
            whole = (
                a if mapped else jnp.broadcast_to(a, (size, *a.shape))
                for a, mapped in zip(arrays, batched, strict=True)
            )
            results = at_depth(depth + 1, *whole)
            return results, jax.tree.map(lambda _: True, results)

        return call(*arrays)

    return functools.partial(at_depth, 0)


@one_at_a_time
def eigh(matrix: Array) -> tuple[Array, Array]:
    """Eigenvalues in rising order, and eigenvectors. It has no derivative."""
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors


def least_eigenvalue(matrix: Array) -> Array:
    """Found by repeated squaring, which compiles far faster than `eigh`. It has no derivative."""
    matrix = (matrix + matrix.T) / 2

    def square(_: Array, power: Array) -> Array:
        power = matmul(power, power.T)
        return power / jnp.trace(power)

    shift = jnp.linalg.norm(matrix)
    start = jnp.eye(len(matrix), dtype=matrix.dtype) - matrix / (2 * shift)
    return jnp.sum(matrix * lax.fori_loop(0, 40, square, start))


def _cholesky(matrix: Array) -> Array:
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


def _forward(lower: Array, b: Array) -> Array:
    return lax.linalg.triangular_solve(lower, b, left_side=True, lower=True)


def _backward(lower: Array, b: Array) -> Array:
    return lax.linalg.triangular_solve(lower, b, left_side=True, lower=True, transpose_a=True)


@one_at_a_time
def solve_definite(matrix: Array, vector: Array) -> Array:
    """Solves by Cholesky's method. The result is NaN unless the matrix is positive definite."""

    def solve(matrix: Array, vector: Array) -> Array:
        lower = _cholesky(matrix)
        return _backward(lower, _forward(lower, vector[:, None]))[:, 0]

    def unless_zero(matrix: Array, vector: Array) -> Array:
        return lax.cond(jnp.any(vector != 0), solve, lambda _, zero: zero, matrix, vector)

    return lax.platform_dependent(matrix, vector, cpu=unless_zero, default=solve)


@one_at_a_time
def inverse_root(matrix: Array) -> Array:
    """L⁻¹, where L Lᵀ is a positive definite matrix."""
    return _forward(_cholesky(matrix), jnp.eye(len(matrix), dtype=matrix.dtype))


@jax.custom_batching.custom_vmap
def eliminate(matrix: Array, vector: Array) -> Array:
    """Solves a positive definite system by Gauss-Jordan elimination. It has no derivative.

    Any batch axes come last, also under `vmap`, so that a CPU's vectors run along them.
    """

    # The pivot is always in the top left corner. Its row moves last, and its column is dropped.
    def step(_: Array, a: Array) -> Array:
        row = a[:1, 1:] / a[:1, :1]
        a = jnp.concatenate([a[1:, 1:] - a[1:, :1] * row, row])
        return lax.optimization_barrier(jnp.concatenate([a, jnp.zeros_like(a[:, :1])], axis=1))

    # With two steps in a pass, two buffers take turns and nothing is copied.
    start = jnp.concatenate([matrix, vector[:, None]], axis=1)
    return lax.fori_loop(0, len(vector), step, start, unroll=2)[:, 0]


@eliminate.def_vmap
def _(size: int, batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
    last = (
        jnp.moveaxis(a if mapped else jnp.broadcast_to(a, (size, *a.shape)), 0, -1)
        for a, mapped in zip(arrays, batched, strict=True)
    )
    return jnp.moveaxis(eliminate(*last), -1, 0), True


def solve_general(matrix: Array, rhs: Array) -> Array:
    """Solves any nonsingular system, with derivatives. A TPU lacks LU in float64, and uses QR."""
    if not len(matrix):
        return rhs
    return lax.platform_dependent(matrix, rhs, tpu=solve_by_qr, default=jnp.linalg.solve)


def solve_by_qr(matrix: Array, rhs: Array) -> Array:
    """The system is differentiated, since JAX's rule for QR multiplies at a TPU's low precision."""
    q, r = jnp.linalg.qr(lax.stop_gradient(matrix))
    return lax.custom_linear_solve(
        lambda x: matmul(matrix, x),
        varying_like(rhs, matrix),
        solve=lambda _, b: solve_triangular(r, matmul(q.T, b)),
        transpose_solve=lambda _, b: matmul(q, solve_triangular(r, b, trans="T")),
    )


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
    def clear(j: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        a, scaled, row = state
        here = index == j
        a = jnp.where(here[:, None] | here[None, :], 0, a) - jnp.outer(scaled, row)
        return a, *pivot_row(a, jnp.minimum(j + 1, len(floor) - 1))

    start = matrix, *pivot_row(matrix, 0)
    return -lax.fori_loop(0, len(floor), clear, start, unroll=len(floor) == 1)[0]


def bordered_inverse(matrix: Array, floor: Array, drop: Array | None = None) -> Array:
    """`inverse`, where only the last rows have floors and the block before them is definite.

    That block goes to Cholesky's routine, so the loop is only as long as the border.
    """
    size, eps = len(matrix) - len(floor), jnp.finfo(matrix.dtype).eps
    block = matrix[:size, :size]
    root = inverse_root(block + jnp.diag(8 * eps * jnp.diagonal(block)))
    border = matmul(root, matrix[:size, size:])
    rest = inverse(matrix[size:, size:] - matmul(border.T, border), floor, drop)
    lift = jnp.concatenate([-matmul(root.T, border), jnp.eye(len(floor), dtype=floor.dtype)])
    return jnp.pad(matmul(root.T, root), (0, len(floor))) + matmul(matmul(lift, rest), lift.T)


def _correlation(cov: Array) -> tuple[Array, Array, Array]:
    """The volatilities, their reciprocals and the correlations."""
    vol = jnp.sqrt(jnp.diagonal(cov))
    scale = jnp.where(vol > 0, 1 / vol, 0)
    return vol, scale, cov * scale[:, None] * scale[None, :]


def _is_plausible(cov: Array) -> Array:
    """Whether V is finite and symmetric, and zero beside a variance that is."""
    vol, _, correlation = _correlation(cov)
    symmetric = jnp.abs(correlation - correlation.T) <= ROUNDING
    return jnp.all(jnp.isfinite(cov) & symmetric & ((jnp.outer(vol, vol) > 0) | (cov == 0)))


def square_root(cov: Array, vector: Array, rank: Array | None = None) -> tuple[Array, Array, Array]:
    """L with L Lᵀ = V, a solution of L t = vector, and whether V is semidefinite.

    A diagonal V is a vector, and so is its L. A dense one gets a Cholesky factorisation with
    pivoting on its correlation matrix, which stops at ``rank`` or the numerical rank. What is left
    over must be within the rounding of a matrix that was saved as text.
    """
    if cov.ndim == 1:
        vol = jnp.sqrt(cov)
        return vol, vector * jnp.where(vol > 0, 1 / vol, 0), jnp.all(jnp.isfinite(vol))

    eps = jnp.finfo(cov.dtype).eps
    vol, scale, correlation = _correlation(cov)

    def take_pivot(rest: tuple[Array, Array], step: Array) -> tuple[Any, Any]:
        a, b = rest
        j = jnp.argmax(jnp.diagonal(a))
        # In a semidefinite matrix no entry is above the largest pivot. If one is, the rest is
        # noise.
        real = (a[j, j] > LEAST_CORRELATION_PIVOT * eps) & (jnp.max(jnp.abs(a[j])) <= 2 * a[j, j])
        real &= rank is None or step < rank
        pivot = lax.rsqrt(jnp.where(real, a[j, j], jnp.inf))
        column, t = a[j] * pivot, b[j] * pivot
        return (a - jnp.outer(column, column), b - column * t), (column, t)

    start = (correlation + correlation.T) / 2, vector * scale
    (left, _), (columns, solution) = lax.scan(
        take_pivot, start, jnp.arange(len(vol), dtype=jnp.int32)
    )
    valid = _is_plausible(cov) & jnp.all(jnp.abs(left) <= ROUNDING * len(vol))
    return vol[:, None] * columns.T, solution, valid


@one_at_a_time
def _plain_root(matrix: Array, vector: Array) -> tuple[Array, Array]:
    lower = _cholesky(matrix)
    return lower, _forward(lower, vector[:, None])[:, 0]


def quick_square_root(cov: Array, vector: Array) -> tuple[Array, Array, Array]:
    """`square_root` without derivatives, which pivots only where V is close to singular."""
    if cov.ndim == 1:
        return square_root(cov, vector)
    lower, solution = _plain_root((cov + cov.T) / 2, vector)
    clear = jnp.all(jnp.diagonal(lower) ** 2 > 1e-3 * jnp.diagonal(cov))
    return only_if(~clear, lambda: square_root(cov, vector), (lower, solution, _is_plausible(cov)))
