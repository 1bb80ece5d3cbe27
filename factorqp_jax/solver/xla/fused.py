"""The products with a small M on a GPU, where reading B is the cost.

One reduction gives the gradient and the Hessian, so a step reads B twice, and B is never copied.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.layout import Layout, with_layout_constraint

from factorqp_jax.solver.problem import Problem
from factorqp_jax.solver.xla.matrix import Matrix, Sums
from factorqp_jax.solver.xla.scales import Scales


class FusedMatrix(Matrix):
    """B and C stay apart. Everything is selected at full size, or XLA would store it first."""

    @property
    def size(self) -> int:
        return len(self.lead) + sum(map(len, self.others))

    def totals(self, x: Array) -> Array:
        return jnp.vectorize(lambda x: self._reduce(x, None)[:, 0], signature="(n)->(k)")(x)

    def spread(self, prices: Array) -> Array:
        entries = self._entries((len(self.columns), self.size), 1)
        return jnp.sum(entries * prices[None, : self.size], axis=1)

    def gram(self, weights: Array) -> Array:
        return self._reduce(weights, weights)[:, :-2]

    def sums(self, problem: Problem, scales: Scales, x: Array, weights: Array | None) -> Sums:
        found = self._reduce(x, weights)
        is_factor, factor = self.is_factor[: self.size], self.factor[: self.size]
        gross = found[:, -1]
        vols = factor if factor.ndim == 1 else jnp.linalg.norm(factor, axis=1)
        risk = jnp.sum(jnp.where(is_factor, vols * gross, 0))
        gram = None if weights is None else found[:, :-2]
        return Sums(found[:, -2], jnp.where(is_factor, 0, gross), risk, gram)

    def _entries(self, shape: tuple[int, ...], axis: int) -> Array:
        """(B, Cᵀ), with zeros after it, along the first axis and this one."""
        q, width = len(self.lead), shape[axis]
        own = jnp.pad(self.columns, ((0, 0), (0, width - q)))
        rows = jnp.pad(jnp.concatenate(self.others).T, ((0, 0), (q, width - self.size)))
        own, rows = (lax.broadcast_in_dim(block, shape, (0, axis)) for block in (own, rows))
        return jnp.where(np.indices((1, *shape[1:]))[axis] < q, own, rows)

    def _reduce(self, x: Array, weights: Array | None) -> Array:
        """With A = (B, Cᵀ): the columns of any Aᵀ diag(weights) A, then Aᵀx, then |A|ᵀ|x|."""
        shape = len(x), self.size, 2 if weights is None else self.size + 2
        column, right = np.indices((1, *shape[1:]))[2], x[:, None, None]
        if weights is not None:
            weighted = self._entries(shape, 2) * weights[:, None, None]
            right = jnp.where(column < self.size, weighted, right)
        terms = self._entries(shape, 1) * right
        terms = jnp.where(column == shape[2] - 1, jnp.abs(terms), terms)
        # Left to itself, XLA would make a transposed copy of B.
        return jnp.sum(with_layout_constraint(terms, Layout((0, 1, 2))), axis=0)
