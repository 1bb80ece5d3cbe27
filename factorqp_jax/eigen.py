"""The leading eigenvectors of a symmetric matrix, safe to batch and to differentiate."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from factorqp_jax.arrays import divide, matmul
from factorqp_jax.implicit import Change, attach


@jax.custom_batching.custom_vmap
def eigh(matrix: Array) -> tuple[Array, Array]:
    """Eigenvalues in rising order, and eigenvectors. It has no derivative."""
    if matrix.ndim == 2:
        return _together(matrix)
    # On a CPU, LAPACK's batched call waits for a thread pool that shard_map may have filled.
    return lax.platform_dependent(matrix, cpu=lambda stack: lax.map(eigh, stack), default=_together)


def _together(matrix: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors


@eigh.def_vmap
def _(
    size: int, batched: list[bool], matrix: Array
) -> tuple[tuple[Array, Array], tuple[bool, bool]]:
    return eigh(matrix), (True, True)


def leading(matrix: Array, count: int) -> tuple[Array, Array]:
    """The ``count`` largest eigenvalues of a semidefinite matrix, and their eigenvectors."""
    values, vectors = spectrum = eigh(lax.stop_gradient(matrix))
    return attach(_tangent, (matrix, spectrum), (values[::-1][:count], vectors[:, ::-1][:, :count]))


def _tangent(inputs: Any, result: tuple[Array, Array], change: Change) -> tuple[Array, Array]:
    # Unlike the full decomposition's rule, this divides only by gaps to the leading eigenvalues,
    # so repeated zeros further down do no harm.
    (matrix, (values, vectors)), (top, chosen) = inputs, result
    dot = change.push(lambda inputs: inputs[0])
    gaps = lax.stop_gradient(top)[None, :] - values[:, None]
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
