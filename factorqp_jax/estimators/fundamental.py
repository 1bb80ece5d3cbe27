"""The fundamental model, whose loadings are given and whose factors' returns are estimated."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from factorqp_jax.estimators import panel
from factorqp_jax.estimators.calls import as_model, date_weights, report, require_positive
from factorqp_jax.estimators.cross_section import CrossSection, regress_dates
from factorqp_jax.estimators.dated import History
from factorqp_jax.estimators.samples import Weights, bessel, columns_of, sample
from factorqp_jax.inputs import setting, timeline
from factorqp_jax.inputs.conversion import Data, warn
from factorqp_jax.inputs.labels import Aligner, is_pandas, listing
from factorqp_jax.inputs.records import relabelled
from factorqp_jax.model import FactorModel
from factorqp_jax.support.arrays import cast, divide, is_traced, matmul, root
from factorqp_jax.support.broadcasting import broadcast_batches, broadcast_map

_ENOUGH = 10  # No loadings are fitted, so two dates more than this serve for any number of factors.


class _Findings(NamedTuple):
    """What the user is told of."""

    stopped: Array  # By asset.
    unplaced: Array  # The assets that have no current exposures.
    skipped: Array  # The assets that lack exposures or a weight on a date when they have a return.
    thin: Array  # The dates that have returns, but too few.
    no_dates: Array  # Whether fewer than two dates are left.
    empty: Array  # The factors that have no member on some date.
    single: Array  # The factors that have one.


def estimate_fundamental(
    returns: Data,
    exposures: Data,
    *,
    current: Data = None,
    asset_weights: Data = None,
    weights: Data = None,
    half_life: Data = None,
    periods_per_year: Data = None,
) -> FactorModel:
    """Regresses each date's returns on the assets' exposures, across the assets.

    V is the sample covariance of those factor returns. d is the variance of each asset's residuals,
    which are scaled for the numbers fitted on each date. A date with no more assets than factors
    is left out, with a warning.

    Args:
        returns: ``(..., dates, p)``, with NaN for gaps.
        exposures: ``(..., dates, p, q)`` or ``(p, q)``. Row t must have been known before return t.
            A DataFrame has the factors as columns, and as its index the assets, or the dates and
            the assets. Exposures may be collinear. NaN leaves an asset out on that date.
        current: the model's loadings, ``(..., p, q)``; by default the last date's exposures.
        asset_weights: each asset's weight in the regressions, ``(p,)`` or ``(..., dates, p)``, such
            as the square root of its market value. They are equal by default.

    >>> returns = np.random.default_rng(0).normal(0, 0.01, (60, 8))
    >>> market_and_industries = np.c_[np.ones(8), np.repeat(np.eye(2), 4, axis=0)]
    >>> estimate_fundamental(returns, market_and_industries).factor_cov.shape
    (3, 3)
    """
    history = History(returns, _aligner(returns))
    if np.ndim(exposures) < 2:
        raise ValueError(
            f"exposures has shape {np.shape(exposures)}, but expected (..., dates, p, q) or (p, q)"
        )
    _require_numbers(exposures)
    sizes = history.sizes
    sizes["factor"] = np.shape(exposures)[-1]
    if sizes["asset"] <= sizes["factor"]:
        raise ValueError(
            f"exposures has {sizes['factor']} factors, but a regression across {sizes['asset']} "
            f"assets allows at most {sizes['asset'] - 1}"
        )
    arrays = {
        "returns": history.returns,
        "exposures": history.by_date("exposures", exposures, ("asset", "factor")),
    }
    if asset_weights is not None:
        arrays["asset_weights"] = history.by_date("asset_weights", asset_weights, ("asset",))
        if not is_traced(given := arrays["asset_weights"]) and np.any(np.asarray(given) < 0):
            raise ValueError(f"asset_weights must be positive, but has {np.nanmin(given)}")
    _require_same_dates(history, "exposures", exposures, 2)
    _require_same_dates(history, "asset_weights", asset_weights, 1)
    for name, value, kinds in (
        ("current", current, ("asset", "factor")),
        ("weights", weights, ("date",)),
        ("half_life", half_life, ()),
        ("periods_per_year", periods_per_year, ()),
    ):
        if value is not None:
            arrays[name] = history.fixed(name, value, kinds)
    require_positive(arrays)
    broadcast_batches(history.batches)
    ranks = tuple(len(history.batches[name]) for name in sorted(arrays))
    model, findings = _compiled(timeline.stale_after(history.index), ranks, arrays)
    if not is_traced(findings):
        _report(history, model, jax.tree.map(np.asarray, findings))
    return relabelled(model, {k: history.aligner.order.get(k) for k in ("asset", "factor")})


def _aligner(returns: Data) -> Aligner:
    """In a backtest or a resample, plain returns have the columns of its table."""
    assets, shape = setting.current().assets, np.shape(returns)
    if is_pandas(returns) or not shape:
        return Aligner()
    known = assets and len(assets) == shape[-1]
    return Aligner({"asset": assets} if assets and known else {}, {"asset": shape[-1]})


def _require_numbers(exposures: Data) -> None:
    if not is_pandas(exposures):
        return
    kinds = ("datetime64", "datetime", "date", "period", "string", "categorical")
    from pandas.api.types import infer_dtype

    if others := [name for name, column in exposures.items() if infer_dtype(column) in kinds]:
        raise TypeError(
            f"exposures has the columns {listing(others)}, which are not numbers. Move the date "
            "and the asset to the index with set_index, and spread industries with pd.get_dummies"
        )


def _require_same_dates(history: History, name: str, value: Data, rank: int) -> None:
    """A bootstrap draws the dates of the returns, and a constant array cannot follow them."""
    resampled = setting.current().stale_after == 0 and is_traced(history.returns)
    if resampled and not is_traced(value) and np.shape(value)[:-rank][-1:] > (1,):
        raise ValueError(
            f"{name} has a row for each date, but the returns are resampled. Give {name} without "
            "dates, or resample the dates as a batch of weights"
        )


def _report(history: History, model: FactorModel, found: Any) -> None:
    if found.no_dates.all():
        raise ValueError(
            f"Fewer than two dates have more than {history.sizes['factor']} assets with both a "
            "return and exposures, so the factors' returns cannot be estimated"
        )
    history.warn_of_thin_dates(found.thin, "those dates were left out")
    usable = (np.asarray(model.investable) != 0) | found.stopped | found.unplaced
    assets = history.aligner.order.get("asset") or range(history.sizes["asset"])
    report(usable, found.stopped, history.returns, assets, "Leave cash out, and add it afterwards")
    notes = {
        "unplaced": "have no current exposures, so they were set aside: they are not investable",
        "skipped": "have returns on dates when they lack exposures or a weight, so they were left "
        "out of those dates' regressions",
        "empty": "have no member on some dates, so their variance comes from the other dates, and "
        "is zero if there are none",
        "single": "have only one member on some dates, so they take up its specific return. Merge "
        "such an industry with another",
    }
    for name, text in notes.items():
        kind = "factor" if name in ("empty", "single") else "asset"
        if (mask := getattr(found, name)).any():
            warn(f"The {kind}s {history.named(kind, mask)} {text}")


@functools.partial(jax.jit, static_argnums=(0, 1))
def _compiled(patience: int, ranks: tuple[int, ...], arrays: dict[str, Any]) -> Any:
    return broadcast_map(lambda given: _one(patience, **given), ranks, cast(arrays))


def _factor_covariance(fits: CrossSection, weights: Weights) -> Array:
    """Each factor's variance is over the dates when it has members, and V stays semidefinite."""
    factors = jnp.where(fits.members > 0, fits.factors, jnp.nan)
    found = sample(columns_of(factors, weights.shares), weights)
    centred = found.columns.values - found.columns.seen * found.mean[None]
    centred *= root(divide(bessel(found.dates), found.mass))[None]
    cov = matmul(centred.T * weights.shares[None], centred)
    return (cov + cov.T) / 2


def _one(
    patience: int,
    returns: Array,
    exposures: Array,
    current: Array | None = None,
    asset_weights: Array | None = None,
    weights: Array | None = None,
    half_life: Array | None = None,
    periods_per_year: Array | float = 1.0,
) -> tuple[FactorModel, _Findings]:
    q, seen = exposures.shape[-1], ~jnp.isnan(returns)
    asset_weights = jnp.ones_like(returns[:1]) if asset_weights is None else asset_weights
    fits = regress_dates(returns, exposures, asset_weights)
    weights, valid = date_weights(returns, weights, half_life)
    kept = fits.assets > q
    valid &= ~jnp.any(jnp.isinf(returns) | jnp.isinf(asset_weights) | (asset_weights < 0))
    shares = jnp.where(kept, weights, 0)
    shares = divide(shares, jnp.sum(shares))
    dates = Weights(shares, shares**2)

    known = ~jnp.isnan(fits.residuals)
    whole = sample(columns_of(jnp.where(known, returns, jnp.nan), shares), dates)
    spare = jnp.sqrt(jnp.where(kept, divide(fits.assets, fits.assets - fits.rank), 1))
    specific = sample(columns_of(fits.residuals * spare[:, None], shares), dates).variance
    loadings = exposures[-1] if current is None else current
    placed = jnp.all(jnp.isfinite(loadings), axis=1)
    loadings = jnp.where(placed[:, None], loadings, 0)
    usable = panel.usable_of(whole, min(q, _ENOUGH), None)
    found = panel.Estimate(loadings, _factor_covariance(fits, dates), specific, usable)
    # An asset that is set aside keeps its own exposures, if it has any.
    own = jnp.where(placed[:, None], loadings, panel.average(loadings, placed))
    found = panel.filled(panel.floored(found, whole.variance), own)

    index = jnp.arange(len(returns), dtype=jnp.int32)
    stopped = usable & timeline.has_stopped_within(jax.lax.stop_gradient(returns), index, patience)
    specific = jnp.where(valid, found.specific * periods_per_year, jnp.nan)
    model = panel.Estimate(own, found.cov * periods_per_year, specific, usable & placed & ~stopped)
    return as_model(model), _Findings(
        stopped,
        ~placed & ~stopped,
        jnp.any(seen & (~known | jnp.isnan(asset_weights)), axis=0),
        ~kept & jnp.any(seen, axis=1),
        jnp.sum(shares > 0) < 2,
        *(jnp.any(kept[:, None] & (fits.members == n), axis=0) for n in (0, 1)),
    )
