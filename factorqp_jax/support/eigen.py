"""The leading eigenvectors of a symmetric matrix, safe to batch and to differentiate."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from factorqp_jax.support import krylov
from factorqp_jax.support.arrays import divide, matmul, only_if
from factorqp_jax.support.implicit import Change, attach
from factorqp_jax.support.linalg import eigh, one_at_a_time


def least_eigenvalue(matrix: Array) -> Array:
    """By repeated squaring, which is far less to compile than `eigh`. It has no derivative."""
    matrix = (matrix + matrix.T) / 2

    def square(_: Array, power: Array) -> Array:
        power = matmul(power, power.T)
        return power / jnp.trace(power)

    shift = jnp.linalg.norm(matrix)
    start = jnp.eye(len(matrix), dtype=matrix.dtype) - matrix / (2 * shift)
    return jnp.sum(matrix * lax.fori_loop(0, 40, square, start))


def leading(matrix: Array, count: int) -> tuple[Array, Array]:
    """The ``count`` largest eigenvalues of a semidefinite matrix, and their eigenvectors."""
    fixed = lax.stop_gradient(matrix)
    if not count:
        return fixed[0, :0], fixed[:, :0]
    if len(matrix) < 8 * (count + 10):
        return attach(_tangent, matrix, _decomposed(fixed, count))
    on_cpu = one_at_a_time(functools.partial(iterated, krylov.by_lanczos, count))
    elsewhere = functools.partial(iterated, krylov.by_subspace_iteration, count)
    return attach(_tangent, matrix, lax.platform_dependent(fixed, cpu=on_cpu, default=elsewhere))


def _decomposed(matrix: Array, count: int) -> tuple[Array, Array]:
    values, vectors = eigh(matrix)
    return values[::-1][:count], vectors[:, ::-1][:, :count]


def iterated(method: Callable[[Array, int], Any], count: int, matrix: Array) -> tuple[Array, Array]:
    """By an iteration, or by a full decomposition where that fails, as in a wide cluster."""
    values, vectors, exact = method(matrix, count)
    failed = ~exact & jnp.isfinite(jnp.trace(matrix))
    return only_if(failed, lambda: _decomposed(matrix, count), (values, vectors))


def _tangent(matrix: Array, result: tuple[Array, Array], change: Change) -> tuple[Array, Array]:
    # Unlike the full decomposition's rule, this divides only by gaps to the leading eigenvalues,
    # so repeated zeros further down do no harm.
    (values, vectors), (top, chosen) = eigh(lax.stop_gradient(matrix)), result
    dot = change.tangents
    gaps = values[::-1][None, : len(top)] - values[:, None]
    gaps = jnp.where(jnp.abs(gaps) > 16 * jnp.finfo(gaps.dtype).eps * values[-1], gaps, 0)
    moved = matmul(dot, chosen)

    # Each vector's change solves (value - matrix) v = moved, across the vector. One step of
    # refinement adds nothing to the value, but makes the rule right to differentiate once more.

    def across(x: Array) -> Array:
        return x - chosen * jnp.sum(chosen * x, axis=0, keepdims=True)

    def solve(x: Array) -> Array:
        return across(matmul(vectors, divide(matmul(vectors.T, across(x)), gaps)))

    turn = solve(moved)
    turn += solve(moved - turn * top[None, :] + matmul(matrix, turn))
    return jnp.sum(chosen * moved, axis=0), turn
