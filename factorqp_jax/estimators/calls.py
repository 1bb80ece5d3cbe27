"""The public estimators: their arguments, checked and aligned, and the model that they return."""

import functools
import operator
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from factorqp_jax.estimators import panel
from factorqp_jax.inputs import setting, timeline
from factorqp_jax.inputs.conversion import Data, check_shape, convert, warn
from factorqp_jax.inputs.labels import Aligner, Labels, is_pandas, listing
from factorqp_jax.inputs.records import assembled, relabelled
from factorqp_jax.model import FactorModel
from factorqp_jax.support.arrays import cast, is_traced
from factorqp_jax.support.broadcasting import broadcast_batches, broadcast_map

_AXES = {
    "returns": ("date", "asset"),
    "factor_returns": ("date", "factor"),
    "weights": ("date",),
    "half_life": (),
    "periods_per_year": (),
    "riskless": ("asset",),
}


def estimate_pca(
    returns: Data,
    num_factors: int,
    *,
    shrink: bool = False,
    weights: Data = None,
    half_life: Data = None,
    periods_per_year: Data = 1.0,
    riskless: Data = None,
) -> FactorModel:
    """The leading principal components of the sample covariance, and the rest of its diagonal.

    Each column of the loadings has a mean square of 1. With more assets than dates, no p × p
    matrix is formed. ``shrink`` pulls the first column toward its mean by the James-Stein rule of
    Goldberg, Papanicolaou and Shkolnik, which undoes the spread that sampling error adds to it.

    >>> returns = np.random.default_rng(0).normal(0, 0.01, (60, 8))
    >>> estimate_pca(returns, 2, periods_per_year=252).loadings.shape
    (8, 2)
    """
    try:
        count = operator.index(num_factors)
    except TypeError:
        raise TypeError(f"num_factors must be a static integer, but got {num_factors!r}") from None
    return _estimate(
        count,
        shrink,
        returns,
        riskless,
        weights=weights,
        half_life=half_life,
        periods_per_year=periods_per_year,
    )


def estimate_regression(
    returns: Data,
    factor_returns: Data,
    *,
    weights: Data = None,
    half_life: Data = None,
    periods_per_year: Data = 1.0,
    riskless: Data = None,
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
    return _estimate(
        np.shape(factor_returns)[-1],
        False,
        returns,
        riskless,
        factor_returns=factor_returns,
        weights=weights,
        half_life=half_life,
        periods_per_year=periods_per_year,
    )


def _as_mask(riskless: Data, assets: Any) -> Data:
    """A list of assets as a mask. A mask is returned as it is."""
    if is_pandas(riskless) or isinstance(riskless, Mapping) or is_traced(riskless):
        return riskless
    if isinstance(riskless, str | int) or np.asarray(list(riskless)).dtype != bool:
        names = [riskless] if isinstance(riskless, str | int) else list(riskless)
        if unknown := [name for name in names if name not in assets]:
            raise ValueError(f"riskless names {listing(unknown)}, which returns does not have")
        return np.array([asset in names for asset in assets])
    return riskless


def _estimate(
    count: int, shrink: bool, returns: Data, riskless: Data, **others: Data
) -> FactorModel:
    aligner, factors = Aligner(), others.get("factor_returns")
    if not is_pandas(returns):
        others["weights"] = timeline.oldest_first(others["weights"])[0]
    returns, moved = timeline.oldest_first(returns)
    given = {"returns": returns} | {n: v for n, v in others.items() if v is not None}
    arrays = {n: aligner.align(n, *convert(n, v, _AXES[n])) for n, v in given.items()}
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
    assets = aligner.order.get("asset")
    if riskless is not None:
        known = assets or setting.current().assets
        known = known if known and len(known) == shape[-1] else None
        mask, axes = convert("riskless", _as_mask(riskless, known or range(shape[-1])), ("asset",))
        among = Aligner({"asset": known} if known else {}, {"asset": shape[-1]})
        arrays["riskless"] = among.align("riskless", mask, axes, 0.0) != 0
    sizes = {"date": shape[-2], "asset": shape[-1], "factor": count}
    batches = {name: check_shape(name, arrays[name], _AXES[name], sizes) for name in sorted(arrays)}
    broadcast_batches(batches)
    for name in sorted(given.keys() & {"weights", "factor_returns"}):
        if moved is not None and not (is_pandas(given[name]) or isinstance(given[name], Mapping)):
            arrays[name] = jnp.take(arrays[name], moved, -len(_AXES[name]))  # row for row
    require_positive(arrays)

    patience = timeline.stale_after(returns.index if is_pandas(returns) else None)
    model, stopped = _compiled(count, shrink, patience, tuple(map(len, batches.values())), arrays)
    if not is_traced(model.investable):
        ended = np.asarray(stopped)
        usable = (np.asarray(model.investable) != 0) | ended
        names = assets or range(shape[-1])
        report(usable, ended, arrays["returns"], names, "Declare cash as riskless")
    return _labelled(model, assets, aligner.order.get("factor"))


def require_positive(arrays: dict[str, Any]) -> None:
    for name in ("weights", "half_life", "periods_per_year"):
        if name in arrays and not is_traced(arrays[name]):
            value = np.asarray(arrays[name])
            if not np.all(value >= 0 if name == "weights" else value > 0):
                raise ValueError(f"{name} must be positive, but has the value {value.min()}")


def _labelled(model: FactorModel, assets: Labels | None, factors: Labels | None) -> FactorModel:
    if assets and model.factor_cov is None:
        factors = tuple(f"PC{k + 1}" for k in range(model.num_factors))
    return relabelled(model, {"asset": assets, "factor": factors})


def report(usable: np.ndarray, stopped: np.ndarray, returns: Array, assets: Any, cash: str) -> None:
    """Names the assets that were set aside. ``cash`` says what to do about cash."""

    def named(mask: np.ndarray) -> str:
        return listing(assets[i] for i in np.flatnonzero(mask.reshape(-1, len(assets)).any(axis=0)))

    # In a batch, a bad scenario must not stop the others: its model is NaN, so INVALID_INPUT.
    if usable.ndim == 1 and not is_traced(returns) and (endless := np.isinf(returns)).any():
        raise ValueError(f"returns is infinite for the assets {named(endless)}. Use NaN for a gap")
    if usable.ndim == 1 and not usable.any():
        raise ValueError(
            "Every asset in returns is constant or has too few dates for so many factors"
        )
    if stopped.any():
        warn(
            f"The assets {named(stopped)} have no recent returns, so they were taken to have "
            "stopped trading, and set aside: they are not investable"
        )
    if not usable.all():
        warn(
            f"The assets {named(~usable)} are constant or have too few dates, so they were set "
            f"aside: they get a cautious risk, and are not investable. {cash}"
        )


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _compiled(
    count: int, shrink: bool, patience: int, ranks: tuple[int, ...], arrays: dict[str, Any]
) -> Any:
    return broadcast_map(lambda given: _one(count, shrink, patience, **given), ranks, cast(arrays))


def as_model(found: panel.Estimate) -> FactorModel:
    return assembled(
        FactorModel,
        loadings=found.loadings,
        specific_var=found.specific,
        investable=found.usable.astype(found.specific.dtype),
        **{"factor_var" if found.cov.ndim == 1 else "factor_cov": found.cov},
    )


def date_weights(
    returns: Array, weights: Array | None, half_life: Array | None
) -> tuple[Array, Array]:
    """Each date's weight, and whether the arguments are valid."""
    weights = jnp.ones(len(returns), returns.dtype) if weights is None else weights
    valid = jnp.all(jnp.isfinite(weights) & (weights >= 0))
    if half_life is not None:
        weights *= jnp.exp2(-jnp.arange(len(returns), dtype=returns.dtype)[::-1] / half_life)
        valid &= half_life > 0
    return weights, valid


def _one(
    count: int,
    shrink: bool,
    patience: int,
    returns: Array,
    periods_per_year: Array | float = 1.0,
    factor_returns: Array | None = None,
    weights: Array | None = None,
    half_life: Array | None = None,
    riskless: Array | None = None,
) -> tuple[FactorModel, Array]:
    """The model, and which assets it has set aside only because they stopped trading."""
    weights, valid = date_weights(returns, weights, half_life)
    mask = None if riskless is None else riskless != 0
    if factor_returns is None:
        found = panel.pca(returns, weights / jnp.sum(weights), count, shrink, mask)
    else:
        weights = jnp.where(jnp.any(jnp.isnan(factor_returns), axis=1), 0, weights)
        valid &= ~jnp.any(jnp.isinf(factor_returns))
        found = panel.regression(returns, weights / jnp.sum(weights), factor_returns, mask)
    loadings, cov, specific, usable = found
    dates = jnp.arange(len(returns), dtype=jnp.int32)
    stopped = usable & timeline.has_stopped_within(jax.lax.stop_gradient(returns), dates, patience)
    usable &= ~stopped
    if mask is not None:
        loadings, specific = jnp.where(mask[:, None], 0, loadings), jnp.where(mask, 0, specific)
        usable |= mask
    specific = jnp.where(valid, specific * periods_per_year, jnp.nan)
    return as_model(panel.Estimate(loadings, cov * periods_per_year, specific, usable)), stopped
