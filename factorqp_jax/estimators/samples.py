"""Weighted moments of columns that may have gaps, and regression on each column's own dates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from factorqp_jax.support.arrays import divide, matmul
from factorqp_jax.support.linalg import inverse


class Sample(NamedTuple):
    """Columns of observations. ``weights`` has their shape, is zero in gaps, and sums to 1."""

    deviations: Array
    weights: Array
    mean: Array
    dates: Array  # the effective number

    @property
    def variance(self) -> Array:
        return jnp.sum(self.weights * self.deviations**2, axis=0) * bessel(self.dates)


def bessel(dates: Array) -> Array:
    return divide(dates, jnp.maximum(dates - 1, 0))


def sample(values: Array, weights: Array) -> Sample:
    seen = jnp.isfinite(values) & (weights[:, None] > 0)
    values, share = jnp.where(seen, values, 0), jnp.where(seen, weights[:, None], 0)
    share = divide(share, jnp.sum(share, axis=0, keepdims=True))
    mean = jnp.sum(share * values, axis=0)
    return Sample(
        jnp.where(seen, values - mean[None], 0), share, mean, divide(1, jnp.sum(share**2, axis=0))
    )


def normal_inverse(moment: Array, mean: Array) -> Array:
    """The inverse of the factors' covariance. One that depends on earlier ones is left out."""
    if not len(mean):
        return moment
    drop = 64 * jnp.finfo(moment.dtype).eps * lax.stop_gradient(jnp.diagonal(moment))
    return inverse(moment - jnp.outer(mean, mean), jnp.zeros_like(mean), drop)


def regress(assets: Sample, factors: Array) -> tuple[Array, Array]:
    """Each asset's coefficients and mean squared residual, over its own dates."""
    (dates, q), share = factors.shape, assets.weights
    means = matmul(share.T, factors)
    products = (factors[:, :, None] * factors[:, None, :]).reshape(dates, q * q)
    moments = matmul(share.T, products).reshape(len(means), q, q)
    cross = matmul((share * assets.deviations).T, factors)
    loadings = jnp.sum(jax.vmap(normal_inverse)(moments, means) * cross[:, None], axis=2)
    fitted = matmul(factors, loadings.T) - jnp.sum(loadings * means, axis=1)[None]
    return loadings, jnp.sum(share * (assets.deviations - fitted) ** 2, axis=0)
