"""Reads what a sweep's ``solve`` returns. To sweep another type of result, register it here."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from factorqp_jax.backtests.result import Backtest
from factorqp_jax.inputs.conversion import as_array
from factorqp_jax.inputs.labels import Labels
from factorqp_jax.inputs.records import fields, order_of
from factorqp_jax.plans.result import Plan
from factorqp_jax.solution import Solution
from factorqp_jax.status import Status, has_failed


class Reading(NamedTuple):
    """What a sweep takes from one scenario's result."""

    status: Array  # One number, or a grid of them if the scenario solves a grid.
    figures: dict[str, Array]  # The figures that are always kept.
    extras: Mapping[str, Any]  # Arrays that `keep` may name, beside the result's attributes.
    weights: Array | None = None  # A portfolio for each status, to average over the scenarios.
    assets: Labels | None = None


def as_figures(source: str, arrays: Any) -> dict[str, Array]:
    """Checks a dict of figures from the user's function ``source``."""
    if not isinstance(arrays, Mapping) or not all(
        isinstance(name, str) and name.isidentifier() for name in arrays
    ):
        raise TypeError(f"{source} must return a dict of arrays whose keys are identifiers")

    def as_figure(name: str, value: Any) -> Array:
        plain = isinstance(value, Array | int)
        return jnp.asarray(value if plain else as_array(f"{source}'s {name!r}", value))

    return {name: as_figure(name, value) for name, value in arrays.items()}


def read(result: Any) -> Reading:
    # Called directly, the reader would make its warnings point at functools, not at the user.
    return _reader.dispatch(type(result))(result)


@functools.singledispatch
def _reader(result: Any) -> Reading:
    raise TypeError(
        "solve must return a Solution, a Plan, a Backtest or a dict of arrays, but returned "
        f"{type(result).__name__}"
    )


@_reader.register
def _(result: Solution) -> Reading:
    figures = {
        "iterations": result.iterations,
        "volatility": result.volatility,
        "held": jnp.zeros_like(result.status, jnp.int32),  # `moments` fills this in.
    }
    if fields(result).bound is not None:
        figures["gap"] = result.gap
    if result.expected_return is not None:
        figures["expected_return"] = result.expected_return
    weights = fields(result).weights
    return Reading(result.status, figures, {}, weights, order_of(result).get("asset"))


@_reader.register
def _(result: Plan) -> Reading:
    """The weights that a sweep averages are the first period's, which are the ones to trade to."""
    own = fields(result)
    figures = {
        "iterations": own.iterations,
        "objective": own.objective,
        "total_costs": jnp.sum(own.costs, -1),
        "turnover": jnp.sum(jnp.abs(own.trades), (-2, -1)),
        "held": jnp.zeros_like(own.status, jnp.int32),  # `moments` fills this in.
    }
    return Reading(own.status, figures, {}, own.weights[..., 0, :], order_of(result).get("asset"))


@_reader.register
def _(result: Backtest) -> Reading:
    """A history fails if bad input ended it, or if its solves failed and it never traded.

    Any other history counts, even with ruin or some failed solves. Those go with bad markets, so
    leaving them out would flatter every mean.
    """
    own = fields(result)
    failed = has_failed(own.status)
    first_failure = jnp.take_along_axis(own.status, jnp.argmax(failed, -1, keepdims=True), -1)
    never_traded = jnp.any(failed, -1) & jnp.all(own.turnover == 0, -1)
    status = jnp.where(own.status[..., -1] == Status.RUINED, Status.RUINED, Status.SOLVED)
    status = jnp.where(never_traded, first_failure[..., 0], status)
    status = jnp.where(jnp.isnan(own.wealth[..., -1]), Status.INVALID_INPUT, status)
    summary = as_figures("summary", result.summary())
    return Reading(status, summary, own.figures or {}, None, order_of(result).get("asset"))


@_reader.register(Mapping)
def _(result: Mapping[str, Any]) -> Reading:
    """A dict may have a ``status``. Without one, it fails if any of its numbers is not finite."""
    figures = as_figures("solve", result)
    if "status" in figures:
        status = figures.pop("status")
        if not jnp.issubdtype(status.dtype, jnp.integer):
            raise TypeError(
                f"solve returned a 'status' of type {status.dtype}, but expected Status values. "
                "Use another name for a figure of your own"
            )
        known = (status >= min(Status).value) & (status <= max(Status).value)
        return Reading(jnp.where(known, status, Status.INVALID_INPUT), figures, {})
    sound = jnp.all(jnp.array([jnp.all(jnp.isfinite(values)) for values in figures.values()]))
    return Reading(jnp.where(sound, Status.SOLVED, Status.INVALID_INPUT), figures, {})
