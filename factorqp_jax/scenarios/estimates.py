"""Scenarios that are models, estimated on resampled, simulated or rolling returns."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from factorqp_jax.estimators.calls import estimate_pca
from factorqp_jax.estimators.resampling import pca_of_dates
from factorqp_jax.inputs import setting, timeline
from factorqp_jax.inputs.conversion import Data
from factorqp_jax.inputs.labels import Labels
from factorqp_jax.inputs.records import fields, relabelled, replaced
from factorqp_jax.model import FactorModel
from factorqp_jax.scenarios.arguments import read_history, require_dates, single_model
from factorqp_jax.scenarios.generator import Generator, off_mesh
from factorqp_jax.scenarios.markets import simulate_returns
from factorqp_jax.scenarios.return_paths import resampled_dates
from factorqp_jax.solution import Solution
from factorqp_jax.support.arrays import cast, divide, finite, is_traced, matmul

Estimator = Callable[[Array], Any]


@off_mesh
def bootstrap(
    returns: Data, estimator: int | Estimator, *, block: int = 1, means: bool = False
) -> Generator:
    """Models estimated on dates drawn with replacement, in circular runs of ``block`` dates.

    ``estimator`` maps a ``(dates, p)`` array to a model, or to any pytree. A number stands for
    that many principal components. With ``means``, a scenario is the pair of the estimate and the
    resample's mean returns, so a sweep's ``mean_weights`` is Michaud's resampled portfolio.
    """
    table, assets, stale_after = read_history(returns)
    dates = len(table)
    if not 1 <= block <= dates:
        raise ValueError(f"block is {block}, but expected 1 to the {dates} dates")
    estimate = _on_dates(table, assets, estimator, dates, 0)
    # A resample has no last date, so the real history says which assets have stopped trading.
    stopped = timeline.has_stopped(cast(table), stale_after)
    trading = None if not is_traced(stopped) and not stopped.any() else ~stopped

    def restricted(model: FactorModel) -> FactorModel:
        if trading is None:
            return model
        own = 1 if model.investable is None else model.investable
        return replaced(model, investable=trading.astype(model.loadings.dtype) * own)

    def draw(key: Array, _: Any) -> Any:
        index = resampled_dates(key, dates, dates, block)
        found = _on_models(restricted, estimate(index))
        if not means:
            return found
        # The means weight each date by its count, so that a batch does not copy the history.
        history = cast(table)
        counts, seen = jnp.zeros(dates, history.dtype).at[index].add(1), ~jnp.isnan(history)
        total, number = (
            matmul(counts, a) for a in (jnp.where(seen, history, 0), seen.astype(counts.dtype))
        )
        return found, divide(total, number)

    return Generator(draw)


@off_mesh
def estimation_error(
    truth: FactorModel, num_dates: int, estimator: int | Estimator | None = None
) -> Generator:
    """Models estimated on returns simulated from ``truth``; by default with as many factors.

    A sweep of solutions keeps each one's ``true_volatility`` beside its promised ``volatility``.
    """
    truth = single_model(truth)
    require_dates(truth, num_dates)
    chosen = truth.num_factors if estimator is None else estimator

    def as_the_truth(model: FactorModel) -> FactorModel:
        if truth.investable is not None:
            own = 1 if model.investable is None else model.investable
            model = replaced(model, investable=truth.investable * own)
        return _labelled(truth.assets, model)

    def draw(key: Array, _: Any) -> Any:
        returns = simulate_returns(key, truth, num_dates)
        with setting.within(assets=truth.assets or setting.current().assets):
            model = chosen(returns) if callable(chosen) else estimate_pca(returns, chosen)
        return _on_models(as_the_truth, model)

    def figures(solution: Solution, _: Any) -> dict[str, Array]:
        return {"true_volatility": jnp.sqrt(truth.variance(fields(solution).weights))}

    return Generator(draw, figures=_of_solutions(figures))


@off_mesh
def rolling_windows(
    returns: Data, estimator: int | Estimator, window: int, *, step: int = 1
) -> Generator:
    """Scenario i is the model estimated on the ``window`` dates from date ``i · step``.

    A sweep keeps ``next_return``, the portfolio's summed return over the ``step`` dates after its
    window, at constant weights and with a missing return counted as zero.
    """
    table, assets, stale_after = read_history(returns)
    if window < 2 or step < 1 or window + step > len(table):
        raise ValueError(
            f"A window of {window} and a step of {step} do not fit the {len(table)} dates"
        )

    def figures(solution: Solution, index: Any) -> dict[str, Array]:
        following = finite(lax.dynamic_slice_in_dim(table, index * step + window, step))
        return {"next_return": matmul(fields(solution).weights, jnp.sum(following, axis=0))}

    count, estimate = (
        (len(table) - window) // step,
        _on_dates(table, assets, estimator, window, stale_after),
    )
    return Generator(
        lambda _, index: estimate(
            jnp.clip(index * step, 0, len(table) - window) + np.arange(window, dtype=np.int32)
        ),
        count,
        _of_solutions(figures),
    )


def _of_solutions(
    figures: Callable[[Solution, Any], dict[str, Array]],
) -> Callable[[Any, Any], dict[str, Array]]:
    """Figures of one portfolio, which a result other than a solution does not have."""
    return lambda result, index: figures(result, index) if isinstance(result, Solution) else {}


def _on_models(change: Callable[[FactorModel], FactorModel], tree: Any) -> Any:
    """What an estimator returned, with each model in it changed."""

    def is_model(node: Any) -> bool:
        return isinstance(node, FactorModel)

    return jax.tree.map(
        lambda node: change(node) if is_model(node) else node, tree, is_leaf=is_model
    )


def _labelled(assets: Labels | None, model: FactorModel) -> FactorModel:
    own = model.assets
    if assets and own and own != assets and set(own) == set(assets):
        raise ValueError(
            "The estimator's model lists its assets in another order than the columns of returns. "
            "Build it from data in their order"
        )
    return relabelled(model, {"asset": assets or own, "factor": model.factors})


def _on_dates(
    table: Array, assets: Labels | None, estimator: int | Estimator, size: int, stale_after: int
) -> Estimator:
    """The labelled estimate, as a function of an index of ``size`` dates."""
    shared = None if callable(estimator) else pca_of_dates(table, estimator, size, stale_after)

    def estimate(index: Array) -> Any:
        with setting.within(assets=assets or setting.current().assets, stale_after=stale_after):
            model = shared(index) if shared else estimator(table[index])  # type: ignore[operator]
        return _on_models(functools.partial(_labelled, assets), model)

    return estimate
