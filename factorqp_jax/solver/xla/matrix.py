"""The matrix M that maps the weights to factor risk and the values of the linear rows."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from factorqp_jax.solver.problem import Problem, row_scores, row_values
from factorqp_jax.solver.xla.platforms import Platform
from factorqp_jax.support.arrays import add, matmul


class Table(NamedTuple):
    """The products MᵢMᵢᵀ of the blocks that a batch shares.

    With it, the Gram matrices of the whole batch are one matrix product.
    """

    shared: tuple[bool, ...]  # for Bᵀ and each block of rows
    block: Array  # the shared blocks, stacked
    products: Array  # row i of the block times row i + s, cyclically, for s up to half their number

    def gram(self, weights: Array) -> Array:
        size = len(self.block)
        i, j = np.indices((size, size))
        i, j = np.minimum(i, j), np.maximum(i, j)
        entry = np.where(j - i <= size // 2, (j - i) * size + i, (size + i - j) * size + j)
        return matmul(weights, self.products)[entry]


def blocks(problem: Problem) -> tuple[Array, ...]:
    return problem.loadings.mT, *problem.rows


def tabulate(parts: Sequence[Array], shared: tuple[bool, ...]) -> Table:
    """Shared ``parts`` may have leading axes of size 1."""
    block = jnp.concatenate(
        [c.reshape(c.shape[-2:]) for c, s in zip(parts, shared, strict=True) if s]
    )
    size, twice = len(block), jnp.concatenate([block, block]).T
    products = [twice[:, :size] * twice[:, s : s + size] for s in range(size // 2 + 1)]
    return Table(shared, block, jnp.concatenate(products, axis=1))


def _in_memory(matrix: Array) -> Array:
    """A copy in this layout. The compiler would fold a transposition into each product instead."""
    return lax.optimization_barrier(matrix.reshape(-1)).reshape(matrix.shape)


class Matrix:
    """M = [Lᵀ Bᵀ; C], where L Lᵀ = γ V. B L is never formed.

    ``packed`` copies the blocks into one, which saves kernels and is worth it on few assets.
    """

    def __init__(
        self,
        problem: Problem,
        root: Array,
        platform: Platform,
        table: Table | None,
        packed: bool = False,
    ) -> None:
        self.root, self.platform, self.table, self.q = root, platform, table, len(root)
        parts = blocks(problem)
        first = table.shared if table else (True, *[packed] * len(problem.rows))
        others = [part for part, leads in zip(parts, first, strict=True) if not leads]
        self.lead = table.block if table else jnp.concatenate(parts) if packed else parts[0]
        self.groups = (self.lead, *([jnp.concatenate(others)] if others else []))
        self.plain = not table and not packed  # the leading group is B itself, in its own layout
        self.transposed = problem.loadings if self.plain else self.lead.T
        if packed and not table and platform.transposed_copy:
            self.transposed = _in_memory(self.transposed)
        if root.ndim == 2:  # diag(L, I), and before it its transpose
            rows = np.diag(np.arange(self.q + len(problem.row_lower)) >= self.q).astype(root.dtype)
            right = jnp.pad(root, (0, len(problem.row_lower))) + rows
            self.sides = _in_memory(right.T) if platform.transposed_copy else right.T, right
        # The stored rows are the leading group's, then the others.
        lengths = [len(part) for part in parts]
        self.stored = np.argsort(np.repeat(np.logical_not(first), lengths), stable=True)
        self.natural = np.argsort(self.stored)

    def _reorder(self, x: Array, order: np.ndarray) -> Array:
        return x if np.all(np.diff(order) > 0) else x[order]

    def whiten(self, x: Array) -> Array:
        """Applies Lᵀ to the first q entries."""
        if self.root.ndim == 2:
            return jnp.concatenate([matmul(self.root.T, x[: self.q]), x[self.q :]])
        scale = jnp.pad(self.root, (0, len(x) - self.q), constant_values=1)
        return x * scale

    def prices(self, z: Array) -> Array:
        """L θ for z = (θ, λ)."""
        return matmul(self.root, z[: self.q]) if self.root.ndim == 2 else self.root * z[: self.q]

    def totals(self, x: Array) -> Array:
        """(Bᵀx, C x)."""
        leading = matmul(x, self.transposed) if self.plain or self.table else matmul(self.lead, x)
        others = [row_values(self.groups[1:], x)] if len(self.groups) > 1 else []
        return self._reorder(jnp.concatenate([leading, *others]), self.natural)

    def spread(self, prices: Array, duals: Array) -> Array:
        """B prices + Cᵀ duals. The duals of caps are ignored."""
        if self.plain:
            return matmul(self.transposed, prices) + row_scores(self.groups[1:], duals)
        z = jnp.concatenate([prices, duals])[: len(self.stored)]
        return row_scores(self.groups, self._reorder(z, self.stored))

    def scores(self, z: Array) -> Array:
        """Mᵀz."""
        return self.spread(self.prices(z), z[self.q :])

    def gram(self, weights: Array) -> Array:
        """(B, Cᵀ)ᵀ diag(weights) (B, Cᵀ)."""
        lead = self.lead
        if self.table:
            gram = self.table.gram(weights)
        elif len(self.stored) <= self.platform.fused_gram:
            whole = jnp.concatenate(self.groups)
            return jnp.sum(whole[:, None] * whole[None] * weights[None, None], axis=-1)
        elif self.plain:
            gram = jnp.einsum(
                "ni,nj->ij",
                self.transposed * weights[:, None],
                self.transposed,
                precision="highest",
            )
        else:
            gram = matmul(lead * weights[None], self.transposed)
        if len(self.groups) > 1:
            weighted = self.groups[1] * weights[None]
            cross = matmul(weighted, self.transposed)
            gram = jnp.block([[gram, cross.T], [cross, matmul(weighted, self.groups[1].T)]])
        return gram[self.natural][:, self.natural] if np.any(np.diff(self.natural) < 0) else gram

    def hessian(self, weights: Sequence[Array], signs: Sequence[Sequence[Array]] = ((),)) -> Array:
        """diag(I, 0) + Σ weight·MᵢMᵢᵀ: the paper's A of equation 7, bordered by the rows.

        There are weights for each stretch, and ``signs`` has each stretch's entries in the caps.
        """
        gram, caps = self.gram(add(weights)), range(len(signs[0]))
        if caps:

            def mixed(*chosen: int) -> Array:
                terms = list(weights)
                for c in chosen:
                    terms = [term * s[c] for term, s in zip(terms, signs, strict=True)]
                return add(terms)

            cross = jnp.stack([self.totals(mixed(c)) for c in caps])
            corner = jnp.array([[jnp.sum(mixed(*{a} ^ {b})) for a in caps] for b in caps])
            gram = jnp.block([[gram, cross.T], [cross, corner]])
        identity = np.diag(np.arange(len(gram)) < self.q).astype(gram.dtype)
        if self.root.ndim == 2:
            return matmul(self.sides[0], matmul(gram, self.sides[1])) + identity
        scale = self.whiten(jnp.ones_like(gram[0]))
        return gram * scale[:, None] * scale[None] + identity
