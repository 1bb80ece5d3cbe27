"""Factor models from a table of returns.

Both estimators take ``returns`` of shape ``(..., dates, p)``, oldest first, and these keywords:

    weights: each date's weight, ``(..., dates)``, as ``aweights`` in ``numpy.cov``.
    half_life: weights that halve every so many dates into the past. It multiplies ``weights``.
    periods_per_year: multiplies every variance.

NaN marks a missing return. Each asset is regressed on the factors over the dates that it has, so
a late listing is judged on its own history. An asset is *set aside* if it has fewer than q + 2
dates or is constant (its volatility is under a thousandth of the median). It then gets the
average loadings and a specific variance 10,000 times the largest variance, which keeps it out of
portfolios, and a warning names it. No specific variance is below 1e-4 of its asset's variance.
"""

import functools
import operator
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from factorqp_jax.arrays import (
    Data,
    broadcast_batches,
    check_shape,
    common_dtype,
    convert,
    divide,
    is_traced,
    matmul,
    root,
)
from factorqp_jax.eigen import leading
from factorqp_jax.labels import Aligner, is_pandas, listing
from factorqp_jax.linalg import inverse
from factorqp_jax.model import FactorModel
from factorqp_jax.solver.batching import broadcast_map

_CONSTANT = 1e-3  # of the median volatility
_SET_ASIDE = 1e4  # times the largest variance
_FLOOR = 1e-4  # of the asset's variance


def estimate_pca(
    returns: Data,
    num_factors: int,
    *,
    shrink: bool = False,
    weights: Data = None,
    half_life: Data = None,
    periods_per_year: Data = 1.0,
) -> FactorModel:
    """The leading principal components of the sample covariance, and the rest of its diagonal.

    Each column of the loadings has a mean square of 1. With more assets than dates, no p × p
    matrix is formed. ``shrink`` pulls the first column toward its mean by the James-Stein rule of
    Goldberg, Papanicolaou and Shkolnik, which undoes the spread that sampling error adds to it.
    """
    try:
        count = operator.index(num_factors)
    except TypeError:
        raise TypeError(f"num_factors must be a static integer, but got {num_factors!r}") from None
    return _estimate(returns, None, count, shrink, weights, half_life, periods_per_year)


def estimate_regression(
    returns: Data,
    factor_returns: Data,
    *,
    weights: Data = None,
    half_life: Data = None,
    periods_per_year: Data = 1.0,
) -> FactorModel:
    """Regresses each asset on ``factor_returns``, of shape ``(..., dates, q)``, and a constant.

    V is the factors' sample covariance, and d the residual variance, corrected for the q + 1
    fitted numbers. A date on which a factor is missing is left out.
    """
    if is_pandas(factor_returns) and factor_returns.ndim == 1:
        factor_returns = factor_returns.to_frame()
    if np.ndim(factor_returns) < 2:
        raise ValueError(
            f"factor_returns has shape {np.shape(factor_returns)}, but expected (..., dates, q)"
        )
    count = np.shape(factor_returns)[-1]
    return _estimate(returns, factor_returns, count, False, weights, half_life, periods_per_year)


def chronological(returns: Any) -> Any:
    """A DataFrame with dates as its index, oldest first. Anything else is returned as it is."""
    dated = is_pandas(returns) and hasattr(returns.index, "year")
    return returns.sort_index() if dated else returns


def _estimate(
    returns: Data,
    factors: Data,
    count: int,
    shrink: bool,
    weights: Data,
    half_life: Data,
    scale: Data,
) -> FactorModel:
    aligner = Aligner()
    axes = {
        "returns": ("date", "asset"),
        "factor_returns": ("date", "factor"),
        "weights": ("date",),
        "half_life": (),
        "periods_per_year": (),
    }
    if is_pandas(weights) and not is_pandas(returns):
        weights = chronological(weights)
    given = zip(axes, (chronological(returns), factors, weights, half_life, scale), strict=True)
    arrays = {
        n: aligner.align(n, *convert(n, v, axes[n]))
        for n, v in given
        if v is not None or n == "returns"
    }
    shape = np.shape(arrays["returns"])
    if len(shape) < 2 or not shape[-1]:
        raise ValueError(f"returns has shape {shape}, but expected (..., dates, p)")
    most = shape[-2] - 2 if factors is not None else min(shape[-2] - 2, shape[-1])
    if not 0 <= count <= most:
        limit = f"at most {most} factors" if most >= 0 else "no estimate"
        raise ValueError(
            f"{count} factors were asked for, but {shape[-2]} dates of {shape[-1]} assets allow "
            f"{limit}"
        )
    sizes = {"date": shape[-2], "asset": shape[-1], "factor": count}
    batches = {name: check_shape(name, arrays[name], axes[name], sizes) for name in sorted(arrays)}
    broadcast_batches(batches)
    for name in ("weights", "half_life", "periods_per_year"):
        if name in arrays and not is_traced(arrays[name]):
            value = np.asarray(arrays[name])
            if not np.all(value >= 0 if name == "weights" else value > 0):
                raise ValueError(f"{name} must be positive, but has the value {value.min()}")

    ranks = tuple(map(len, batches.values()))
    loadings, cov, specific, usable = _compiled(count, shrink, ranks, arrays)
    assets = aligner.order.get("asset")
    if not is_traced(usable):
        _report(np.asarray(usable), np.asarray(arrays["returns"]), assets or range(shape[-1]))
    model = object.__new__(FactorModel)._with(
        loadings=loadings,
        specific_var=specific,
        **{
            "factor_var": None,
            "factor_cov": None,
            "factor_var" if factors is None else "factor_cov": cov,
        },
    )
    names = (
        tuple(f"PC{k + 1}" for k in range(count))
        if assets and factors is None
        else aligner.order.get("factor")
    )
    return model._labelled(asset=assets, factor=names)


def _report(usable: np.ndarray, returns: np.ndarray, assets: Any) -> None:
    def named(mask: np.ndarray) -> str:
        return listing(assets[i] for i in np.flatnonzero(mask.reshape(-1, len(assets)).any(axis=0)))

    # In a batch, a bad scenario must not stop the others: its model is NaN, so INVALID_INPUT.
    if usable.ndim == 1 and np.isinf(returns).any():
        raise ValueError(
            f"returns is infinite for the assets {named(np.isinf(returns))}. Use NaN for a gap"
        )
    if usable.ndim == 1 and not usable.any():
        raise ValueError(
            "Every asset in returns is constant or has too few dates for so many factors"
        )
    if not usable.all():
        message = (
            f"The assets {named(~usable)} are constant or have too few dates, so they were "
            "set aside with a very large specific variance"
        )
        warnings.warn(message, stacklevel=4)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _compiled(count: int, shrink: bool, ranks: tuple[int, ...], arrays: dict[str, Any]) -> Any:
    dtype = common_dtype(arrays)
    arrays = jax.tree.map(lambda a: jnp.asarray(a).astype(dtype), arrays)
    return broadcast_map(lambda given: _one(count, shrink, **given), ranks, arrays)


class _Sample(NamedTuple):
    """Columns of observations. ``weights`` has their shape, is zero in gaps, and sums to 1."""

    deviations: Array
    weights: Array
    mean: Array
    dates: Array  # the effective number

    @property
    def correction(self) -> Array:
        """Bessel's."""
        return divide(self.dates, jnp.maximum(self.dates - 1, 0))

    @property
    def variance(self) -> Array:
        return jnp.sum(self.weights * self.deviations**2, axis=0) * self.correction


def _sample(values: Array, weights: Array) -> _Sample:
    seen = jnp.isfinite(values) & (weights[:, None] > 0)
    values, share = jnp.where(seen, values, 0), jnp.where(seen, weights[:, None], 0)
    share = divide(share, jnp.sum(share, axis=0, keepdims=True))
    mean = jnp.sum(share * values, axis=0)
    return _Sample(
        jnp.where(seen, values - mean[None], 0), share, mean, divide(1, jnp.sum(share**2, axis=0))
    )


def _one(
    count: int,
    shrink: bool,
    returns: Array,
    periods_per_year: Array,
    factor_returns: Array | None = None,
    weights: Array | None = None,
    half_life: Array | None = None,
) -> tuple[Array, Array, Array, Array]:
    eps = jnp.finfo(returns.dtype).eps
    weights = jnp.ones(len(returns), returns.dtype) if weights is None else weights
    valid = ~jnp.any(jnp.isinf(returns)) & jnp.all(jnp.isfinite(weights) & (weights >= 0))
    if half_life is not None:
        weights *= jnp.exp2(-jnp.arange(len(returns), dtype=returns.dtype)[::-1] / half_life)
        valid &= half_life > 0
    if factor_returns is not None:
        weights = jnp.where(jnp.any(jnp.isnan(factor_returns), axis=1), 0, weights)
        valid &= ~jnp.any(jnp.isinf(factor_returns))
    weights /= jnp.sum(weights)
    dates = 1 / jnp.sum(weights**2)

    assets = _sample(returns, weights)
    variance = lax.stop_gradient(assets.variance)
    usable = (assets.dates > count + 1.999) & (variance > (16 * eps * assets.mean) ** 2)
    usable &= variance > _CONSTANT**2 * jnp.nanmedian(jnp.where(usable, variance, jnp.nan))
    assets = assets._replace(deviations=jnp.where(usable[None], assets.deviations, 0))

    factors = _sample(
        _components(assets, usable, weights, count) if factor_returns is None else factor_returns,
        weights,
    )
    loadings, residual = _regress(assets, factors.deviations)
    specific = residual * divide(assets.dates, jnp.where(usable, assets.dates - 1 - count, 0))
    members = jnp.sum(usable).astype(returns.dtype)
    average = jnp.sum(loadings, axis=0, keepdims=True) / members
    if factor_returns is None:
        cov = factors.variance
        if shrink and count:
            # Sampling error adds about d/(dates - 1) to the variance of each entry of √V₁ B₁.
            spread = jnp.where(usable, loadings[:, 0] - average[0, 0], 0)
            noise = divide(jnp.sum(specific) / (dates - 1), cov[0] * jnp.sum(spread**2))
            loadings = loadings.at[:, 0].add(-jnp.minimum(noise, 1) * spread)
        # Principal components keep the whole of the sample variance and add none.
        specific *= (dates - 1 - count) / (dates - 1)
    else:
        cov = matmul(factors.deviations.T * weights[None], factors.deviations) * dates / (dates - 1)

    specific = jnp.where(
        usable,
        jnp.maximum(specific, _FLOOR * assets.variance),
        _SET_ASIDE * jnp.max(assets.variance),
    )
    specific = jnp.where(valid & (members > 0), specific, jnp.nan)
    return (
        jnp.where(usable[:, None], loadings, average),
        cov * periods_per_year,
        specific * periods_per_year,
        usable,
    )


def _components(assets: _Sample, usable: Array, weights: Array, count: int) -> Array:
    """The returns of the leading principal components, with gaps taken as each asset's mean."""
    scaled = assets.deviations * root(weights)[:, None]
    if scaled.shape[0] < scaled.shape[1]:
        vectors = matmul(scaled.T, leading(matmul(scaled, scaled.T), count)[1])
        vectors = divide(vectors, root(jnp.sum(vectors**2, axis=0, keepdims=True)))
    else:
        vectors = leading(matmul(scaled.T, scaled), count)[1]
    vectors = jnp.where(jnp.sum(vectors, axis=0, keepdims=True) < 0, -vectors, vectors)
    # Without this, a factor would look quiet on the dates when many of its assets are missing.
    present = matmul((assets.weights > 0).astype(scaled.dtype), vectors**2)
    return (
        matmul(assets.deviations, vectors)
        / jnp.maximum(present, 0.1)
        / jnp.sqrt(jnp.sum(usable).astype(scaled.dtype))
    )


def _regress(assets: _Sample, factors: Array) -> tuple[Array, Array]:
    """Each asset's coefficients and mean squared residual, over its own dates."""
    (dates, q), share = factors.shape, assets.weights
    if not q:
        return jnp.zeros((share.shape[1], 0), share.dtype), jnp.sum(
            share * assets.deviations**2, axis=0
        )
    means = matmul(share.T, factors)
    moments = matmul(
        share.T, (factors[:, :, None] * factors[:, None, :]).reshape(dates, q * q)
    ).reshape(-1, q, q)

    def solve(moment: Array, mean: Array, cross: Array) -> Array:
        # A factor that depends on earlier ones is left out.
        drop = 64 * jnp.finfo(moment.dtype).eps * lax.stop_gradient(jnp.diagonal(moment))
        return matmul(inverse(moment - jnp.outer(mean, mean), jnp.zeros_like(mean), drop), cross)

    loadings = jax.vmap(solve)(moments, means, matmul((share * assets.deviations).T, factors))
    fitted = matmul(factors, loadings.T) - jnp.sum(loadings * means, axis=1)[None]
    return loadings, jnp.sum(share * (assets.deviations - fitted) ** 2, axis=0)
