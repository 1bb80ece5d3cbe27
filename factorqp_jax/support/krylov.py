"""Iterations for the leading eigenpairs of a semidefinite matrix, without derivatives.

Each gives the values, the vectors as columns, and whether they are exact to rounding.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from factorqp_jax.support.arrays import divide, matmul, varying_like
from factorqp_jax.support.linalg import eigh, inverse_root

_SPARE = 16  # vectors beyond those wanted, which widen the gap that sets the speed


def by_lanczos(matrix: Array, count: int) -> tuple[Array, Array, Array]:
    """Lanczos's method, which takes the fewest operations, and so suits a CPU."""
    n, eps = len(matrix), float(jnp.finfo(matrix.dtype).eps)
    steps = min(int(12 + 4 * count + (3 if eps < 1e-10 else 1.5) * n**0.5), n)

    def step(state: Any, j: Array) -> tuple[Any, tuple[Array, Array]]:
        basis, before, now, length = state
        basis, image = basis.at[j].set(now), matmul(matrix, now)
        along = jnp.sum(image * now)
        image -= along * now + length * before
        image -= matmul(matmul(basis, image), basis)
        length = jnp.linalg.norm(image)
        return (basis, now, divide(image, length), length), (along, length)

    drawn = np.random.default_rng(0).standard_normal(n)
    first = jnp.asarray(drawn / np.linalg.norm(drawn), matrix.dtype)
    start = varying_like(
        (jnp.zeros((steps, n), matrix.dtype), first, first, jnp.zeros_like(first[0])), matrix
    )
    (basis, *_), (diagonal, lengths) = lax.scan(step, start, jnp.arange(steps, dtype=jnp.int32))
    values, turn = eigh(jnp.diag(diagonal) + jnp.diag(lengths[:-1], 1) + jnp.diag(lengths[:-1], -1))
    values, rows = values[::-1][:count], matmul(turn.T[::-1][:count], basis)
    residuals = jnp.linalg.norm(matmul(rows, matrix) - values[:, None] * rows, axis=1)
    slack, identity = 32 * eps * (values[0] + 4 * values), jnp.eye(n, dtype=matrix.dtype)
    orthogonal = jnp.abs(matmul(rows, rows.T) - identity[:count, :count]) <= 256 * eps
    # One vector can miss a repeated eigenvalue. This is definite only if none was missed.
    rest = (values[-1] + slack[-1]) * identity - matrix + matmul(rows.T * values[None], rows)
    complete = jnp.isfinite(lax.linalg.cholesky(rest, symmetrize_input=False)[-1, -1])
    return values, rows.T, jnp.all(residuals <= slack) & jnp.all(orthogonal) & complete


class _Block(NamedTuple):
    rows: Array  # Ritz vectors, from the largest value
    values: Array
    errors: Array  # their residuals, over what rounding allows
    rounds: Array


def by_subspace_iteration(matrix: Array, count: int) -> tuple[Array, Array, Array]:
    """Filters a block of vectors by Chebyshev polynomials, so that it is all matrix products.

    Converged vectors are taken out of the matrix, which lets the others use a higher degree.
    """
    eps, dtype = float(jnp.finfo(matrix.dtype).eps), matrix.dtype
    total, size = jnp.trace(matrix), max(2 * count, count + _SPARE)
    matrix = matrix / jnp.where(total > 0, total, 1)

    def improve(block: _Block) -> _Block:
        rows, values, errors, rounds = block
        locked = (jnp.cumsum(errors > 1) == 0) & (jnp.arange(size) < count)
        rest = matrix - matmul(
            rows[:count].T * jnp.where(locked, values, 0)[None, :count], rows[:count]
        )
        # The polynomial is small up to the cut, and grows by the factor exp(rate) for each degree.
        cut = jnp.maximum(values[-1], values[count - 1] / 8)
        rates = jnp.arccosh(jnp.maximum(2 * values / cut - 1, 1.001))
        # More growth than this would leave the block's vectors too nearly parallel.
        room = (
            jnp.where(rounds == 0, 0.4, 0.65) * -np.log(eps) / jnp.max(jnp.where(locked, 0, rates))
        )
        needed = jnp.max(jnp.log(8 * errors[:count]) / rates[:count]) + 1
        degree = jnp.clip(jnp.minimum(room, needed), 1, 40).astype(jnp.int32)

        def raise_degree(state: Any) -> Any:
            k, before, now = state
            product = matmul(now, rest) * (2 / cut) - now
            return k + 1, now, jnp.where(k == 0, product, 2 * product - before)

        filtered = lax.while_loop(
            lambda s: s[0] < degree, raise_degree, (jnp.zeros_like(degree), rows, rows)
        )[2]
        rows = jnp.where(locked[:, None], rows, filtered)
        gram = matmul(rows, rows.T)
        rows = matmul(inverse_root(gram + jnp.diag(2 * eps * jnp.diagonal(gram))), rows)
        images = matmul(rows, matrix)
        values, turn = eigh(matmul(images, rows.T))
        values, turn = values[::-1], turn.T[::-1]
        rows, images = matmul(turn, rows), matmul(turn, images)
        residuals = jnp.linalg.norm(images - values[:, None] * rows, axis=1)
        return _Block(
            rows, values, residuals / (eps * (8 * values[0] + 32 * jnp.abs(values))), rounds + 1
        )

    def unfinished(block: _Block) -> Array:
        return jnp.any(block.errors[:count] > 1) & (block.rounds < 16)

    # The first cut is the mean eigenvalue, and the Frobenius norm bounds the largest.
    guess = jnp.full(size, 1 / len(matrix), dtype).at[0].set(jnp.linalg.norm(matrix))
    rows = jnp.asarray(np.random.default_rng(0).standard_normal((size, len(matrix))), dtype)
    start = _Block(rows, guess, jnp.full(size, 1 / eps, dtype), jnp.int32(0))
    end = lax.while_loop(unfinished, improve, varying_like(start, matrix))
    return end.values[:count] * total, end.rows[:count].T, jnp.all(end.errors[:count] <= 4)
