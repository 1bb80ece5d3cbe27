"""Fits the parameters of a prediction through the solver, with an optax optimiser."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from factorqp_jax.constraints import Constraints, Trading
from factorqp_jax.inputs.arguments import aligned, batches_of, with_assets
from factorqp_jax.inputs.conversion import Data, as_array
from factorqp_jax.inputs.labels import Aligner, is_pandas, positions, unique
from factorqp_jax.inputs.records import fields, replaced
from factorqp_jax.model import FactorModel, aligner_for, sizes_of
from factorqp_jax.objectives import mean_variance, min_variance
from factorqp_jax.options import Options
from factorqp_jax.status import is_usable
from factorqp_jax.support.arrays import finite
from factorqp_jax.support.broadcasting import gathered
from factorqp_jax.support.machine import require_room
from factorqp_jax.support.programs import prepared


def _realised(weights: Array, returns: Array) -> Array:
    return jnp.einsum("...p,p->...", returns, weights, precision="highest")


def variance_loss(weights: Array, returns: Array) -> Array:
    """Realised variance: the mean square of the portfolio's return over ``(..., p)`` returns."""
    return jnp.mean(_realised(weights, returns) ** 2)


def utility_loss(weights: Array, returns: Array, risk_aversion: Array | float = 1.0) -> Array:
    """Minus realised utility, ``mean(r - (γ/2) r²)`` of the portfolio's return r."""
    realised = _realised(weights, returns)
    return jnp.mean(risk_aversion / 2 * realised**2 - realised)


class Fit(NamedTuple):
    """The trained parameters, and the record of each step."""

    params: Any
    losses: Array  # The mean loss of the solved periods, before each step.
    failures: Array  # How many periods each step left out, because they were not solved.


def fit(
    predict: Callable[[Any, Any], Any],
    params: Any,
    features: Any,
    returns: Data,
    optimizer: Any,
    *,
    steps: int = 100,
    model: FactorModel | None = None,
    loss: Callable[[Array, Array], Array] | None = None,
    risk_aversion: Data = 1.0,
    constraints: Constraints | None = None,
    trading: Trading | None = None,
    options: Options | None = None,
    batch_size: int | None = None,
    key: Array | None = None,
) -> Fit:
    """Trains ``predict`` so that the portfolios it leads to do well on the returns that follow.

    Args:
        predict: ``predict(params, features)`` for one period. It returns a ``FactorModel``, which
            is solved for minimum variance; or expected returns, which are solved for
            mean-variance with ``model``; or a pair ``(model, expected_returns)``.
        params: the pytree to start from.
        features: a pytree of arrays with a leading axis of n periods, or ``None``. A DataFrame
            of periods × assets arrives in the order of ``model``, or else of ``returns``.
        returns: what happened after each period, ``(n, p)`` or ``(n, dates, p)``.
        optimizer: any optax optimiser.
        model: one risk model, or one for each period, where ``predict`` gives none.
        loss: ``loss(weights, returns)`` for one period. The default is ``variance_loss`` for
            minimum variance and ``utility_loss`` for mean-variance.
        trading: costs and a cap in every period's solve. Its arrays may have a leading axis of
            periods. The default loss is before costs; ``backtest`` charges them.
        batch_size: the periods drawn for each step, using ``key``. All of them by default.
    """
    labels = tuple(returns.columns.tolist()) if is_pandas(returns) and returns.ndim == 2 else None
    dates = tuple(returns.index.tolist()) if is_pandas(returns) else None
    features = jax.tree.map(lambda leaf: _aligned(leaf, returns, model), features)
    features = jax.tree.map(functools.partial(as_array, "features"), features)
    returns = as_array("returns", returns)
    if np.ndim(returns) not in (2, 3):
        raise ValueError(
            f"returns has shape {np.shape(returns)}, but expected (n, p) or (n, dates, p)"
        )
    periods = len(returns)
    for leaf in jax.tree.leaves(features):
        if np.shape(leaf)[:1] != (periods,):
            raise ValueError(
                f"features has shape {np.shape(leaf)}, but expected a leading axis of {periods} "
                "periods"
            )
    if model is not None and model.batch_shape not in ((), (periods,)):
        raise ValueError(
            f"model has batch shape {model.batch_shape}, but expected () or ({periods},)"
        )
    if trading is not None:
        assets = (model.assets if model is not None else None) or labels
        order = {"asset": assets, "scenario": dates}
        trading = aligned(trading, aligner := Aligner({k: v for k, v in order.items() if v}))
        for name, batch in batches_of(trading, {"asset": returns.shape[-1]}).items():
            if batch not in ((), (1,), (periods,)):
                raise ValueError(f"{name} has batch shape {batch}, but expected () or ({periods},)")
        trading = with_assets(trading, aligner.order.get("asset"))
    if batch_size is not None and (key is None or not 1 <= batch_size <= periods):
        raise ValueError(f"batch_size needs a key, and must be from 1 to the {periods} periods")
    data = (
        features,
        returns,
        model,
        as_array("risk_aversion", risk_aversion),
        constraints,
        options,
        trading,
    )
    data = jax.tree.map(gathered, data)
    require_room("steps", steps, 16 * steps)

    train = functools.partial(_fit, predict, loss, optimizer, steps, batch_size, labels)
    return prepared(train, params, data, key)(params, data, key)


def _aligned(features: Any, returns: Any, model: FactorModel | None) -> Any:
    """Puts a pandas object's rows in the periods' order, and columns of assets in the assets'."""
    if not is_pandas(features):
        return features
    if is_pandas(returns):
        periods = unique("returns", "period", returns.index)
        features = features.iloc[
            positions("features", "period", unique("features", "period", features.index), periods)
        ]
    assets = model.assets if model is not None else None
    assets = assets or tuple(getattr(returns, "columns", ()))
    if features.ndim == 2 and set(features.columns) == set(assets):
        features = features[list(assets)]
    return features


def _of_period(record: Any, batches: dict[str, tuple[int, ...]], i: Array) -> Any:
    picked = {n: getattr(record, n)[i if b[0] > 1 else 0] for n, b in batches.items() if b}
    return replaced(record, **picked)


def _fit(
    predict: Callable[..., Any],
    loss: Callable[..., Array] | None,
    optimizer: Any,
    steps: int,
    batch_size: int | None,
    labels: Any,
    params: Any,
    data: Any,
    key: Array | None,
) -> Fit:
    import optax

    features, returns, given, aversion, constraints, options, trading = data

    def period(params: Any, i: Array) -> tuple[Array, Array]:
        costs = trading and _of_period(
            trading, batches_of(trading, {"asset": returns.shape[-1]}), i
        )
        shared: dict[str, Any] = {"constraints": constraints, "trading": costs, "options": options}
        predicted = predict(params, jax.tree.map(lambda a: a[i], features))
        if isinstance(predicted, FactorModel):
            model, solution = (
                predicted,
                min_variance(predicted, **shared),
            )
            default: Callable[..., Array] = variance_loss
        else:
            model, expected = (
                predicted
                if isinstance(predicted, tuple)
                else (given and _of_period(given, batches_of(given, sizes_of(given)), i), predicted)
            )
            if model is None:
                raise TypeError("predict returned expected returns alone, so fit needs model=...")
            solution = mean_variance(model, expected, aversion, **shared)
            default = functools.partial(utility_loss, risk_aversion=aversion)
        outcome = returns[i]
        if labels is not None:
            outcome = aligner_for(model).align("returns", outcome, (("asset", -1, labels),))
        if fields(solution).weights.shape != outcome.shape[-1:]:
            raise ValueError(
                f"One period's weights have shape {fields(solution).weights.shape}, but returns "
                "has "
                f"{outcome.shape[-1]} assets"
            )
        usable = is_usable(solution.status) & jnp.all(jnp.isfinite(outcome))
        return jnp.where(
            usable, (loss or default)(finite(fields(solution).weights), finite(outcome)), 0
        ), usable

    def objective(params: Any, chosen: Array) -> tuple[Array, Array]:
        losses, usable = jax.vmap(period, (None, 0))(params, chosen)
        return jnp.sum(losses) / jnp.maximum(jnp.sum(usable), 1).astype(losses.dtype), jnp.sum(
            ~usable
        )

    optimizer = optax.with_extra_args_support(optimizer)

    def step(state: tuple[Any, Any], count: Array) -> tuple[tuple[Any, Any], tuple[Array, Array]]:
        params, memory = state
        chosen = jnp.arange(len(returns))
        if key is not None and batch_size is not None:
            chosen = jax.random.choice(
                jax.random.fold_in(key, count), chosen, (batch_size,), replace=False
            )
        (value, failures), grad = jax.value_and_grad(objective, has_aux=True)(params, chosen)
        extra = {"value": value, "grad": grad, "value_fn": lambda p: objective(p, chosen)[0]}
        updates, memory = optimizer.update(grad, memory, params, **extra)
        value = jnp.where(failures == len(chosen), jnp.nan, value)
        return (optax.apply_updates(params, updates), memory), (value, failures)

    (params, _), history = lax.scan(step, (params, optimizer.init(params)), jnp.arange(steps))
    return Fit(params, *history)
