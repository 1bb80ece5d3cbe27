"""The leading eigenpairs of a semidefinite matrix in JAX, without derivatives."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from factorqp_jax.support.arrays import matmul, only_if, varying_like
from factorqp_jax.support.linalg import eigh, inverse_root

_SPARE = 16  # Extra vectors widen the eigenvalue gap, which speeds up convergence.


def leading(matrix: Array, count: int) -> tuple[Array, Array]:
    """The eigenpairs, by iteration, or by `eigh` if the matrix is small or has a wide cluster."""

    def decomposed() -> tuple[Array, Array]:
        values, vectors = eigh(matrix)
        return values[::-1][:count], vectors.T[::-1][:count]

    if len(matrix) < 8 * (count + 10):
        return decomposed()
    values, vectors, exact = iterate(matrix, count)
    return only_if(~exact & jnp.isfinite(jnp.trace(matrix)), decomposed, (values, vectors))


class _Block(NamedTuple):
    rows: Array  # Ritz vectors, from the largest value
    values: Array
    errors: Array  # Their residuals, divided by what rounding allows.
    rounds: Array


def iterate(matrix: Array, count: int) -> tuple[Array, Array, Array]:
    """Filters a block of vectors by Chebyshev polynomials, so that it is all matrix products.

    Converged vectors are taken out of the matrix, which lets the others use a higher degree.
    It gives the values, the vectors as rows, and whether they are exact to rounding.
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
    return end.values[:count] * total, end.rows[:count], jnp.all(end.errors[:count] <= 4)
