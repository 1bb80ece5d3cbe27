"""Runs the branch and bound of ``discrete/`` for an objective, a few scenarios at a time."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from factorqp_jax.discrete import search
from factorqp_jax.inputs.records import fields, replaced
from factorqp_jax.kernel import primitive
from factorqp_jax.objectives import lagrangian
from factorqp_jax.objectives.mandate import Mandate
from factorqp_jax.objectives.statement import turnover_cap
from factorqp_jax.objectives.task import Task, limits_in, within
from factorqp_jax.solver.xla.platforms import PLATFORMS
from factorqp_jax.status import Cause
from factorqp_jax.support.arrays import finite
from factorqp_jax.support.chunks import batch_shape, chunked_map
from factorqp_jax.support.machine import require_room

_HOST_CHUNK = 4  # A CPU searches this many scenarios at once, and each waits for the slowest.


def find(mandate: Mandate, task: Task, fault: Array, seed: Array) -> search.Found:
    """The best choice of holdings and trades that the search finds. It has no derivative."""
    mandate = mandate._replace(init=None)
    if mandate.trading is not None:  # the search is traced later, outside any backtest
        trading = replaced(mandate.trading, max_turnover=turnover_cap(mandate))
        mandate = mandate._replace(trading=trading)
    places = search.places_for(mandate.options.max_nodes)
    bounds = jnp.full(places, jnp.inf, mandate.tol.dtype).at[0].set(-jnp.inf)
    aversion = jnp.asarray(task.goal.aversion, bounds.dtype)
    task = task._replace(goal=task.goal._replace(aversion=aversion))
    inputs = jax.tree.map(jnp.asarray, (mandate, task, fault, seed, bounds))
    return primitive.call(_SEARCH, *lax.stop_gradient(inputs), backend="jax")


def _search_bytes(mandate: Mandate) -> int:
    """The memory of one scenario's tree, which a loop may hold twice, and of its solves."""
    p, q = mandate.model.loadings.shape
    rows = mandate.constraints.num_rows
    return 2 * search.places_for(mandate.options.max_nodes) * (p + 8 * (q + rows) + 64) + 16 * p * q


def _search(mandate: Mandate, task: Task, fault: Array, seed: Array, bounds: Array) -> search.Found:
    limits, goal = limits_in(mandate, task.goal.costly), task.goal
    if mandate.trading is not None:
        mandate = mandate._replace(trading=replaced(mandate.trading, fixed_cost=None))
    if task.rate is not None and goal.reward is not None:
        goal = goal._replace(reward=goal.reward - task.rate)
    dual = lagrangian.Lagrangian(mandate, goal, limits, task.target, task.rate is not None)

    def convex(lower: Array, upper: Array) -> search.Convex:
        skip = jnp.where(jnp.all(lower <= upper), fault, jnp.int32(Cause.SKIPPED))
        solution = task.convex(within(mandate, lower, upper), skip)
        own, start = fields(solution), dual.start(solution)
        size = finite(jnp.sum(jnp.abs(own.terms)))
        return search.Convex(
            finite(own.weights), jnp.sum(own.terms), size, own.status, own.iterations, start
        )

    objective = search.Objective(
        convex, dual.relax, lagrangian.variances(mandate.model), mandate.tol
    )
    gap, max_nodes = mandate.options.gap, mandate.options.max_nodes
    return search.search(objective, limits, seed, gap, max_nodes, bounds, dual.start(None))


def _in_chunks(*arguments: Any) -> search.Found:
    *inputs, rank, device = arguments
    platform = PLATFORMS[device]
    one = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[rank:], a.dtype), inputs[0])
    each = _search_bytes(one)
    most = _HOST_CHUNK if platform.host else max(platform.chunk_bytes() // each, 1)
    if platform.host:
        together = min(most, math.prod(batch_shape(inputs, rank)))
        require_room("max_nodes", one.options.max_nodes, together * each)
    return chunked_map(_search, inputs, rank, most)


def _results(
    mandate: Mandate, task: Task, fault: Array, seed: Array, bounds: Array
) -> search.Found:
    shapes = [((), bounds.dtype), ((), np.int32), (seed.shape, np.uint8)]
    like: list[Any] = [jax.ShapeDtypeStruct(*shape) for shape in shapes]
    real, whole, choice = like
    return search.Found(search.Incumbent(real, real, choice), real, whole, whole)


_SEARCH = primitive.Routine(_results, None, _in_chunks)
