"""The estimates from one table of returns.

A *complete* table has no gaps and no asset to set aside. Its estimates are a few matrix products,
and a batch of such tables skips the general formulas, which give the same numbers.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from factorqp_jax.estimators.samples import Sample, bessel, normal_inverse, regress, sample
from factorqp_jax.support.arrays import divide, for_whole_batch, matmul, root
from factorqp_jax.support.eigen import leading
from factorqp_jax.support.implicit import attach

_CONSTANT = 1e-3  # of the median volatility
_CAUTION = 0.9  # the quantile of the specific variances that an asset gets if it is set aside
_FLOOR = 1e-4  # of the asset's variance


class Estimate(NamedTuple):
    loadings: Array
    cov: Array  # of the factors: a matrix, or its diagonal
    specific: Array
    usable: Array  # whether an asset was estimated from its own returns


def is_complete(
    mean: Array, spread: Array, dates: Array, count: int, riskless: Array | None
) -> Array:
    """From each asset's mean and mean squared deviation, which a gap makes NaN.

    The quick formulas take the means out last, which would cancel digits if they were large.
    """
    complete = jnp.all(spread > jnp.maximum(_CONSTANT**2 * jnp.max(spread), mean**2 / 4))
    complete &= dates > count + 2
    return for_whole_batch(complete if riskless is None else complete & ~jnp.any(riskless))


def _spread(returns: Array, weights: Array, mean: Array) -> Array:
    return jnp.sum(returns * returns * weights[:, None], axis=0) - mean**2


def _assets(
    returns: Array, weights: Array, count: int, riskless: Array | None
) -> tuple[Sample, Array]:
    """The sample, with zeros for the assets that are not usable, and which those are."""
    assets, eps = sample(returns, weights), jnp.finfo(returns.dtype).eps
    variance = lax.stop_gradient(assets.variance)
    usable = (assets.dates > count + 1.999) & (variance > (16 * eps * assets.mean) ** 2)
    if riskless is not None:
        usable &= ~riskless
    usable &= variance > _CONSTANT**2 * jnp.nanmedian(jnp.where(usable, variance, jnp.nan))
    return assets._replace(deviations=jnp.where(usable[None], assets.deviations, 0)), usable


def _average(loadings: Array, usable: Array) -> Array:
    return divide(jnp.sum(loadings, axis=0, keepdims=True), jnp.sum(usable, dtype=loadings.dtype))


def _shrunk(found: Estimate, dates: Array) -> Estimate:
    """James and Stein's rule. Sampling error adds about d/(dates - 1) to each entry of V₁B₁²."""
    loadings, cov, specific, usable = found
    spread = jnp.where(usable, loadings[:, 0] - _average(loadings, usable)[0, 0], 0)
    noise = divide(jnp.sum(specific) / (dates - 1), cov[0] * jnp.sum(spread**2))
    return found._replace(loadings=loadings.at[:, 0].add(-jnp.minimum(noise, 1) * spread))


def _components(found: Estimate, dates: Array, shrink: bool) -> Estimate:
    count = len(found.cov)
    found = _shrunk(found, dates) if shrink and count else found
    # Principal components keep the whole of the sample variance and add none.
    return found._replace(specific=found.specific * (dates - 1 - count) / (dates - 1))


def _floored(found: Estimate, variance: Array) -> Estimate:
    return found._replace(specific=jnp.maximum(found.specific, _FLOOR * variance))


def _filled(found: Estimate, average: Array, returns: Array) -> Estimate:
    """With cautious numbers for the assets that were set aside, or NaN if the data are bad."""
    loadings, cov, specific, usable = found
    ranked = jnp.sort(jnp.where(usable, specific, 0))
    rank = len(ranked) - 1 - jnp.floor((1 - _CAUTION) * jnp.sum(usable, dtype=specific.dtype))
    specific = jnp.where(usable, specific, ranked[rank.astype(jnp.int32)])
    specific = jnp.where(jnp.any(usable) & ~jnp.any(jnp.isinf(returns)), specific, jnp.nan)
    return Estimate(jnp.where(usable[:, None], loadings, average), cov, specific, usable)


def _general(assets: Sample, usable: Array, factors: Array, cov: Array) -> Estimate:
    loadings, residual = regress(assets, factors)
    spare = jnp.where(usable, assets.dates - 1 - len(cov), 0)
    return Estimate(loadings, cov, residual * divide(assets.dates, spare), usable)


def oriented(vectors: Array) -> Array:
    """Columns of length 1 whose entries do not add up to less than zero."""
    vectors = divide(vectors, root(jnp.sum(vectors**2, axis=0, keepdims=True)))
    return jnp.where(jnp.sum(vectors, axis=0, keepdims=True) < 0, -vectors, vectors)


def complete_pca(
    values: Array, vectors: Array, spread: Array, dates: Array, shrink: bool
) -> Estimate:
    """From the covariance's leading eigenpairs and its diagonal, without Bessel's correction."""
    p, values = len(spread), jnp.maximum(values, 0)
    residual = (spread - matmul(vectors**2, values)) * dates / (dates - 1 - len(values))
    found = Estimate(vectors * p**0.5, values / p * bessel(dates), residual, spread == spread)
    return _floored(_components(found, dates, shrink), spread * bessel(dates))


def pca(
    returns: Array, weights: Array, count: int, shrink: bool, riskless: Array | None
) -> Estimate:
    dates, scale = 1 / jnp.sum(weights**2), root(weights)[:, None]
    wide = returns.shape[0] < returns.shape[1]

    def moments(inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        mean = matmul(inputs[1], inputs[0])
        return mean, _spread(*inputs, mean)

    # A gap's NaN may reach these, which decide the branch, but not their derivatives.
    known = moments(lax.stop_gradient((returns, weights)))
    complete = is_complete(*known, dates, count, riskless)

    def centred_gram() -> Array:
        if not wide:
            scaled = (returns - matmul(weights, returns)[None]) * scale
            return matmul(scaled.T, scaled)
        gram = matmul(returns, returns.T)
        means = matmul(gram, weights)
        return (gram - means[None] - means[:, None] + jnp.sum(means * weights)) * scale * scale.T

    def general_gram() -> Array:  # a gap counts as the asset's mean
        scaled = _assets(returns, weights, count, riskless)[0].deviations * scale
        return matmul(scaled, scaled.T) if wide else matmul(scaled.T, scaled)

    values, found = leading(lax.cond(complete, centred_gram, general_gram), count)

    def quickly() -> Estimate:
        _, spread = attach(lambda _, __, change: change.push(moments), (returns, weights), known)
        vectors = found
        if wide:
            mix = found * scale
            vectors = matmul((mix - weights[:, None] * jnp.sum(mix, axis=0)[None]).T, returns).T
        return complete_pca(values, oriented(vectors), spread, dates, shrink)

    def generally() -> Estimate:
        assets, usable = _assets(returns, weights, count, riskless)
        vectors = oriented(matmul(assets.deviations.T, found * scale) if wide else found)
        # Without this, a factor would look quiet on the dates when many of its assets are missing.
        present = matmul((assets.weights > 0).astype(returns.dtype), vectors**2)
        members = root(jnp.sum(usable, dtype=returns.dtype))
        factors = sample(
            divide(matmul(assets.deviations, vectors), jnp.maximum(present, 0.1) * members), weights
        )
        fitted = _general(assets, usable, factors.deviations, factors.variance)
        average = _average(fitted.loadings, usable)
        return _filled(
            _floored(_components(fitted, dates, shrink), assets.variance), average, returns
        )

    return lax.cond(complete, quickly, generally)


def regression(
    returns: Array, weights: Array, factor_returns: Array, riskless: Array | None
) -> Estimate:
    dates, count = 1 / jnp.sum(weights**2), factor_returns.shape[1]
    factors = sample(factor_returns, weights).deviations
    weighted = factors.T * weights[None]
    moment = matmul(weighted, factors)
    # A gap's NaN may reach these, which decide the branch, but not their derivatives.
    fixed = lax.stop_gradient((returns, weights, weighted))
    sums = matmul(jnp.concatenate([fixed[1][None], fixed[2]]), fixed[0])
    spread = _spread(fixed[0], fixed[1], sums[0])

    def quickly() -> Estimate:
        def same(inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            returns, weights, weighted = inputs
            return matmul(weighted, returns), _spread(returns, weights, matmul(weights, returns))

        cross, variance = attach(
            lambda _, __, change: change.push(same),
            (returns, weights, weighted),
            (sums[1:], spread),
        )
        loadings = matmul(normal_inverse(moment, jnp.zeros_like(moment[0])), cross)
        residual = (variance - jnp.sum(loadings * cross, axis=0)) * dates / (dates - 1 - count)
        found = Estimate(loadings.T, moment * bessel(dates), residual, spread == spread)
        return _floored(found, variance * bessel(dates))

    def generally() -> Estimate:
        assets, usable = _assets(returns, weights, count, riskless)
        found = _general(assets, usable, factors, moment * bessel(dates))
        return _filled(_floored(found, assets.variance), _average(found.loadings, usable), returns)

    return lax.cond(is_complete(sums[0], spread, dates, count, riskless), quickly, generally)
