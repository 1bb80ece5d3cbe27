"""The estimates from one table of returns.

A *complete* table has no gaps and no asset to set aside. Its estimates are a few matrix products,
and a batch of such tables skips the general formulas, which give the same numbers.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from factorqp_jax.estimators import eigen
from factorqp_jax.estimators.samples import (
    Centred,
    Sample,
    Scaled,
    Weights,
    bessel,
    columns_of,
    regress,
    sample,
    solve_normal,
)
from factorqp_jax.support.arrays import divide, for_whole_batch, matmul, only_if, root
from factorqp_jax.support.implicit import attach

_CONSTANT = 1e-3  # An asset below this share of the median volatility counts as constant.
_CAUTION = 0.9  # the quantile of the specific variances that an asset gets if it is set aside
_FLOOR = 1e-4  # The least specific variance, as a share of the asset's variance.


class Estimate(NamedTuple):
    loadings: Array
    cov: Array  # The factors' covariance: a matrix, or its diagonal.
    specific: Array
    usable: Array  # whether an asset was estimated from its own returns


def is_complete(
    mean: Array, spread: Array, dates: Array, count: int, riskless: Array | None
) -> Array:
    """Whether the quick formulas apply, by each asset's mean and spread, which a gap makes NaN.

    The quick formulas take the means out last, which would cancel digits if they were large.
    """
    complete = jnp.all(spread > jnp.maximum(_CONSTANT**2 * jnp.max(spread), mean**2 / 4))
    complete &= dates > count + 2
    return for_whole_batch(complete if riskless is None else complete & ~jnp.any(riskless))


def _sums(inputs: tuple[Array, Array]) -> tuple[Array, Array]:
    """Each asset's mean and mean square."""
    returns, shares = inputs
    # A matrix product would transpose a whole batch of tables. And without the barrier, the shares
    # would be broadcast to that size for both sums.
    mean = jnp.sum(returns * lax.optimization_barrier(shares)[:, None], axis=0)
    return mean, jnp.sum(returns * returns * shares[:, None], axis=0)


def usable_of(assets: Sample, count: int, riskless: Array | None) -> Array:
    variance, mean = lax.stop_gradient((assets.variance, assets.columns.level + assets.mean))
    rounding = (16 * jnp.finfo(mean.dtype).eps * mean) ** 2
    usable = (assets.dates > count + 1.999) & (variance > rounding)
    if riskless is not None:
        usable &= ~riskless

    def beside(typical: Callable[[Array], Array]) -> Array:
        return usable & (variance > _CONSTANT**2 * typical(jnp.where(usable, variance, jnp.nan)))

    # The median takes a sort, and seldom matters.
    return only_if(jnp.any(beside(jnp.nanmax) != usable), lambda: beside(jnp.nanmedian), usable)


def centre_of(assets: Sample, usable: Array) -> Array:
    """For `eigen.Deviations`: a gap counts as its asset's mean, and NaN leaves an asset out."""
    return jnp.where(usable, assets.columns.level + assets.mean, jnp.nan)


def average(loadings: Array, usable: Array) -> Array:
    return divide(jnp.sum(loadings, axis=0, keepdims=True), jnp.sum(usable, dtype=loadings.dtype))


def _shrunk(found: Estimate, dates: Array) -> Estimate:
    """James and Stein's rule. Sampling error adds about d/(dates - 1) to each entry of V₁B₁²."""
    loadings, cov, specific, usable = found
    spread = jnp.where(usable, loadings[:, 0] - average(loadings, usable)[0, 0], 0)
    noise = divide(jnp.sum(specific) / (dates - 1), cov[0] * jnp.sum(spread**2))
    return found._replace(loadings=loadings.at[:, 0].add(-jnp.minimum(noise, 1) * spread))


def _components(found: Estimate, dates: Array, shrink: bool) -> Estimate:
    count = len(found.cov)
    found = _shrunk(found, dates) if shrink and count else found
    # Principal components keep the whole of the sample variance and add none.
    return found._replace(specific=found.specific * (dates - 1 - count) / (dates - 1))


def floored(found: Estimate, variance: Array) -> Estimate:
    return found._replace(specific=jnp.maximum(found.specific, _FLOOR * variance))


def filled(found: Estimate, stand_in: Array) -> Estimate:
    """The estimate with cautious numbers for the assets that were set aside, or NaN if all were."""
    loadings, cov, specific, usable = found

    def cautious() -> Array:
        ranked = jnp.argsort(lax.stop_gradient(jnp.where(usable, specific, 0)))
        rank = len(ranked) - 1 - jnp.floor((1 - _CAUTION) * jnp.sum(usable, dtype=specific.dtype))
        return ranked[rank.astype(jnp.int32)].astype(jnp.int32)

    specific = jnp.where(usable, specific, specific[only_if(~usable.all(), cautious, jnp.int32(0))])
    specific = jnp.where(jnp.any(usable), specific, jnp.nan)
    return Estimate(jnp.where(usable[:, None], loadings, stand_in), cov, specific, usable)


def _spoilt(found: Estimate, returns: Array) -> Estimate:
    """The estimate, with NaN if a return is infinite."""
    return found._replace(specific=jnp.where(jnp.any(jnp.isinf(returns)), jnp.nan, found.specific))


def _general(assets: Sample, usable: Array, factors: Array, cov: Array) -> Estimate:
    loadings, residual = regress(assets, factors)
    spare = jnp.where(usable, assets.dates - 1 - len(cov), 0)
    loadings = jnp.where(usable[:, None], loadings, 0)
    return Estimate(loadings, cov, residual * divide(assets.dates, spare), usable)


def _oriented(vectors: Array) -> Array:
    """The rows scaled to length 1, each with the sign that makes its sum at least zero."""
    vectors = divide(vectors, root(jnp.sum(vectors**2, axis=1, keepdims=True)))
    return jnp.where(jnp.sum(vectors, axis=1, keepdims=True) < 0, -vectors, vectors)


def complete_pca(
    values: Array, vectors: Array, spread: Array, dates: Array, shrink: bool
) -> Estimate:
    """PCA from the leading eigenpairs and diagonal of a covariance without Bessel's correction."""
    p = len(spread)
    values = jnp.maximum(values, 0)
    vectors = _oriented(vectors)
    explained = jnp.sum(vectors**2 * values[:, None], axis=0)
    residual = (spread - explained) * dates / (dates - 1 - len(values))
    found = Estimate(vectors.T * p**0.5, values / p * bessel(dates), residual, spread == spread)
    return floored(_components(found, dates, shrink), spread * bessel(dates))


def general_pca(
    assets: Sample, usable: Array, vectors: Array, dates: Array, shrink: bool
) -> Estimate:
    """PCA of a table with gaps, by regression on the returns of the leading eigenvectors."""
    vectors = _oriented(jnp.where(usable[None], vectors, 0))
    # Without this, a factor would look quiet on the dates when many of its assets are missing.
    present = jnp.maximum(matmul(vectors**2, assets.columns.seen.T), 0.1)
    members = root(jnp.sum(usable, dtype=vectors.dtype))
    factors = divide(assets.centred.mix_columns(vectors), present * members)
    factors -= matmul(factors, assets.shares)[:, None]
    fitted = _general(assets, usable, factors, matmul(factors**2, assets.shares) * bessel(dates))
    found = floored(_components(fitted, dates, shrink), assets.variance)
    return filled(found, average(fitted.loadings, usable))


def pca(
    returns: Array, shares: Array, count: int, shrink: bool, riskless: Array | None
) -> Estimate:
    weights, scale = Weights(shares, shares**2), root(shares)
    # A gap's NaN may reach these, which decide the branch, but not their derivatives.
    fixed = lax.stop_gradient((returns, weights))
    known = _sums((fixed[0], fixed[1].shares))
    complete = is_complete(known[0], known[1] - known[0] ** 2, weights.dates, count, riskless)

    def assets_of(returns: Array, weights: Weights) -> tuple[Sample, Array]:
        assets = sample(columns_of(returns, weights.shares), weights)
        return assets, usable_of(assets, count, riskless)

    centre = lax.cond(complete, lambda: known[0], lambda: centre_of(*assets_of(*fixed)))
    index = jnp.asarray(np.arange(len(returns), dtype=np.int32))
    gram = eigen.gram(eigen.Deviations(returns, centre, scale, index))
    pairs = eigen.leading(eigen.Selection(gram), count)

    def components(centred: Centred, usable: Array | None) -> tuple[Array, Array]:
        factor = Scaled(centred, scale, usable)
        found, images = eigen.differentiable(pairs, gram, factor)
        return found.values, images if factor.wide else found.vectors

    def quickly() -> Estimate:
        mean, square = attach(lambda _, __, change: change.push(_sums), (returns, shares), known)
        found = components(Centred(returns, None, mean), None)
        return complete_pca(*found, square - mean**2, weights.dates, shrink)

    @jax.checkpoint  # Otherwise a gradient stores this branch's values even when it is not taken.
    def generally() -> Estimate:
        assets, usable = assets_of(returns, weights)
        vectors = components(assets.centred, usable)[1]
        return _spoilt(general_pca(assets, usable, vectors, weights.dates, shrink), returns)

    return lax.cond(complete, quickly, generally)


def regression(
    returns: Array, shares: Array, factor_returns: Array, riskless: Array | None
) -> Estimate:
    weights, count = Weights(shares, shares**2), factor_returns.shape[1]
    factors = columns_of(factor_returns, shares).values.T
    factors -= matmul(factors, shares)[:, None]
    weighted, dates = factors * shares[None], weights.dates
    moment = matmul(weighted, factors.T)

    def sums(inputs: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        returns, shares, weighted = inputs
        found = matmul(jnp.concatenate([shares[None], weighted]), returns)
        return found[0], jnp.sum(returns * returns * shares[:, None], axis=0), found[1:]

    # A gap's NaN may reach these, which decide the branch, but not their derivatives.
    known = sums(lax.stop_gradient((returns, shares, weighted)))

    def quickly() -> Estimate:
        inputs = returns, shares, weighted
        mean, square, cross = attach(lambda _, __, change: change.push(sums), inputs, known)
        spread = square - mean**2
        loadings = solve_normal(moment[..., None], jnp.zeros_like(moment[:, :1]), cross)
        residual = (spread - jnp.sum(loadings * cross, axis=0)) * dates / (dates - 1 - count)
        found = Estimate(loadings.T, moment * bessel(dates), residual, spread == spread)
        return floored(found, spread * bessel(dates))

    @jax.checkpoint
    def generally() -> Estimate:
        assets = sample(columns_of(returns, shares), weights)
        usable = usable_of(assets, count, riskless)
        found = _general(assets, usable, factors, moment * bessel(dates))
        found = filled(floored(found, assets.variance), average(found.loadings, usable))
        return _spoilt(found, returns)

    complete = is_complete(known[0], known[1] - known[0] ** 2, dates, count, riskless)
    return lax.cond(complete, quickly, generally)
