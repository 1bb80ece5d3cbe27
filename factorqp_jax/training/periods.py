"""One period of a fit: the prediction, the solve that it leads to, and that portfolio's loss."""

import enum
import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from factorqp_jax.constraints import Constraints, Trading
from factorqp_jax.inputs.arguments import aligned, batches_of
from factorqp_jax.inputs.labels import Aligner, Labels
from factorqp_jax.inputs.records import fields, order_of
from factorqp_jax.model import FactorModel, sizes_of
from factorqp_jax.objectives import mean_variance, min_variance
from factorqp_jax.options import Options
from factorqp_jax.plans.call import plan
from factorqp_jax.plans.result import first_period
from factorqp_jax.solution import Solution
from factorqp_jax.status import is_usable
from factorqp_jax.support.arrays import finite, first_true
from factorqp_jax.training.losses import utility_loss, variance_loss
from factorqp_jax.training.panels import Panel, of_period
from factorqp_jax.training.parameters import Parameters, Template


class Fault(enum.IntEnum):
    """Why a period is left out. Smaller numbers are the `Status` of a solve that failed."""

    NONE = 0
    GRADIENT = 100
    LOSS = 101
    RETURNS = 102
    FEATURES = 103


class Terms(NamedTuple):
    """The solve's arguments. An array may have a row for each training and validation period."""

    model: FactorModel | None
    risk_aversion: Any
    constraints: Constraints | None
    trading: Trading | None
    options: Options | None


class Outcome(NamedTuple):
    loss: Array
    fault: Array
    missing: Array  # How many returns of held assets were missing.
    statistics: Any  # See `Parameters`.


class Periods(NamedTuple):
    """How to judge the training periods, or the validation periods."""

    predict: Callable[..., Any]
    loss: Callable[[Array, Array], Array] | None
    template: Template
    assets: Labels | None  # The columns of these periods' returns.
    default_assets: Labels | None  # The order of a model that has no labels.
    labels: Labels | None  # The labels of all periods: the training ones, and then any others.
    total: int  # The number of all periods.
    first: int  # The place of these periods among all.

    def outcome(
        self, values: Parameters, panel: Panel, terms: Terms, period: Array, key: Array
    ) -> Outcome:
        network_key, predict_key = jax.random.split(key)
        params = self.template.in_use(values, network_key, training=self.first == 0)
        features = panel.features_of(period)
        predicted = _called(self.predict, params, features, predict_key)
        solution, default_loss = self._solved(predicted, terms, self.first + period)

        weights = finite(fields(solution).weights)
        returns = self._in_order(panel.returns[period], solution)
        held = jnp.broadcast_to(weights != 0, returns.shape)
        loss = jnp.asarray((self.loss or default_loss)(weights, finite(returns)))
        if loss.ndim:
            raise ValueError(f"loss returned shape {loss.shape}, but expected one number")
        faults = {
            Fault.RETURNS: jnp.any(jnp.isinf(returns) & held),
            Fault.LOSS: ~jnp.isfinite(loss),
        }
        fault = jnp.where(is_usable(solution.status), first_true(faults), solution.status)
        missing = jnp.sum(jnp.isnan(returns) & held, dtype=jnp.int32)
        return Outcome(loss, fault, missing, self.template.statistics(params))

    def _solved(
        self, predicted: Any, terms: Terms, row: Array
    ) -> tuple[Solution, Callable[[Array, Array], Array]]:
        """The solution for a prediction, and the loss that suits its objective."""
        model, means = _model_and_means(predicted, terms.model, row)
        plans = terms.trading is not None and np.shape(means)[1:] == (model.num_assets,)
        if model.batch_shape or (np.ndim(means) > 1 and not plans):
            raise ValueError(
                "predict must return one period's model or expected returns, but the model has "
                f"batch shape {model.batch_shape} and the returns have shape {np.shape(means)}. "
                "Squeeze the last axis of a network's output. Returns of shape (H, p) make a plan, "
                "which needs trading"
            )
        shared = {
            "constraints": self._of_period(terms.constraints, model, row),
            "trading": self._of_period(terms.trading, model, row),
            "options": terms.options,
        }
        if means is None:
            return min_variance(model, **shared), variance_loss
        aversion = terms.risk_aversion
        aversion = aversion[row] if np.ndim(aversion) else aversion
        if plans:
            solution = first_period(plan(model, means, aversion, **shared))
        else:
            solution = mean_variance(model, means, aversion, **shared)
        return solution, functools.partial(utility_loss, risk_aversion=aversion)

    def _of_period(self, record: Any, model: FactorModel, row: Array) -> Any:
        """One period's limits or costs, in the order of the model that it is solved with."""
        if record is None:
            return None
        sizes = sizes_of(model) | {"row": getattr(record, "num_rows", 0)}
        order = {"asset": model.assets or self.default_assets, "scenario": self.labels}
        record = aligned(record, Aligner({k: v for k, v in order.items() if v}, sizes))
        batches = batches_of(record, sizes)
        for name, batch in batches.items():
            require_by_period(name, batch, self.total)
        return of_period(record, batches, row)

    def _in_order(self, returns: Array, solution: Solution) -> Array:
        """A period's returns, in the order of the solution's weights."""
        shape = fields(solution).weights.shape
        if shape != returns.shape[-1:]:
            raise ValueError(
                f"One period's weights have shape {shape}, but returns has {returns.shape[-1]} "
                "assets"
            )
        wanted = order_of(solution).get("asset") or self.default_assets
        if self.assets is None or wanted is None:
            return returns
        return Aligner({"asset": wanted}).align("returns", returns, (("asset", -1, self.assets),))


def require_by_period(name: str, batch: tuple[int, ...], total: int) -> None:
    if batch not in ((), (1,), (total,)):
        raise ValueError(
            f"{name} has batch shape {batch}, but expected () or ({total},): one entry for each "
            "period of returns, and then for each period of any validation"
        )


def blamed_on_features(fault: Array, panel: Panel, period: Array) -> Array:
    """A period's fault, or `FEATURES` if it has one and a feature is not finite.

    Features that are not finite are no fault by themselves, since ``predict`` may allow for gaps.
    """
    leaves = jax.tree.leaves(panel.features_of(period))
    floats = [leaf for leaf in leaves if jnp.issubdtype(jnp.result_type(leaf), jnp.floating)]
    sound = jnp.all(jnp.array([jnp.all(jnp.isfinite(leaf)) for leaf in floats]))
    return jnp.where((fault != 0) & ~sound, jnp.int32(Fault.FEATURES), fault)


def _model_and_means(
    predicted: Any, given: FactorModel | None, row: Array
) -> tuple[FactorModel, Any]:
    if isinstance(predicted, FactorModel):
        return predicted, None
    if isinstance(predicted, tuple):
        if len(predicted) != 2 or not isinstance(predicted[0], FactorModel):
            raise TypeError("predict returned a tuple, but not (model, expected_returns)")
        return predicted
    if given is None:
        raise TypeError("predict returned expected returns alone, so fit needs model=...")
    return of_period(given, batches_of(given, sizes_of(given)), row), predicted


def _called(predict: Callable[..., Any], params: Any, features: Any, key: Array) -> Any:
    """Calls ``predict``, with the key if it needs a third argument or has an unset ``key``."""
    try:
        extra = list(inspect.signature(predict).parameters.values())[2:]
    except (TypeError, ValueError):  # Some built-in functions have no signature.
        extra = []
    for place, argument in enumerate(extra):
        required = argument.default is argument.empty
        positional = argument.kind in (argument.POSITIONAL_ONLY, argument.POSITIONAL_OR_KEYWORD)
        if place == 0 and positional and required:
            return predict(params, features, key)
        if argument.name == "key" and (required or argument.default is None):
            return predict(params, features, key=key)
    return predict(params, features)
