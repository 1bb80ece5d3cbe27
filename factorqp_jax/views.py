"""Expected returns from a market's weights and from views, without forming Q."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from factorqp_jax.inputs.arguments import Spec, batches_of
from factorqp_jax.inputs.conversion import Data, check_shape, convert, warn
from factorqp_jax.inputs.frames import labelled
from factorqp_jax.inputs.labels import Aligner, is_pandas, listing
from factorqp_jax.model import (
    FactorModel,
    aligner_for,
    cov_times,
    factor_covariance,
    require_model,
    sizes_of,
)
from factorqp_jax.support.arrays import cast, finite, is_traced, matmul
from factorqp_jax.support.broadcasting import broadcast_batches, broadcast_map
from factorqp_jax.support.linalg import inverse
from factorqp_jax.support.thresholds import ROUNDING

_ARRAYS = {
    "weights": Spec(("asset",), unnamed=0.0),
    "risk_aversion": Spec(),
    "prior": Spec(("asset",)),
    "views": Spec(("view", "asset"), unnamed=0.0),
    "view_returns": Spec(("view",)),
    "view_var": Spec(("view",), stretch=True),
    "view_cov": Spec(("view", "view")),
    "tau": Spec(),
    "blank": Spec(("view",)),  # marks the views whose return was left out of a table
}
_MOST_LEVERAGE = 2.01  # Long positions that add up to more than this are seldom weights.


def implied_returns(model: FactorModel, weights: Data, risk_aversion: Data) -> Data:
    """γQw: the expected returns for which ``weights`` are the best, without limits.

    >>> model = FactorModel([[1.0], [2.0]], factor_var=[0.25], specific_var=[1.0, 1.0])
    >>> implied_returns(model, [0.5, 0.5], 2.0).tolist()
    [1.75, 2.5]
    """
    aligner, arrays = _aligned(model, {"weights": weights, "risk_aversion": risk_aversion})
    if is_pandas(weights):
        arrays["weights"] = _filled(arrays["weights"], 0)
    if not is_traced(arrays["weights"]):
        sizes = np.atleast_1d(arrays["weights"])
        if (sizes >= 0).all() and (total := sizes.sum(-1).max(initial=0)) > _MOST_LEVERAGE:
            warn(
                f"weights add up to {total:,.6g}, and the implied returns grow with that sum. If "
                "they are market values or percent, divide them by their sum"
            )
    found = _compiled(_implied, model.unlabelled(), arrays)
    return labelled(found, "expected_return", ("asset",), aligner.order)


def black_litterman(
    model: FactorModel,
    prior: Data,
    views: Data,
    view_returns: Data,
    *,
    view_var: Data = None,
    view_cov: Data = None,
    tau: Data = 0.05,
) -> Data:
    """Black and Litterman's posterior means: prior + τQPᵀ(τPQPᵀ + Ω)⁻¹(view_returns - P·prior).

    Args:
        prior: expected returns without the views, ``(..., p)``, as from ``implied_returns``.
        views: P, ``(..., k, p)``, a portfolio for each view. Assets that it does not name, and
            blanks, are zero. No view moves the return of a riskless portfolio.
        view_returns: what each of those is expected to return, ``(..., k)``. A view that is blank
            in a Series or table is left out.
        view_var: the diagonal of Ω, the variance of each view's error. By default, and for a
            blank, it is that of τPQPᵀ. Infinity leaves a view out. Zero makes it certain; the
            result is NaN if such views contradict each other.
        view_cov: all of Ω, ``(..., k, k)``, in place of ``view_var``.
        tau: τ, the prior's variance as a share of Q.
    """
    if view_var is not None and view_cov is not None:
        raise TypeError("Give view_var or view_cov, not both")
    given = {"prior": prior, "views": views, "view_returns": view_returns, "tau": tau}
    aligner, arrays = _aligned(model, given)
    if np.ndim(arrays["views"]) < 2:
        raise ValueError(
            f"views has shape {np.shape(arrays['views'])}, but expected (..., k, p). A single view "
            "has shape (1, p)"
        )
    if view_cov is None and view_var is not None and _stands_for_omega(view_var, model, arrays):
        view_var, view_cov = None, view_var
    for name, value in {"view_var": view_var, "view_cov": view_cov}.items():
        if value is not None:
            arrays[name] = aligner.align(name, *convert(name, value, _ARRAYS[name].kinds))
    if is_pandas(view_returns) or isinstance(view_returns, Mapping):
        arrays["blank"] = jnp.isnan(arrays["view_returns"])
    _require_variances(arrays)
    found, idle = _compiled(_posterior, model.unlabelled(), arrays)
    if not is_traced((found, idle, arrays)):
        _warn_of_the_views(np.asarray(found), np.asarray(idle), arrays, aligner.order.get("view"))
    return labelled(found, "expected_return", ("asset",), aligner.order)


def _filled(values: Array, blank: Array | float) -> Array:
    return jnp.where(jnp.isnan(values), blank, values)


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
    view_cov: Array | None = None,
    blank: Array | None = None,
) -> tuple[Array, Array]:
    """The means, and which views were left out because they are blank or about a sure return."""
    if not len(views):
        return prior, jnp.zeros(0, bool)
    views, eps = _filled(views, 0), jnp.finfo(prior.dtype).eps
    pull = tau * jax.vmap(functools.partial(_times, model))(views)  # τPQ
    among = matmul(pull, views.T)
    if view_cov is None:
        view_cov = jnp.diag(jnp.broadcast_to(jnp.nan if view_var is None else view_var, len(views)))
    omega = _filled(view_cov, jnp.diag(jnp.diagonal(among)))
    errors = jnp.diagonal(omega)

    # A perfect hedge has only the variance that rounding leaves of its two sides.
    sides = jax.vmap(functools.partial(_gross_variance, model))(views)
    idle = jnp.abs(jnp.diagonal(among) + errors) <= (64 * eps) ** 2 * tau * sides
    idle |= False if blank is None else blank != 0
    used = ~idle & (errors != jnp.inf)
    system = jnp.where(jnp.outer(used, used), among + omega, jnp.eye(len(views), dtype=prior.dtype))
    view_returns = jnp.where(used, view_returns, 0)
    surprise = jnp.where(used, view_returns - matmul(views, finite(prior)), 0)

    # A certain view that follows from others is left out, and must then agree with them.
    sizes = jax.lax.stop_gradient(jnp.diagonal(system))
    shift = matmul(inverse(system, jnp.zeros_like(sizes), 64 * eps * sizes), surprise)
    gross = matmul(jnp.abs(system), jnp.abs(shift)) + jnp.abs(view_returns) + jnp.abs(surprise)
    agrees = jnp.abs(matmul(system, shift) - surprise) <= eps**0.5 * gross
    has_prior = jnp.all((views == 0) | jnp.isfinite(prior)[None], axis=1)
    valid = jnp.all(~used | (agrees & has_prior & (errors >= 0))) & (tau > 0)
    return jnp.where(valid, prior + matmul(shift, pull), jnp.nan), idle


def _gross_variance(model: FactorModel, x: Array) -> Array:
    """The factors' variance in x if no exposure offset another."""
    exposures = matmul(jnp.abs(x), jnp.abs(model.loadings))
    return matmul(exposures, cov_times(jnp.abs(factor_covariance(model)), exposures))


def _is_covariance(matrices: np.ndarray) -> bool:
    """Whether each is symmetric and semidefinite, but for blanks and infinite variances."""
    variances = np.diagonal(matrices, axis1=-2, axis2=-1)
    known = np.isfinite(variances)
    if np.any(variances < 0):
        return False
    scale = np.sqrt(np.where(known & (variances > 0), variances, 1))
    both = known[..., :, None] & known[..., None, :] & ~np.isnan(matrices)
    scaled = np.where(both, matrices, 0) / scale[..., :, None] / scale[..., None, :]
    return (
        bool(np.isfinite(scaled).all())
        and np.abs(scaled - np.swapaxes(scaled, -1, -2)).max(initial=0) <= ROUNDING
        and np.linalg.eigvalsh(scaled).min(initial=0) >= -ROUNDING
    )


def _stands_for_omega(view_var: Data, model: FactorModel, arrays: dict[str, Any]) -> bool:
    """Whether a k × k ``view_var`` is the matrix Ω, and not k scenarios of its diagonal."""
    values, axes = convert("view_var", view_var, ("view",))
    k = arrays["views"].shape[-2]
    if k < 2 or np.shape(values)[-2:] != (k, k):
        return False
    if axes and set(axes[0][-1]) == set(axes[1][-1]) != set(range(k)):
        return True
    if is_traced(values):
        others = broadcast_batches(_batches(model, arrays))
        in_doubt = others[-1:] != (k,)
    else:
        values = np.asarray(values, float)
        is_covariance = _is_covariance(values)
        # In a batch, an entry that is zero would make a view certain, and none can be negative.
        if is_covariance and not np.all(values[..., ~np.eye(k, dtype=bool)] > 0):
            return True
        in_doubt = is_covariance and bool(np.any(values != values[..., :1, :1]))
    if in_doubt:
        warn(
            f"view_var has shape {values.shape}, so it makes {k} scenarios with a variance for "
            "each view. If it is the matrix Ω, pass it as view_cov"
        )
    return False


def _require_variances(arrays: dict[str, Any]) -> None:
    known = {name: np.asarray(value) for name, value in arrays.items() if not is_traced(value)}
    if "tau" in known and not np.all(known["tau"] > 0):
        raise ValueError(f"tau must be positive, but has the value {np.min(known['tau'])}")
    if "view_var" in known and np.any(known["view_var"] < 0):
        least = np.nanmin(known["view_var"])
        raise ValueError(f"view_var must be positive, but has the value {least}")
    if "view_cov" in known:
        sizes = {"view": arrays["views"].shape[-2]}
        check_shape("view_cov", known["view_cov"], ("view", "view"), sizes)
        if not _is_covariance(known["view_cov"].astype(float)):
            raise ValueError(
                "view_cov, the covariance Ω of the views' errors, must be symmetric and positive "
                "semidefinite"
            )


def _warn_of_the_views(
    found: np.ndarray, idle: np.ndarray, arrays: dict[str, Any], labels: Any
) -> None:
    if idle.any():
        places = np.unique(np.nonzero(idle)[-1]).tolist()
        warn(
            f"The views {listing(labels[i] if labels else i for i in places)} were left out: each "
            "is blank, or about a riskless portfolio, whose return is already sure"
        )
    if not np.isnan(found).all(axis=-1).any():
        return
    returns = np.where(np.asarray(arrays.get("blank", False)), 0, arrays["view_returns"])
    faults = {
        "view_returns has a NaN or infinite entry": not np.isfinite(returns).all(),
        "prior has a NaN or infinite entry": not np.isfinite(arrays["prior"]).all(),
        "views has an infinite entry": np.isinf(arrays["views"]).any(),
        "certain views contradict each other, or the model has a NaN. Give the views a variance": 1,
    }
    warn(f"The means with these views are NaN: {next(f for f in faults if faults[f])}")


def _aligned(model: FactorModel, given: dict[str, Data]) -> tuple[Aligner, dict[str, Any]]:
    require_model(model)
    aligner, arrays = aligner_for(model), {}
    for name, value in given.items():
        spec = _ARRAYS[name]
        arrays[name] = aligner.align(name, *convert(name, value, spec.kinds), spec.unnamed)
    return aligner, arrays


def _batches(model: FactorModel, arrays: dict[str, Any]) -> dict[str, tuple[int, ...]]:
    """Checks every shape, and gives each argument's batch shape."""
    sizes = sizes_of(model) | {"view": arrays["views"].shape[-2] if "views" in arrays else 0}
    batches = batches_of(model, sizes)
    for name, value in sorted(arrays.items()):
        batches[name] = check_shape(name, value, _ARRAYS[name].kinds, sizes, _ARRAYS[name].stretch)
    return batches


@functools.partial(jax.jit, static_argnums=0)
def _compiled(function: Any, model: FactorModel, arrays: dict[str, Any]) -> Any:
    batches = _batches(model, arrays)
    broadcast_batches(batches)
    ranks = [len(batch) for batch in batches.values()]
    return broadcast_map(lambda m, a: function(m, **a), ranks, *cast((model, arrays)))
