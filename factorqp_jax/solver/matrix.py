"""The matrix M that maps the variables to factor risk and row values."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from factorqp_jax.arrays import matmul
from factorqp_jax.solver.problem import Problem


class Table(NamedTuple):
    """The products MᵢMᵢᵀ of the blocks that a batch shares.

    With it, the Gram matrices of the whole batch are one matrix product.
    """

    shared: tuple[bool, ...]  # for Bᵀ and each block of rows
    block: Array  # the shared blocks, stacked
    products: Array  # (n, entries of the upper triangle)

    def part(self, index: slice | Array) -> "Table":
        return Table(self.shared, self.block[:, index], self.products[index])


def blocks(problem: Problem) -> tuple[Array, ...]:
    return problem.loadings.mT, *problem.rows


def tabulate(parts: list[Array], shared: tuple[bool, ...]) -> Table:
    block = jnp.concatenate(parts)
    first, second = np.triu_indices(len(block))
    return Table(shared, block, (block[first] * block[second]).T)


class Matrix:
    """M = [Lᵀ Bᵀ; C], of shape (q + m, n), where L Lᵀ = γ V. B L is never formed."""

    def __init__(self, problem: Problem, root: Array, table: Table | None) -> None:
        parts = blocks(problem)
        shared = table.shared if table else (False,) * len(parts)
        own = [part for part, common in zip(parts, shared, strict=True) if not common]
        self.root, self.table, self.q = root, table, len(root)
        self.parts = ([table.block] if table else []) + ([jnp.concatenate(own)] if own else [])
        # A copy in the other layout halves the time of a Gram product on a CPU. Without the
        # barrier, the compiler would make the copy anew at every step.
        if table is None:
            last = self.parts[-1].T
            self.transposed = lax.optimization_barrier(last.reshape(-1)).reshape(last.shape)
        # The stored rows are the shared ones, then the others.
        self.stored = np.argsort(
            np.repeat(np.logical_not(shared), [len(p) for p in parts]), stable=True
        )
        self.natural = np.argsort(self.stored)

    def _reorder(self, x: Array, order: np.ndarray) -> Array:
        return x if np.all(np.diff(order) > 0) else x[order]

    def whiten(self, x: Array) -> Array:
        """Applies Lᵀ to the first q rows."""
        head = x[: self.q]
        if self.root.ndim == 2:
            return jnp.concatenate([matmul(self.root.T, head), x[self.q :]])
        scale = jnp.concatenate([self.root, jnp.ones(len(x) - self.q, x.dtype)])
        return x * scale.reshape((-1,) + (1,) * (x.ndim - 1))

    def prices(self, z: Array) -> Array:
        """L θ for z = (θ, λ)."""
        return matmul(self.root, z[: self.q]) if self.root.ndim == 2 else self.root * z[: self.q]

    def totals(self, v: Array) -> Array:
        """(Bᵀv, C v)."""
        return self._reorder(jnp.concatenate([matmul(p, v) for p in self.parts]), self.natural)

    def spread(self, prices: Array, duals: Array) -> Array:
        """B prices + Cᵀ duals."""
        z = self._reorder(jnp.concatenate([prices, duals]), self.stored)
        cut = len(self.parts[0])
        scores = matmul(z[:cut], self.parts[0])
        return scores + matmul(z[cut:], self.parts[1]) if len(self.parts) > 1 else scores

    def scores(self, z: Array) -> Array:
        """Mᵀz."""
        return self.spread(self.prices(z), z[self.q :])

    def hessian(self, weights: Array) -> Array:
        """diag(I, 0) + M diag(weights) Mᵀ: the paper's A of equation 7, bordered by the rows."""
        own = self.parts[-1]
        if self.table is None:
            gram = matmul(own * weights[None, :], self.transposed)
        else:
            size = len(self.table.block)
            entry = np.zeros((size, size), np.int32)
            entry[np.triu_indices(size)] = np.arange(size * (size + 1) // 2)
            gram = matmul(weights, self.table.products)[np.maximum(entry, entry.T)]
            if len(self.parts) > 1:
                weighted = own * weights[None, :]
                cross = matmul(weighted, self.table.block.T)
                gram = jnp.block([[gram, cross.T], [cross, matmul(weighted, own.T)]])
            gram = self._reorder(self._reorder(gram, self.natural).T, self.natural)
        identity = np.diag(np.arange(len(gram)) < self.q).astype(gram.dtype)
        return self.whiten(self.whiten(gram).T) + identity


def row_values(rows: tuple[Array, ...], v: Array) -> Array:
    """C v."""
    return jnp.concatenate([jnp.sum(c[0] * v)[None] if len(c) == 1 else matmul(c, v) for c in rows])


def row_scores(rows: tuple[Array, ...], duals: Array) -> Array:
    """Cᵀλ."""
    terms, first = [], 0
    for c in rows:
        part = duals[first : first + len(c)]
        terms.append(part[0] * c[0] if len(c) == 1 else matmul(part, c))
        first += len(c)
    return sum(terms[1:], terms[0])
