"""The public call: it checks and aligns the arguments, runs the steps and reads their results."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from factorqp_jax.constraints import Constraints, Trading
from factorqp_jax.inputs.conversion import Data, convert, warn
from factorqp_jax.inputs.labels import Aligner, Labels
from factorqp_jax.inputs.scalars import as_key, one_key, whole_number
from factorqp_jax.model import FactorModel, require_model
from factorqp_jax.options import Options
from factorqp_jax.support.arrays import is_traced
from factorqp_jax.support.broadcasting import gathered
from factorqp_jax.support.machine import require_room
from factorqp_jax.support.programs import prepared
from factorqp_jax.support.tuples import attached
from factorqp_jax.training.failures import name_the_left_out
from factorqp_jax.training.panels import Panel, PanelLabels, in_period_order, read_panel
from factorqp_jax.training.parameters import Parameters, Template
from factorqp_jax.training.periods import Periods, Terms, require_by_period
from factorqp_jax.training.result import Fit, FitState
from factorqp_jax.training.steps import Loop, Record

_MOST_STEPS = 2**31 - 3


def fit(
    predict: Callable[..., Any],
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
    key: Array | int | None = None,
    validation: tuple[Any, Data] | None = None,
    patience: int | None = None,
    state: FitState | None = None,
) -> Fit:
    """Trains ``predict`` so that the portfolios it leads to do well on the returns that follow.

    A missing return counts as zero, as in a backtest. A period whose solve fails, or whose loss
    or gradient is not finite, is left out of that step, counted, and named in a warning.

    ``model``, ``risk_aversion`` and the arrays of ``constraints`` and ``trading`` may have a
    leading axis of periods: those of ``returns``, and then those of any ``validation``. pandas
    objects are matched by their index instead.

    Args:
        predict: ``predict(params, features)`` for one period. It returns a ``FactorModel``, which
            is solved for minimum variance; or expected returns, which are solved for
            mean-variance with ``model``; or a pair ``(model, expected_returns)``. If it takes a
            third argument, ``key``, that is a new key for each period and step.
        params: the pytree to start from. It may be or hold an Equinox or Flax NNX network, which
            is not changed in place. Validation turns the network's dropout off.
        features: a pytree of arrays with a leading axis of n periods, or ``None``. A DataFrame
            of periods × assets arrives in the order of ``model``, or else of ``returns``. A
            ``FactorModel`` may be a feature, with the periods as its batch axis.
        returns: what happened after each period, ``(n, p)`` or ``(n, dates, p)``.
        optimizer: any optax optimiser.
        model: the risk model, where ``predict`` gives none.
        loss: ``loss(weights, returns)`` for one period. The default is ``variance_loss`` for
            minimum variance and ``utility_loss`` for mean-variance.
        trading: costs and a cap in every period's solve. The default loss is before costs;
            ``backtest`` charges them.
        batch_size: the periods drawn for each step, using ``key``. All of them by default.
        key: a JAX key or a seed. By default it is that of ``state``, or else 0.
        validation: ``(features, returns)`` of other periods, which are judged before each step.
        patience: the fit ends once so many steps have not lowered the validation loss.
        state: an earlier fit's ``state``, to go on from its ``params`` with the same optimiser.
    """
    if model is not None:
        require_model(model)
    if state is not None and not isinstance(state, FitState):
        raise TypeError(f"state must be an earlier fit's .state, but got {type(state).__name__}")
    panels, labels = _panels(features, returns, validation, model)
    counts = [len(panel.returns) for panel in panels]
    steps = whole_number("steps", steps, 0, _MOST_STEPS)
    require_room("steps", steps, 32 * steps)
    if batch_size is not None:
        if key is None and state is None:
            raise ValueError("batch_size needs a key or a seed, to draw the periods of each step")
        batch_size = whole_number("batch_size", batch_size, 1, counts[0])
    if patience is not None:
        if validation is None:
            raise ValueError("patience needs validation=(features, returns), whose loss it watches")
        patience = whole_number("patience", patience, 1, _MOST_STEPS)
    if key is None:
        key = 0 if state is None else as_key(state.key_data)
    key = one_key(key)

    every_period = _joined([own.periods for own in labels])
    terms = Terms(model, risk_aversion, constraints, trading, options)
    terms = _by_period(terms, every_period, sum(counts))
    template = Template(params)
    periods = tuple(
        Periods(
            predict, loss, template, own.assets, labels[0].assets, every_period, sum(counts), first
        )
        for own, first in zip(labels, (0, counts[0]), strict=False)
    )
    state = _first_state(state, template.first, optimizer, key, validation is not None)
    arrays = template.first, state, panels, terms, key
    loop = Loop(periods, optimizer, steps, batch_size, patience)
    progress, records = prepared(loop.run, *arrays)(*arrays)

    if not is_traced((progress, records)):
        records = _of_steps_taken(records)
        if steps and not len(records.loss):
            warn(
                "The fit took no step, because patience had already ended the one that state "
                "comes from. To go on, raise patience or leave it out"
            )
        purposes = "training", "validation"
        for purpose, faults, own in zip(purposes, progress.faults, labels, strict=False):
            name_the_left_out(purpose, faults, own.periods)
    best = progress.values if progress.state.best is None else progress.state.best
    return attached(
        Fit(template.joined(progress.values), records.loss, records.failures),
        state=progress.state,
        best_params=template.joined(best),
        validation_losses=records.validation_loss,
        missing=records.missing,
    )


def _panels(
    features: Any, returns: Data, validation: Any, model: FactorModel | None
) -> tuple[tuple[Panel, ...], tuple[PanelLabels, ...]]:
    """The training periods, and then any validation periods, with their labels."""
    assets = None if model is None else model.assets
    training, labels = read_panel("", features, returns, assets)
    if validation is None:
        return (training,), (labels,)
    if not isinstance(validation, tuple | list) or len(validation) != 2:
        raise TypeError(
            f"validation must be a pair (features, returns), but got {type(validation).__name__}"
        )
    held_out, held_out_labels = read_panel(
        "validation's ", validation[0], validation[1], assets or labels.assets
    )
    return (training, held_out), (labels, held_out_labels)


def _joined(labels: list[Labels | None]) -> Labels | None:
    """The labels of all panels in a row, if each has some."""
    return sum(filter(None, labels), ()) if all(labels) else None


def _by_period(terms: Terms, labels: Labels | None, total: int) -> Terms:
    """Orders the models and aversions by period. `Periods` orders the limits and costs."""
    model = terms.model
    if model is not None:
        model = in_period_order("model", model, labels)
        require_by_period("model", model.batch_shape, total)
    aversion, axes = convert("risk_aversion", terms.risk_aversion, ())
    aversion = Aligner({"scenario": labels} if labels else {}).align(
        "risk_aversion", aversion, axes
    )
    require_by_period("risk_aversion", np.shape(aversion), total)
    if np.shape(aversion) == (1,):
        aversion = aversion[0]
    return jax.tree.map(gathered, terms._replace(model=model, risk_aversion=aversion))


def _first_state(
    earlier: FitState | None, values: Parameters, optimizer: Any, key: Array, validates: bool
) -> FitState:
    """The state before this call's first step."""
    state = earlier
    if state is None:
        start = jnp.zeros((), jnp.int32)
        never = jnp.full((), np.inf, float)
        state = FitState(optimizer.init(values.trained), start, start, None, never, start)
    elif _layout(state.optimizer) != _layout(jax.eval_shape(optimizer.init, values.trained)):
        raise ValueError(
            "state comes from a fit with another optimizer or other shapes of params. Pass that "
            "fit's optimizer and params, or leave state out to begin again"
        )
    if not validates:
        state = state._replace(best=None, best_loss=jnp.full_like(state.best_loss, np.inf))
    elif state.best is None:
        state = state._replace(best=values, best_step=state.step)
    return state._replace(key_data=jax.random.key_data(key))


def _layout(tree: Any) -> Any:
    return jax.tree.structure(tree), [np.shape(leaf) for leaf in jax.tree.leaves(tree)]


def _of_steps_taken(records: Record) -> Record:
    taken = int(np.count_nonzero(np.asarray(records.taken)))
    if taken == len(records.taken):
        return records
    return jax.tree.map(lambda values: jnp.asarray(np.asarray(values)[:taken]), records)
