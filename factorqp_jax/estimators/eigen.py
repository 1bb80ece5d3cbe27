"""Gram matrices and their leading eigenpairs, with derivatives. Vectors are rows.

Each routine has a twin in the kernel, which serves on a CPU. Its operands say how a matrix is made
from data that a batch may share, so that no scenario needs a copy of that data.
"""

import functools
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax

from factorqp_jax.estimators import subspace
from factorqp_jax.kernel import primitive
from factorqp_jax.kernel.primitive import like, twins
from factorqp_jax.options import Backend
from factorqp_jax.support.arrays import divide, matmul
from factorqp_jax.support.implicit import Change, attach
from factorqp_jax.support.linalg import eigh
from factorqp_jax.support.thresholds import LEAST_GAP


class Factor(Protocol):
    """A pytree that stands for a matrix F."""

    def matvec(self, x: Array, /) -> Array:
        """x F."""

    def rmatvec(self, y: Array, /) -> Array:
        """y Fᵀ."""


class Deviations(NamedTuple):
    """X = scale·(table[index] - centre), with zeros for NaN."""

    table: Array
    centre: Array
    scale: Array
    index: Array  # type: ignore[assignment]


class Selection(NamedTuple):
    """The matrix scaleᵢ scaleⱼ (products[a, b] - shift[a] - shift[b]) for a, b = indexᵢ, indexⱼ."""

    products: Array
    shift: Array | None = None  # `shift`, `scale` and `index` are all given, or all None.
    scale: Array | None = None
    index: Array | None = None  # type: ignore[assignment]

    @property
    def matrix(self) -> Array:
        if self.shift is None or self.scale is None:
            return self.products
        chosen, shift = self.products[self.index][:, self.index], self.shift[self.index]
        return (chosen - (shift[:, None] + shift[None])) * jnp.outer(self.scale, self.scale)


class Pairs(NamedTuple):
    values: Array  # The largest comes first.
    vectors: Array


class _Shifted(NamedTuple):
    products: Array
    values: Array
    vectors: Array
    rhs: Array


def gram(deviations: Deviations, backend: Backend = "auto") -> Array:
    """The smaller of X Xᵀ and XᵀX, and the latter in a tie. It has no derivative."""
    return primitive.call(_GRAM, lax.stop_gradient(deviations), backend=backend)


def leading(selection: Selection, count: int, backend: Backend = "auto") -> Pairs:
    """The pairs with the ``count`` largest values. They have no derivative."""
    return primitive.call(_leading(count), lax.stop_gradient(selection), backend=backend)


def differentiable(
    pairs: Pairs, matrix: Array, factor: Factor, backend: Backend = "auto"
) -> tuple[Pairs, Array]:
    """The pairs of ``matrix`` = F Fᵀ, and their vectors times F, as functions of ``factor``."""
    results = pairs, factor.matvec(pairs.vectors)
    if not len(pairs.values):
        return results
    return attach(functools.partial(_tangent, backend), (factor, matrix), results)


def _tangent(backend: Backend, given: Any, results: Any, change: Change) -> tuple[Pairs, Array]:
    # A vector turns by (λ - A)⁺ dA v. Along the other leading vectors that is a division. In the
    # rest it is a definite system, so repeated eigenvalues further down do no harm.
    (factor, matrix), (pairs, images) = given, results
    values, vectors = pairs
    shift, direct = change.push(lambda given: (given[0].matvec(vectors), given[0].rmatvec(images)))
    moved = factor.rmatvec(shift) + direct
    along = matmul(moved, vectors.T)

    def shifted(x: Array) -> Array:
        lifted = matmul(matmul(x, vectors.T) * values[None], vectors)
        return values[:, None] * x - factor.rmatvec(factor.matvec(x)) + lifted

    def solve(_: Any, rhs: Array) -> Array:
        system = _Shifted(*lax.stop_gradient((matrix, values, vectors)), rhs)
        return primitive.call(_SHIFTED, system, backend=backend)

    across = lax.custom_linear_solve(shifted, moved - matmul(along, vectors), solve, symmetric=True)
    turn = across + matmul(divide(along, _gaps(values, values)), vectors)
    return Pairs(jnp.sum(moved * vectors, axis=1), turn), shift + factor.matvec(turn)


def _gaps(values: Array, others: Array) -> Array:
    gaps = values[:, None] - others[None]
    return jnp.where(jnp.abs(gaps) > LEAST_GAP * jnp.finfo(gaps.dtype).eps * values[0], gaps, 0)


def _gram(given: Deviations) -> Array:
    x = given.table[given.index] - given.centre[None]
    x = jnp.where(jnp.isnan(x), 0, x) * given.scale[:, None]
    return matmul(x, x.T) if len(x) < len(x.T) else matmul(x.T, x)


def _shifted(system: _Shifted) -> Array:
    """For each pair (λ, v) and its row b, the x with (λ I - A + Σ λ v vᵀ) x = b."""
    rest = system.products - matmul(system.vectors.T * system.values[None], system.vectors)
    others, basis = eigh(rest)
    return matmul(divide(matmul(system.rhs, basis), _gaps(system.values, others)), basis.T)


@functools.cache
def _leading(count: int) -> primitive.Routine:
    def results(given: Selection) -> Pairs:
        order = (given.products if given.index is None else given.index).shape[0]
        return Pairs(like(given.products, count), like(given.products, count, order))

    return twins("spectrum", lambda given: subspace.leading(given.matrix, count), results)


_GRAM = twins("gram", _gram, lambda x: like(x.table, *[min(x.index.size, x.centre.size)] * 2))
_SHIFTED = twins("spectrum", _shifted, lambda system: like(system.rhs, *system.rhs.shape))
