"""The matrix M that maps the weights to factor risk and the values of the linear rows."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from factorqp_jax.solver.problem import Problem, row_scores, row_values
from factorqp_jax.solver.xla.platforms import Platform
from factorqp_jax.solver.xla.scales import Scales
from factorqp_jax.support.arrays import add, finite, matmul


class Layout(NamedTuple):
    """What one scenario knows of its batch."""

    platform: Platform
    scenarios: int
    kind: "type[Matrix]"
    stacked: int  # how many of the leading `blocks` are stored as one
    shared: int  # how many of them all the scenarios have in common
    table: Array | None  # MᵢMᵢᵀ of the shared blocks, which gives all Hessians in one product.


class Sums(NamedTuple):
    """Sums over the assets, at some weights x."""

    totals: Array  # (Bᵀx, C x)
    gross: Array  # Shaped like `totals`: zeros, and then |C| |x|.
    risk: Array  # a bound on |Lᵀ Bᵀx|, by the sizes of its terms
    gram: Array | None = None  # The Gram matrix, if the same pass computed it.


def blocks(problem: Problem) -> tuple[Array, ...]:
    return problem.loadings.mT, *problem.rows


def tabulate(block: Array) -> Array:
    """For each asset, its entry in row i times that in row i + s, cyclically, for half of all s."""
    size, n = block.shape
    shifts = len(block) // 2 + 1
    # Cut into pieces of one more than its length, a repeated row begins one later in each.
    shifted = jnp.tile(block.T, (1, shifts + 1))[:, : shifts * (size + 1)].reshape(n, shifts, -1)
    # A product that overflows belongs to an asset of no weight, which must add zero and not NaN.
    return finite(block.T[:, None] * shifted[..., :size]).reshape(n, -1)


def take(array: Array, index: Array, axis: int = -1) -> Array:
    """Some assets' entries, unless there is one for them all."""
    if array.shape[axis] == 1:
        return array
    return array.at[(..., index) if axis else index].get(
        mode="promise_in_bounds", wrap_negative_indices=False
    )


class Matrix(NamedTuple):
    """M = [Lᵀ Bᵀ; C], where L Lᵀ = γ V. B L is never formed.

    Bᵀ and C are stacked in one block, except for the rows that the layout keeps apart.
    """

    lead: Array
    columns: Array  # its transpose
    others: tuple[Array, ...]
    factor: Array  # diag(L, I), as long as z. Only its diagonal if V is diagonal
    is_factor: np.ndarray  # which entries of z are θ
    layout: Layout

    @classmethod
    def of(cls, problem: Problem, cholesky: Array, layout: Layout) -> "Matrix":
        parts, rows = blocks(problem), len(problem.row_lower)
        cut, is_factor = layout.stacked, np.arange(len(cholesky) + rows) < len(cholesky)
        columns = jnp.concatenate([part.T for part in parts[:cut]], axis=1)
        identity = ~is_factor if cholesky.ndim == 1 else np.diag(~is_factor)
        factor = jnp.pad(cholesky, (0, rows)) + identity.astype(cholesky.dtype)
        return cls(_transposed(columns, layout), columns, parts[cut:], factor, is_factor, layout)

    def on(self, index: Array) -> "Matrix":
        """The matrix of some assets."""
        columns, layout = take(self.columns, index, 0), self.layout
        if layout.table is not None:
            layout = layout._replace(table=take(layout.table, index, 0))
        others = tuple(take(block, index) for block in self.others)
        return self._replace(
            lead=_transposed(columns, layout), columns=columns, others=others, layout=layout
        )

    def whiten(self, x: Array) -> Array:
        """Applies Lᵀ to the first q entries."""
        return matmul(x, self.factor) if self.factor.ndim == 2 else x * self.factor

    def prices(self, z: Array) -> Array:
        """(L θ, λ) for z = (θ, λ)."""
        return matmul(self.factor, z) if self.factor.ndim == 2 else self.factor * z

    def totals(self, x: Array) -> Array:
        """(Bᵀx, C x), for each x along the last axis."""
        products = [jnp.inner(x, block, precision="highest") for block in (self.lead, *self.others)]
        return jnp.concatenate(products, axis=-1)

    def sums(self, problem: Problem, scales: Scales, x: Array, weights: Array | None) -> Sums:
        """The `Sums` at x. ``weights`` are those of a `gram` matrix that may be wanted next."""
        gross = row_values(problem.absolute_rows, jnp.abs(x))
        gross = jnp.pad(gross, (len(problem.offset), 0))
        return Sums(self.totals(x), gross, jnp.sum(jnp.abs(x) * scales.factor_vol))

    def spread(self, prices: Array) -> Array:
        """(B, Cᵀ) prices. Those of caps are ignored."""
        return row_scores((self.lead, *self.others), prices)

    def gram(self, weights: Array) -> Array:
        """(B, Cᵀ)ᵀ diag(weights) (B, Cᵀ)."""
        lead, size = self.lead, len(self.lead)
        if self.layout.table is not None:
            i, j = np.sort(np.indices((size, size)), axis=0)
            entry = np.where(j - i <= size // 2, (j - i) * size + i, (size + i - j) * size + j)
            gram = matmul(weights, self.layout.table)[entry]
        else:
            gram = matmul(lead * weights[None], self.columns)
        if not self.others:
            return gram
        border = self.totals(jnp.concatenate(self.others) * weights[None])
        return jnp.block([[gram, border[:, :size].T], [border]])

    def hessian(
        self,
        weights: Sequence[Array],
        signs: Sequence[Sequence[Array]] = ((),),
        gram: Array | None = None,
    ) -> Array:
        """diag(I, 0) + Σ weight·MᵢMᵢᵀ: the paper's A of equation 7, bordered by the rows.

        There are weights for each segment, and ``signs`` has each segment's entries in the caps.
        ``gram`` is the Gram matrix for the sum of the segments' weights, if it is known.
        """
        gram = self.gram(add(weights)) if gram is None else gram
        caps = range(len(signs[0]))
        if caps:

            def signed(*chosen: int) -> Array:
                terms = list(weights)
                for c in chosen:
                    terms = [term * s[c] for term, s in zip(terms, signs, strict=True)]
                return add(terms)

            # Each cap adds a row and a column. Sums of padded terms need fewer kernels than blocks.
            gram, places = (
                jnp.pad(gram, (0, len(caps))),
                np.eye(len(self.is_factor), dtype=gram.dtype)[-len(caps) :],
            )
            for a in caps:
                cross = jnp.outer(places[a], jnp.pad(self.totals(signed(a)), (0, len(caps))))
                corner = (
                    jnp.sum(signed(*{a} ^ {b})) * np.outer(places[a], places[b]) for b in caps
                )
                gram += cross + cross.T + add(corner)
        return self.whitened(gram)

    def whitened(self, gram: Array) -> Array:
        """The Hessian in z, given the assets' Gram matrix in the coordinates (L θ, λ)."""
        identity = np.diag(self.is_factor).astype(gram.dtype)
        if self.factor.ndim == 1:
            return gram * self.factor[:, None] * self.factor[None] + identity
        return matmul(self.factor.T, matmul(gram, self.factor)) + identity


def _transposed(matrix: Array, layout: Layout) -> Array:
    """The transpose. A CPU stores it, since folding it into each product would be slower."""
    if not layout.platform.host:
        return matrix.T
    return lax.optimization_barrier(matrix.T.reshape(-1)).reshape(matrix.T.shape)
