"""The training loop: one compiled scan of the optimiser's steps, with validation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from factorqp_jax.support.arrays import choose
from factorqp_jax.training.means import Mean, Objective
from factorqp_jax.training.panels import Panel
from factorqp_jax.training.parameters import Parameters
from factorqp_jax.training.periods import Periods, Terms, blamed_on_features
from factorqp_jax.training.result import FitState

# These are folded into a key, to set the predictions' draws apart from the choice of periods.
_PREDICTION_STREAM = 2**31 - 1
_VALIDATION_STREAM = 2**31 - 2


class Record(NamedTuple):
    """What happened at one step. A step that ``patience`` skipped has NaN losses."""

    taken: Array
    loss: Array
    failures: Array
    missing: Array
    validation_loss: Array | None


class Progress(NamedTuple):
    """What one step hands to the next."""

    values: Parameters
    state: FitState
    faults: tuple[Array, ...]  # For each panel, every period's gravest `Fault` so far.


class Loop(NamedTuple):
    """What a fit depends on, other than its arrays."""

    periods: tuple[Periods, ...]  # For training, and then for any validation.
    optimizer: Any
    steps: int
    batch_size: int | None
    patience: int | None

    def run(
        self,
        values: Parameters,
        state: FitState,
        panels: tuple[Panel, ...],
        terms: Terms,
        key: Array,
    ) -> tuple[Progress, Record]:
        @jax.jit  # So that it is traced once, for its shapes and for the loop.
        def step(progress: Progress) -> tuple[Progress, Record]:
            return self._step(progress, panels, terms, key)

        def skip(progress: Progress) -> tuple[Progress, Record]:
            return progress, jax.tree.map(_blank, step.eval_shape(progress)[1])

        def step_unless_stopped(progress: Progress, _: None) -> tuple[Progress, Record]:
            if self.patience is None:
                return step(progress)
            waited = progress.state.step - progress.state.best_step
            return lax.cond(waited > self.patience, skip, step, progress)

        faults = tuple(jnp.zeros(len(panel.returns), jnp.int32) for panel in panels)
        progress = Progress(values, state, faults)
        progress, records = lax.scan(step_unless_stopped, progress, length=self.steps)
        faults = tuple(
            jax.vmap(blamed_on_features, (0, None, 0))(own, panel, jnp.arange(len(own)))
            for own, panel in zip(progress.faults, panels, strict=True)
        )
        return progress._replace(faults=faults), records

    def _step(
        self, progress: Progress, panels: tuple[Panel, ...], terms: Terms, key: Array
    ) -> tuple[Progress, Record]:
        values, state, faults = progress
        step_key = jax.random.fold_in(key, state.step)
        chosen = jnp.arange(len(panels[0].returns))
        if self.batch_size is not None:
            chosen = jax.random.choice(step_key, chosen, (self.batch_size,), replace=False)
        prediction_key = jax.random.fold_in(step_key, _PREDICTION_STREAM)
        objective = Objective(self.periods[0], panels[0], terms, prediction_key)
        mean = objective.value_and_gradient(values, chosen)
        new_faults = [faults[0].at[chosen].max(mean.faults)]

        validation_loss = None
        if len(panels) > 1:
            validation_key = jax.random.fold_in(key, _VALIDATION_STREAM)
            held_out = Objective(self.periods[1], panels[1], terms, validation_key)
            validated = held_out.value(values, jnp.arange(len(panels[1].returns)))
            validation_loss = _loss_or_nan(validated)
            state = _with_best(state, values, validation_loss)
            new_faults.append(jnp.maximum(faults[1], validated.faults))

        # A step without any period changes nothing, not even by momentum or weight decay.
        moved = self._moved(values, state.optimizer, objective, chosen, mean)
        values, memory = choose(jnp.any(mean.faults == 0), moved, (values, state.optimizer))
        state = state._replace(optimizer=memory, step=state.step + 1)
        failures = jnp.sum(mean.faults != 0)
        record = Record(
            jnp.array(True), _loss_or_nan(mean), failures, mean.missing, validation_loss
        )
        return Progress(values, state, tuple(new_faults)), record

    def _moved(
        self, values: Parameters, memory: Any, objective: Objective, chosen: Array, mean: Mean
    ) -> tuple[Parameters, Any]:
        """The parameters and the optimiser's state after one update."""
        import optax

        def loss_at(trained: Any) -> Array:
            """The loss of this step's periods, for an optimiser with a line search."""
            return objective.value(values._replace(trained=trained), chosen, mean.faults == 0).loss

        updates, memory = optax.with_extra_args_support(self.optimizer).update(
            mean.gradient,
            memory,
            values.trained,
            value=mean.loss,
            grad=mean.gradient,
            value_fn=loss_at,
        )
        statistics = jax.tree.map(
            lambda a, b: b.astype(a.dtype), values.statistics, mean.statistics
        )
        return Parameters(optax.apply_updates(values.trained, updates), statistics), memory


def _loss_or_nan(mean: Mean) -> Array:
    return jnp.where(jnp.any(mean.faults == 0), mean.loss, jnp.nan)


def _with_best(state: FitState, values: Parameters, loss: Array) -> FitState:
    loss = loss.astype(state.best_loss.dtype)
    best, best_loss, best_step = choose(
        loss < state.best_loss,
        (values, loss, state.step),
        (state.best, state.best_loss, state.best_step),
    )
    return state._replace(best=best, best_loss=best_loss, best_step=best_step)


def _blank(shape: jax.ShapeDtypeStruct) -> Array:
    return jnp.full((), jnp.nan if jnp.issubdtype(shape.dtype, jnp.floating) else 0, shape.dtype)
