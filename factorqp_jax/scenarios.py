"""Functions from a random key to a scenario, for ``sweep``, and a simulated market."""

import contextlib
import dataclasses
import functools
import statistics
from collections.abc import Callable
from typing import Any, ParamSpec

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from factorqp_jax import draws
from factorqp_jax.estimators.calls import estimate_pca
from factorqp_jax.estimators.resampling import pca_of_dates
from factorqp_jax.inputs import setting, timeline
from factorqp_jax.inputs.conversion import Data, check_shape, convert
from factorqp_jax.inputs.labels import Aligner, Labels
from factorqp_jax.inputs.records import fields, relabelled, replaced
from factorqp_jax.model import FactorModel, factor_covariance, require_model, sizes_of
from factorqp_jax.solution import Solution
from factorqp_jax.support.arrays import cast, divide, finite, is_eager, is_traced, matmul
from factorqp_jax.support.broadcasting import gathered, mesh_of
from factorqp_jax.support.linalg import square_root
from factorqp_jax.support.machine import require_room

__all__ = [
    "Generator",
    "bootstrap",
    "estimation_error",
    "rolling_windows",
    "shocks",
    "simulate_returns",
    "simulated_market",
]

Estimator = Callable[[Array], Any]
P = ParamSpec("P")


@dataclasses.dataclass(frozen=True)
class Generator:
    """Scenarios that may depend on their number as well as their key.

    Attributes:
        draw: ``draw(key, index)`` returns a scenario.
        count: the number of scenarios, if it is finite.
        figures: ``figures(solution, index)`` returns a dict of figures that a sweep always keeps.
    """

    draw: Callable[[Array, Any], Any]
    count: int | None = None
    figures: Callable[[Solution, Any], dict[str, Array]] | None = None

    def __call__(self, key: Array, index: Any = 0) -> Any:
        return self.draw(key, index)


def _off_mesh(make: Callable[P, Generator]) -> Callable[P, Generator]:
    """Keeps a generator's arrays off the caller's mesh, since a sweep has a mesh of its own."""

    def freed(argument: Any) -> Any:
        if not any(map(mesh_of, jax.tree.leaves(argument))):
            return argument
        return jax.tree.map(lambda a: np.asarray(gathered(a)) if mesh_of(a) else a, argument)

    @functools.wraps(make)
    def without_mesh(*arguments: P.args, **keywords: P.kwargs) -> Generator:
        if not is_eager():
            return make(*arguments, **keywords)
        plain, named = list(map(freed, arguments)), {n: freed(v) for n, v in keywords.items()}
        in_force = jax.sharding.get_abstract_mesh().axis_names
        with jax.set_mesh(Mesh(np.empty((), object), ())) if in_force else contextlib.nullcontext():
            return make(*plain, **named)

    return without_mesh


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
    model = _single(model)
    _require_dates(model, num_dates)
    normals = draws.normal(
        key, (num_dates, model.num_factors + model.num_assets), model.loadings.dtype
    )
    factors, specific = jnp.split(normals, [model.num_factors], axis=1)
    returns = specific * jnp.sqrt(model.specific_var)[None]
    if not model.num_factors:
        return returns
    root, _, valid = square_root(factor_covariance(model), factors[0])
    factors = matmul(factors, root.T) if root.ndim == 2 else factors * root[None]
    return jnp.where(valid, returns + matmul(factors, model.loadings.T), jnp.nan)


@_off_mesh
def shocks(
    model: FactorModel, *, factor_vol: Data = 0.2, specific_vol: float = 0.2, loadings: float = 0.0
) -> Generator:
    """The model with each volatility multiplied by exp(size · N), and size · N added to loadings.

    Each N is an independent standard normal, and correlations between factors are kept. Without
    a shock to the loadings, all scenarios share them, which is faster. For specific
    volatilities, N takes one of 65,536 evenly spaced quantiles, so it is within ±4.3.
    ``factor_vol`` may have a size for each factor. Factors it does not name get no shock.
    """
    model = _single(model)
    if not isinstance(factor_vol, int | float | np.number):
        sizes, axes = convert("factor_vol", factor_vol, ("factor",))
        known = Aligner({"factor": model.factors or tuple(range(model.num_factors))})
        sizes = known.align("factor_vol", sizes, axes, 0.0)
        if check_shape("factor_vol", sizes, ("factor",), sizes_of(model), stretch=True):
            raise ValueError(
                f"factor_vol has shape {sizes.shape}, but expected one for each factor"
            )
        factor_vol = np.asarray(sizes, model.loadings.dtype)
    for name, size in {
        "factor_vol": factor_vol,
        "specific_vol": specific_vol,
        "loadings": loadings,
    }.items():
        if not np.all((np.asarray(size) >= 0) & (np.asarray(size) < np.inf)):
            raise ValueError(
                f"{name} is {size}, but expected a size that is finite and not negative"
            )
    dtype, q = model.loadings.dtype, model.num_factors
    multiples = jnp.asarray(np.exp(2 * specific_vol * _normal_quantiles()), dtype)

    def draw(key: Array, _: Any) -> FactorModel:
        first, second, third = jax.random.split(key, 3)
        scale = jnp.exp(factor_vol * draws.normal(first, (q,), dtype))
        # Looking up 16 random bits is several times faster than computing exp(size · N).
        changes = {"specific_var": draws.multiples(third, multiples, model.specific_var)}
        if model.factor_cov is None:
            changes["factor_var"] = factor_covariance(model) * scale**2
        else:
            changes["factor_cov"] = factor_covariance(model) * jnp.outer(scale, scale)
        if loadings:
            changes["loadings"] = model.loadings + loadings * draws.normal(
                second, model.loadings.shape, dtype
            )
        return replaced(model, **changes)

    return Generator(draw)


@_off_mesh
def bootstrap(
    returns: Data, estimator: int | Estimator, *, block: int = 1, means: bool = False
) -> Generator:
    """Models estimated on dates drawn with replacement, in circular runs of ``block`` dates.

    ``estimator`` maps a ``(dates, p)`` array to a model, or to any pytree. A number stands for
    that many principal components. With ``means``, a scenario is the pair of the estimate and the
    resample's mean returns, so a sweep's ``mean_weights`` is Michaud's resampled portfolio.
    """
    table, assets, stale_after = _history(returns)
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
        starts = jax.random.randint(key, (-(-dates // block), 1), 0, dates, jnp.int32)
        index = (starts + np.arange(block, dtype=np.int32)[None]).reshape(-1)[:dates] % dates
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


@_off_mesh
def estimation_error(
    truth: FactorModel, num_dates: int, estimator: int | Estimator | None = None
) -> Generator:
    """Models estimated on returns simulated from ``truth``; by default with as many factors.

    A sweep keeps each portfolio's ``true_volatility`` beside the ``volatility`` it was promised.
    """
    truth = _single(truth)
    _require_dates(truth, num_dates)
    chosen = truth.num_factors if estimator is None else estimator

    def as_the_truth(model: FactorModel) -> FactorModel:
        if truth.investable is not None:
            own = 1 if model.investable is None else model.investable
            model = replaced(model, investable=truth.investable * own)
        return _labelled(truth.assets, model)

    def draw(key: Array, _: Any) -> Any:
        returns = simulate_returns(key, truth, num_dates)
        return _on_models(
            as_the_truth, chosen(returns) if callable(chosen) else estimate_pca(returns, chosen)
        )

    return Generator(
        draw,
        figures=lambda solution, _: {
            "true_volatility": jnp.sqrt(truth.variance(fields(solution).weights))
        },
    )


@_off_mesh
def rolling_windows(
    returns: Data, estimator: int | Estimator, window: int, *, step: int = 1
) -> Generator:
    """Scenario i is the model estimated on the ``window`` dates from date ``i · step``.

    A sweep keeps ``next_return``, the portfolio's summed return over the ``step`` dates after its
    window, at constant weights and with a missing return counted as zero.
    """
    table, assets, stale_after = _history(returns)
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
        figures,
    )


@functools.cache
def _normal_quantiles() -> np.ndarray:
    return np.vectorize(statistics.NormalDist().inv_cdf)((np.arange(draws.SIZE) + 0.5) / draws.SIZE)


def _require_dates(model: FactorModel, num_dates: int) -> None:
    each = (model.num_assets + model.num_factors) * model.loadings.dtype.itemsize
    require_room("num_dates", num_dates, num_dates * each)


def _single(model: FactorModel) -> FactorModel:
    require_model(model)
    if model.batch_shape:
        raise ValueError(f"Expected one model, but got a batch of shape {model.batch_shape}")
    return jax.tree.map(gathered, cast(model))


def _on_models(change: Callable[[FactorModel], FactorModel], tree: Any) -> Any:
    """What an estimator returned, with each model in it changed."""

    def is_model(node: Any) -> bool:
        return isinstance(node, FactorModel)

    return jax.tree.map(
        lambda node: change(node) if is_model(node) else node, tree, is_leaf=is_model
    )


def _labelled(assets: Labels | None, model: FactorModel) -> FactorModel:
    return relabelled(model, {"asset": assets, "factor": model.factors})


def _history(returns: Data) -> tuple[Array, Labels | None, int]:
    """The table, its assets, and how many gaps show that an asset has stopped trading."""
    table, axes = convert("returns", timeline.oldest_first(returns)[0], ("date", "asset"))
    if np.ndim(table) != 2:
        raise ValueError(f"returns has shape {np.shape(table)}, but expected (dates, p)")
    return (
        gathered(table),
        axes[-1][-1] if axes else None,
        timeline.stale_after(axes[0][-1] if axes else None),
    )


def _on_dates(
    table: Array, assets: Labels | None, estimator: int | Estimator, size: int, stale_after: int
) -> Estimator:
    """The labelled estimate, as a function of an index of ``size`` dates."""
    shared = None if callable(estimator) else pca_of_dates(table, estimator, size, stale_after)

    def estimate(index: Array) -> Any:
        with setting.within(stale_after=stale_after):
            model = shared(index) if shared else estimator(table[index])  # type: ignore[operator]
        return _on_models(functools.partial(_labelled, assets), model)

    return estimate
