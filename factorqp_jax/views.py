"""Expected returns from a market's weights and from views, without forming Q."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from factorqp_jax.model import (
    FactorModel,
    aligner_for,
    cov_times,
    factor_covariance,
    require_model,
    sizes_of,
)
from factorqp_jax.support.arrays import cast, is_traced, matmul
from factorqp_jax.support.broadcasting import broadcast_batches, broadcast_map
from factorqp_jax.support.conversion import Data, check_shape, convert
from factorqp_jax.support.frames import labelled
from factorqp_jax.support.linalg import inverse
from factorqp_jax.support.records import Spec, batches_of

_ARRAYS = {
    "weights": Spec(("asset",), unnamed=0.0),
    "risk_aversion": Spec(),
    "prior": Spec(("asset",)),
    "views": Spec(("view", "asset"), unnamed=0.0),
    "view_returns": Spec(("view",)),
    "view_var": Spec(("view",), stretch=True),
    "tau": Spec(),
}


def implied_returns(model: FactorModel, weights: Data, risk_aversion: Data) -> Data:
    """γQw: the expected returns for which ``weights`` are the best, without limits.

    >>> model = FactorModel([[1.0], [2.0]], factor_var=[0.25], specific_var=[1.0, 1.0])
    >>> implied_returns(model, [0.5, 0.5], 2.0).tolist()
    [1.75, 2.5]
    """
    return _apply(_implied, model, {"weights": weights, "risk_aversion": risk_aversion})


def black_litterman(
    model: FactorModel,
    prior: Data,
    views: Data,
    view_returns: Data,
    *,
    view_var: Data = None,
    tau: Data = 0.05,
) -> Data:
    """Black and Litterman's posterior means: prior + τQPᵀ(τPQPᵀ + Ω)⁻¹(view_returns - P·prior).

    Args:
        prior: expected returns without the views, ``(..., p)``, as from ``implied_returns``.
        views: P, ``(..., k, p)``, a portfolio for each view. Assets that it does not name are zero.
        view_returns: what each of those is expected to return, ``(..., k)``.
        view_var: the diagonal of Ω, the variance of each view's error. By default it is that of
            τPQPᵀ. Zero makes a view certain; the result is NaN if such views contradict each other.
        tau: τ, the prior's variance as a share of Q.
    """
    given = {"prior": prior, "views": views, "view_returns": view_returns, "tau": tau}
    return _apply(_posterior, model, given if view_var is None else given | {"view_var": view_var})


def _times(model: FactorModel, x: Array) -> Array:
    """Q x."""
    factors = cov_times(factor_covariance(model), matmul(x, model.loadings))
    return matmul(model.loadings, factors) + model.specific_var * x


def _implied(model: FactorModel, weights: Array, risk_aversion: Array) -> Array:
    return risk_aversion * _times(model, weights)


def _posterior(
    model: FactorModel,
    prior: Array,
    views: Array,
    view_returns: Array,
    tau: Array,
    view_var: Array | None = None,
) -> Array:
    if not len(views):
        return prior
    pull = tau * jax.vmap(functools.partial(_times, model))(views)  # τPQ
    among = matmul(pull, views.T)
    errors = jnp.broadcast_to(jnp.diagonal(among) if view_var is None else view_var, len(views))
    system, surprise = among + jnp.diag(errors), view_returns - matmul(views, prior)
    # A certain view that follows from others is left out, and must then agree with them.
    eps, sizes = jnp.finfo(prior.dtype).eps, jax.lax.stop_gradient(jnp.diagonal(system))
    shift = matmul(inverse(system, jnp.zeros_like(sizes), 64 * eps * sizes), surprise)
    gross = matmul(jnp.abs(system), jnp.abs(shift)) + jnp.abs(view_returns) + jnp.abs(surprise)
    agrees = jnp.abs(matmul(system, shift) - surprise) <= eps**0.5 * gross
    return jnp.where(
        jnp.all(agrees & (errors >= 0)) & (tau > 0), prior + matmul(shift, pull), jnp.nan
    )


def _apply(function: Any, model: FactorModel, given: dict[str, Data]) -> Data:
    require_model(model)
    aligner, arrays = aligner_for(model), {}
    for name, value in given.items():
        spec = _ARRAYS[name]
        arrays[name] = aligner.align(name, *convert(name, value, spec.kinds), spec.unnamed)
    if "views" in arrays and np.ndim(arrays["views"]) < 2:
        raise ValueError(
            f"views has shape {np.shape(arrays['views'])}, but expected (..., k, p). A single view "
            "has shape (1, p)"
        )
    for name in arrays.keys() & {"tau", "view_var"}:
        value = arrays[name]
        if not is_traced(value) and not np.all(value > 0 if name == "tau" else value >= 0):
            raise ValueError(
                f"{name} must be positive, but has the value {np.min(np.asarray(value))}"
            )
    found = _compiled(function, model.unlabelled(), arrays)
    return labelled(found, "expected_return", ("asset",), aligner.order)


@functools.partial(jax.jit, static_argnums=0)
def _compiled(function: Any, model: FactorModel, arrays: dict[str, Any]) -> Array:
    sizes = sizes_of(model) | {"view": arrays["views"].shape[-2] if "views" in arrays else 0}
    batches = batches_of(model, sizes)
    for name, value in sorted(arrays.items()):
        batches[name] = check_shape(name, value, _ARRAYS[name].kinds, sizes, _ARRAYS[name].stretch)
    broadcast_batches(batches)
    ranks = [len(batch) for batch in batches.values()]
    return broadcast_map(lambda m, a: function(m, **a), ranks, *cast((model, arrays)))
