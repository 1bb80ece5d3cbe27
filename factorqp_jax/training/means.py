"""The mean loss of many periods, and its gradient, without the periods that have a fault."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from factorqp_jax.training.panels import Panel
from factorqp_jax.training.parameters import Parameters
from factorqp_jax.training.periods import Fault, Outcome, Periods, Terms

# Each period has a gradient of its own, so that one which is not finite spoils no other. Periods
# are taken in groups whose gradients have at most this many numbers together.
_GRADIENT_NUMBERS = 2**23


class Mean(NamedTuple):
    """Means over the periods without a fault. They are zero if there is no such period."""

    loss: Array
    gradient: Any
    statistics: Any
    missing: Array  # This is a sum, not a mean.
    faults: Array  # Each period's `Fault`.


class Objective(NamedTuple):
    """The loss of some periods, as a function of the parameters."""

    periods: Periods
    panel: Panel
    terms: Terms
    key: Array

    def _outcome(self, values: Parameters, period: Array) -> Outcome:
        key = jax.random.fold_in(self.key, period)
        return self.periods.outcome(values, self.panel, self.terms, period, key)

    def value(self, values: Parameters, chosen: Array, wanted: Array | None = None) -> Mean:
        """The mean loss of the ``chosen`` periods, or of those among them that are ``wanted``."""
        if wanted is not None:
            # A sound period stands in for the others, so that their NaNs reach no derivative.
            chosen = jnp.where(wanted, chosen, chosen[jnp.argmax(wanted)])
        outcomes = jax.vmap(self._outcome, (None, 0))(values, chosen)
        counted = outcomes.fault == 0
        counted = counted if wanted is None else counted & wanted
        loss, missing = _sums((outcomes.loss, outcomes.missing), counted)
        return Mean(_divided(loss, counted), None, None, missing, outcomes.fault)

    def value_and_gradient(self, values: Parameters, chosen: Array) -> Mean:
        def loss(trained: Any, period: Array) -> tuple[Array, Outcome]:
            outcome = self._outcome(values._replace(trained=trained), period)
            return outcome.loss, outcome

        def one(period: Array) -> tuple[Any, Array]:
            gradient, outcome = jax.grad(loss, has_aux=True)(values.trained, period)
            sound = jnp.all(jnp.array([jnp.isfinite(g).all() for g in jax.tree.leaves(gradient)]))
            fault = jnp.where((outcome.fault == 0) & ~sound, Fault.GRADIENT.value, outcome.fault)
            return (outcome.loss, gradient, outcome.statistics, outcome.missing), fault

        numbers = sum(leaf.size for leaf in jax.tree.leaves(values))
        most = max(_GRADIENT_NUMBERS // max(numbers, 1), 1)
        (*totals, missing), faults = _summed_in_groups(one, chosen, most)
        loss_mean, gradient, statistics = _divided(totals, faults == 0)
        return Mean(loss_mean, gradient, statistics, missing, faults)


def _summed_in_groups(
    one: Callable[[Array], tuple[Any, Array]], chosen: Array, most: int
) -> tuple[Any, Array]:
    """Sums ``one(period)[0]`` over the periods whose fault, ``one(period)[1]``, is zero."""

    @jax.jit  # So that it is traced once, for its shapes and for the loop.
    def group(periods: Array, real: Array) -> tuple[Any, Array]:
        values, faults = jax.vmap(one)(periods)
        return _sums(values, real & (faults == 0)), faults

    count = len(chosen)
    groups = -(-count // most)
    if groups == 1:
        return group(chosen, jnp.ones(count, bool))
    places = jnp.arange(groups * -(-count // groups)).reshape(groups, -1)
    inputs = chosen[jnp.minimum(places, count - 1)], places < count

    def add(totals: Any, inputs: tuple[Array, Array]) -> tuple[Any, Array]:
        sums, faults = group(*inputs)
        return jax.tree.map(jnp.add, totals, sums), faults

    shapes = group.eval_shape(inputs[0][0], inputs[1][0])[0]
    totals, faults = lax.scan(add, jax.tree.map(jnp.zeros_like, shapes), inputs)
    return totals, faults.reshape(-1)[:count]


def _sums(tree: Any, counted: Array) -> Any:
    def total(values: Array) -> Array:
        mask = counted.reshape(-1, *[1] * (values.ndim - 1))
        return jnp.sum(jnp.where(mask, values, 0), axis=0, dtype=values.dtype)

    return jax.tree.map(total, tree)


def _divided(totals: Any, counted: Array) -> Any:
    count = jnp.maximum(jnp.sum(counted), 1)
    return jax.tree.map(lambda total: total / count.astype(total.dtype), totals)
