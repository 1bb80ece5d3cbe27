"""Scenarios that are random changes to one model."""

import functools
import statistics
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from factorqp_jax import draws
from factorqp_jax.inputs.conversion import Data, check_shape, convert
from factorqp_jax.inputs.labels import Aligner
from factorqp_jax.inputs.records import replaced
from factorqp_jax.model import FactorModel, factor_covariance, sizes_of
from factorqp_jax.scenarios.arguments import checked_size, single_model
from factorqp_jax.scenarios.generator import Generator, off_mesh
from factorqp_jax.support.arrays import is_traced


@off_mesh
def shocks(
    model: FactorModel, *, factor_vol: Data = 0.2, specific_vol: Data = 0.2, loadings: Data = 0.0
) -> Generator:
    """The model with each volatility multiplied by exp(size · N), and size · N added to loadings.

    Each N is an independent standard normal, and correlations between factors are kept. Without
    a shock to the loadings, all scenarios share them, which is faster. For specific
    volatilities, N takes one of 65,536 evenly spaced quantiles, so it is within ±4.3.
    ``factor_vol`` may have a size for each factor. Factors it does not name get no shock.
    Every size may be traced, so a scenario is differentiable in them.
    """
    model = single_model(model)
    dtype, q = model.loadings.dtype, model.num_factors
    factor_vol = _size("factor_vol", _by_factor(factor_vol, model), dtype)
    moves_loadings = is_traced(loadings) or bool(loadings)
    loadings_size = _size("loadings", loadings, dtype)
    specific_shock = _specific_shock(_size("specific_vol", specific_vol, np.float64), dtype)

    def draw(key: Array, _: Any) -> FactorModel:
        first, second, third = jax.random.split(key, 3)
        scale = jnp.exp(factor_vol * draws.normal(first, (q,), dtype)).astype(dtype)
        changes = {"specific_var": specific_shock(third, model.specific_var)}
        if model.factor_cov is None:
            changes["factor_var"] = factor_covariance(model) * scale**2
        else:
            changes["factor_cov"] = factor_covariance(model) * jnp.outer(scale, scale)
        if moves_loadings:
            noise = draws.normal(second, model.loadings.shape, dtype)
            changes["loadings"] = model.loadings + (loadings_size * noise).astype(dtype)
        return replaced(model, **changes)

    return Generator(draw)


@functools.cache
def _normal_quantiles() -> np.ndarray:
    return np.vectorize(statistics.NormalDist().inv_cdf)((np.arange(draws.SIZE) + 0.5) / draws.SIZE)


def _by_factor(factor_vol: Data, model: FactorModel) -> Any:
    """One size, or one for each factor in the model's order."""
    if isinstance(factor_vol, int | float | np.number):
        return factor_vol
    sizes, axes = convert("factor_vol", factor_vol, ("factor",))
    known = Aligner({"factor": model.factors or tuple(range(model.num_factors))})
    sizes = known.align("factor_vol", sizes, axes, 0.0)
    if check_shape("factor_vol", sizes, ("factor",), sizes_of(model), stretch=True):
        raise ValueError(f"factor_vol has shape {sizes.shape}, but expected one for each factor")
    return sizes


def _size(name: str, size: Any, dtype: Any) -> Any:
    """A checked size. Unless it is traced, it is a NumPy array of this type."""
    expected = "a size that is finite and not negative"
    size = checked_size(name, size, lambda s: (s >= 0) & (s < np.inf), expected)
    return size if is_traced(size) else np.asarray(size, dtype)


def _specific_shock(size: Any, dtype: Any) -> Callable[[Array, Array], Array]:
    """A function of a key and variances, which multiplies each variance by exp(2 · size · N)."""
    if not is_traced(size):
        # Looking up 16 random bits is several times faster than computing the exponential.
        multiples = jnp.asarray(np.exp(2 * size * _normal_quantiles()), dtype)
        return lambda key, variances: draws.multiples(key, multiples, variances)
    quantiles = jnp.asarray(_normal_quantiles(), dtype)

    def shocked(key: Array, variances: Array) -> Array:
        # The same bits pick N itself, so the scenario is the same, and has a derivative by size.
        normals = draws.multiples(key, quantiles, jnp.ones(variances.shape, dtype))
        return variances * jnp.exp(2 * size * normals).astype(dtype)

    return shocked
