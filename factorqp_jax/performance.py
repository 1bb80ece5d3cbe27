"""Splits realised returns by factor, for any model."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from factorqp_jax.estimators.cross_section import regress_dates
from factorqp_jax.estimators.dated import History
from factorqp_jax.inputs.conversion import Data, check_shape
from factorqp_jax.inputs.frames import Labelled, labelled, labelled_field
from factorqp_jax.inputs.labels import is_pandas, listing, positions
from factorqp_jax.inputs.records import Result, fields, order_of, picked, relabelled
from factorqp_jax.model import FactorModel, aligner_for, require_model, sizes_of
from factorqp_jax.support.arrays import cast, finite
from factorqp_jax.support.broadcasting import broadcast_batches, broadcast_map

_FLOOR = 1e-4  # No asset weighs more than one with this share of the mean specific variance.


class Attribution(Result):
    """A portfolio's returns by their source, before costs and without the return on cash.

    Attributes:
        factors: each factor's return times the exposure to it, ``(..., dates, q)``.
        specific: what the factors leave, ``(..., dates)``.
        total: the weights, less any benchmark, times the returns. It is the sum of the others.
    """

    factors: Labelled = labelled_field("date", "factor")
    specific: Labelled = labelled_field("date")
    total: Labelled = labelled_field("date")

    def __getitem__(self, index: Any) -> "Attribution":
        return picked(self, fields(self).total.shape[:-1], index)


def factor_returns(model: FactorModel, returns: Data) -> Labelled:
    """Each date's regression of ``returns``, ``(..., dates, p)``, on the loadings, weighted by 1/d.

    The result is ``(..., dates, q)``. Assets without a return are left out of that date. A date on
    which fewer than q assets are left has NaN, and a warning names it.

    >>> model = FactorModel([[1.0], [2.0]], factor_var=[1.0], specific_var=[1.0, 4.0])
    >>> round(float(factor_returns(model, [[0.01, 0.06]])[0, 0]), 6)
    0.02
    """
    history = _history(model, returns)
    arrays = {"returns": history.returns}
    for name, kinds in (("loadings", ("asset", "factor")), ("specific_var", ("asset",))):
        arrays[name] = history.fixed(name, getattr(model, name), kinds)
    found = _over_batch(_of_one_model, history, arrays)
    return labelled(found, "factor_returns", ("date", "factor"), history.aligner.order)


def attribution(
    model: FactorModel, weights: Data, returns: Data, *, benchmark: Data = None
) -> Attribution:
    """Splits each date's return into one part for each factor and a specific part.

    The factors' returns are those of ``factor_returns``. A missing return counts as zero, as in a
    backtest, and adds to no part.

    Args:
        model: one model, or a batch whose last axis is the dates.
        weights: what was held through each date, ``(..., dates, p)`` or ``(p,)``. A DataFrame,
            such as ``Backtest.weights``, picks its dates from a DataFrame of ``returns``.
        returns: ``(..., dates, p)``.
        benchmark: weights in either form, which are taken from ``weights``.

    >>> model = FactorModel([[1.0], [2.0]], factor_var=[1.0], specific_var=[1.0, 4.0])
    >>> round(float(attribution(model, [1.0, 0.0], [[0.01, 0.06]]).specific[0]), 6)
    -0.01
    """
    if is_pandas(weights) and is_pandas(returns) and weights.ndim == 2:
        if len(absent := weights.index.difference(returns.index)):
            raise ValueError(f"weights has the dates {listing(map(str, absent))}, but returns not")
        returns = returns[returns.index.isin(weights.index)]
    history = _history(model, returns)
    arrays = {"returns": history.returns}
    own, dates = order_of(model).get("scenario"), history.aligner.order.get("date")
    for name, kinds in (("loadings", ("asset", "factor")), ("specific_var", ("asset",))):
        value, axis = getattr(model, name), -len(kinds) - 1
        if own and dates and value.ndim > len(kinds) and value.shape[axis] == len(own):
            value = value.take(positions("model", "date", own, tuple(returns.index)), axis)
        arrays[name] = history.by_date(name, value, kinds)
    for name, value in (("weights", weights), ("benchmark", benchmark)):
        if value is not None:
            arrays[name] = history.by_date(name, value, ("asset",), 0.0)
    return relabelled(_over_batch(_attribution, history, arrays), history.aligner.order)


def _history(model: FactorModel, returns: Data) -> History:
    require_model(model)
    history = History(returns, aligner_for(model))
    history.aligner.order.pop("scenario", None)
    history.sizes |= sizes_of(model)
    check_shape("returns", history.returns, ("date", "asset"), history.sizes)
    return history


def _over_batch(function: Callable[..., Any], history: History, arrays: dict[str, Any]) -> Any:
    broadcast_batches(history.batches)
    ranks = tuple(len(history.batches[name]) for name in sorted(arrays))
    found, thin = _compiled(function, ranks, arrays)
    history.warn_of_thin_dates(thin, "the factors' returns are NaN there")
    return found


@functools.partial(jax.jit, static_argnums=(0, 1))
def _compiled(function: Callable[..., Any], ranks: tuple[int, ...], arrays: dict[str, Any]) -> Any:
    return broadcast_map(lambda given: function(**given), ranks, cast(arrays))


def _regressed(returns: Array, loadings: Array, specific_var: Array) -> tuple[Array, Array, Array]:
    """The factors' returns, the dates with too few assets, and those that have no answer."""
    d = finite(specific_var)
    floor = _FLOOR * jnp.mean(d, axis=1, keepdims=True)
    fits = regress_dates(returns, loadings, 1 / jnp.where(floor > 0, jnp.maximum(d, floor), 1))
    bad = jnp.isinf(returns) | ~(jnp.isfinite(specific_var) & (specific_var >= 0))
    bad |= ~jnp.isnan(returns) & jnp.isnan(fits.residuals)
    thin = fits.assets < loadings.shape[-1]
    return fits.factors, thin, thin | jnp.any(bad, axis=1)


def _of_one_model(returns: Array, loadings: Array, specific_var: Array) -> tuple[Array, Array]:
    factors, thin, failed = _regressed(returns, loadings[None], specific_var[None])
    return jnp.where(failed[:, None], np.nan, factors), thin


def _attribution(
    returns: Array,
    loadings: Array,
    specific_var: Array,
    weights: Array,
    benchmark: Array | None = None,
) -> tuple[Attribution, Array]:
    factors, thin, failed = _regressed(returns, loadings, specific_var)
    seen = ~jnp.isnan(returns)
    active = jnp.where(seen, weights if benchmark is None else weights - benchmark, 0)
    factors *= jnp.einsum("tp,tpq->tq", active, finite(loadings), precision="highest")
    total = jnp.sum(active * jnp.where(seen, returns, 0), axis=1)
    factors = jnp.where((failed & jnp.any(seen, axis=1))[:, None], np.nan, factors)
    specific = total - jnp.sum(factors, axis=1)
    return Attribution(factors=factors, specific=specific, total=total), thin
