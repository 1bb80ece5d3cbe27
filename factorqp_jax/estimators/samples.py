"""Weighted moments of columns that may have gaps, and regression on each column's own dates.

Every sum over dates is a product of a few rows with the table. So samples of one history, which
differ only in their weights, share it, and a batch of them is one large product.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from factorqp_jax.support.arrays import divide, matmul, varying_like


class Columns(NamedTuple):
    """A table of dates × columns, less a ``level`` that is near each column's mean."""

    values: Array  # zero in a gap
    seen: Array  # 1, or 0 in a gap
    level: Array

    @staticmethod
    def of(table: Array, level: Array) -> "Columns":
        seen = jnp.isfinite(table)
        return Columns(jnp.where(seen, table - level[None], 0), seen.astype(table.dtype), level)


class Weights(NamedTuple):
    shares: Array  # Each date's share. The shares add up to 1.
    squares: Array  # their squares; less for a date that stands for several

    @property
    def dates(self) -> Array:
        """The effective number of dates."""
        return 1 / jnp.sum(self.squares)


class Centred(NamedTuple):
    """The deviations X = values - seen·mean, known by products. ``seen=None`` means no gaps."""

    values: Array
    seen: Array | None
    mean: Array

    def mix_dates(self, rows: Array) -> Array:
        """rows X."""
        mass = jnp.sum(rows, 1, keepdims=True) if self.seen is None else matmul(rows, self.seen)
        return matmul(rows, self.values) - mass * self.mean[None]

    def mix_columns(self, rows: Array) -> Array:
        """rows Xᵀ."""
        part = rows * self.mean[None]
        part = jnp.sum(part, 1, keepdims=True) if self.seen is None else matmul(part, self.seen.T)
        return jnp.inner(rows, self.values, precision="highest") - part  # no transposed gradient


class Scaled(NamedTuple):
    """An `eigen.Factor`: the usable assets' deviations, with each date scaled.

    Its rows are the dates if they are fewer than the assets, and else the assets.
    """

    centred: Centred
    scale: Array
    usable: Array | None

    @property
    def wide(self) -> bool:
        return len(self.scale) < len(self.centred.mean)

    def matvec(self, rows: Array) -> Array:
        return self._to_assets(rows) if self.wide else self._to_dates(rows)

    def rmatvec(self, rows: Array) -> Array:
        return self._to_dates(rows) if self.wide else self._to_assets(rows)

    def _to_assets(self, rows: Array) -> Array:
        return self._kept(self.centred.mix_dates(rows * self.scale[None]))

    def _to_dates(self, rows: Array) -> Array:
        return self.centred.mix_columns(self._kept(rows)) * self.scale[None]

    def _kept(self, rows: Array) -> Array:
        return rows if self.usable is None else jnp.where(self.usable[None], rows, 0)


class Sample(NamedTuple):
    """Each column's moments over the dates that it has."""

    columns: Columns
    shares: Array
    mass: Array  # the shares of those dates, added up
    mean: Array  # The mean, less the column's level.
    spread: Array  # the mean squared deviation
    dates: Array  # their effective number

    @property
    def variance(self) -> Array:
        return self.spread * bessel(self.dates)

    @property
    def centred(self) -> Centred:
        return Centred(self.columns.values, self.columns.seen, self.mean)


def bessel(dates: Array) -> Array:
    return divide(dates, jnp.maximum(dates - 1, 0))


def columns_of(table: Array, shares: Array) -> Columns:
    """The table as `Columns`, with the weighted means as the level."""
    raw = Columns.of(lax.stop_gradient(table), jnp.zeros_like(table[0]))
    level = divide(matmul(shares, raw.values), matmul(shares, raw.seen))
    return Columns.of(table, lax.stop_gradient(level))


def sample(columns: Columns, weights: Weights) -> Sample:
    mass, squares = matmul(jnp.stack(weights), columns.seen)
    mean, second = (
        divide(matmul(weights.shares, a), mass) for a in (columns.values, columns.values**2)
    )
    spread = second - mean**2
    spread = jnp.where(spread > 64 * jnp.finfo(mean.dtype).eps * second, spread, 0)
    return Sample(columns, weights.shares, mass, mean, spread, divide(mass**2, squares))


def solve_normal(moments: Array, means: Array, cross: Array) -> Array:
    """Least squares for each column, which is the last axis, from uncentred moments.

    A factor that depends on earlier ones is left out.
    """
    if not (q := len(cross)):
        return cross
    moments, means, cross = varying_like((moments, means, cross), (moments, means, cross))
    cov = moments - means[:, None] * means[None]
    drop = 64 * jnp.finfo(cov.dtype).eps * jnp.diagonal(moments).T

    def solve(_: Any, rhs: Array) -> Array:
        def clear(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            a, b = state
            here = (jnp.arange(q, dtype=j.dtype) == j)[:, None]
            scale = 1 / jnp.where(a[j, j] > drop[j], a[j, j], jnp.inf)
            multiples = jnp.where(here, 0, a[:, j]) * scale[None]
            kept = jnp.where(here, scale[None], 1)
            a = a * kept[:, None] - multiples[:, None] * a[j][None]
            return a, b * kept - multiples * b[j][None]

        return lax.fori_loop(0, q, clear, (cov, rhs))[1]

    return lax.custom_linear_solve(
        lambda x: jnp.sum(cov * x[None], axis=1), cross, solve, symmetric=True
    )


def regress(assets: Sample, factors: Array) -> tuple[Array, Array]:
    """Each asset's coefficients and mean squared residual. Each factor is a row."""
    q, weighted = len(factors), factors * assets.shares[None]
    first, second = np.triu_indices(q)
    place = np.zeros((q, q), int)
    place[first, second] = place[second, first] = np.arange(len(first))
    terms = jnp.concatenate([weighted, weighted[first] * factors[second]])
    sums = divide(matmul(terms, assets.columns.seen), assets.mass[None])
    cross = divide(matmul(weighted, assets.columns.values), assets.mass[None])
    cross -= sums[:q] * assets.mean[None]
    loadings = solve_normal(sums[q + place], sums[:q], cross)
    return loadings.T, assets.spread - jnp.sum(loadings * cross, axis=0)
