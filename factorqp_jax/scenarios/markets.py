"""A simulated market, and returns that have a model's covariance."""

import jax
import jax.numpy as jnp
from jax import Array

from factorqp_jax import draws
from factorqp_jax.model import FactorModel, factor_covariance
from factorqp_jax.scenarios.arguments import require_dates, single_model
from factorqp_jax.support.arrays import matmul
from factorqp_jax.support.linalg import square_root
from factorqp_jax.support.machine import require_room


def simulated_market(key: Array, num_assets: int = 1000, num_factors: int = 10) -> FactorModel:
    """An equity market in annual units: betas of 1 ± 0.3 to a market of 16% volatility, weaker
    factors of 2 to 6%, and specific volatilities of 15 to 60%."""
    if num_assets < 1 or num_factors < 1:
        raise ValueError(
            f"Expected at least one asset and one factor, but got {num_assets} and {num_factors}"
        )
    require_room(
        "num_assets",
        f"{num_assets}, with {num_factors} factors",
        8 * num_assets * (num_factors + 1),
    )
    keys = jax.random.split(key, 3)
    loadings = jax.random.normal(keys[0], (num_assets, num_factors))
    vols = jax.random.uniform(keys[1], (num_factors,), minval=0.02, maxval=0.06)
    return FactorModel(
        loadings.at[:, 0].set(1 + 0.3 * loadings[:, 0]),
        factor_var=vols.at[0].set(0.16) ** 2,
        specific_var=jax.random.uniform(keys[2], (num_assets,), minval=0.15, maxval=0.6) ** 2,
    )


def simulate_returns(key: Array, model: FactorModel, num_dates: int) -> Array:
    """Normal returns with zero mean and the model's covariance, of shape ``(num_dates, p)``."""
    model = single_model(model)
    require_dates(model, num_dates)
    return returns_from(model, *standard_normals(key, model, num_dates))


def standard_normals(key: Array, model: FactorModel, num_dates: int) -> tuple[Array, Array]:
    """Independent draws for the factors, ``(num_dates, q)``, and the assets, ``(num_dates, p)``."""
    q = model.num_factors
    normals = draws.normal(key, (num_dates, q + model.num_assets), model.loadings.dtype)
    return normals[:, :q], normals[:, q:]


def returns_from(model: FactorModel, factors: Array, specific: Array) -> Array:
    """Turns uncorrelated draws of unit variance into returns with the model's covariance."""
    riskless = model.specific_var == 0  # The square root has no finite derivative there.
    vols = jnp.where(riskless, 0, jnp.sqrt(jnp.where(riskless, 1, model.specific_var)))
    returns = specific * vols[None]
    if not model.num_factors:
        return returns
    root, _, valid = square_root(factor_covariance(model), factors[0])
    factors = matmul(factors, root.T) if root.ndim == 2 else factors * root[None]
    return jnp.where(valid, returns + matmul(factors, model.loadings.T), jnp.nan)
