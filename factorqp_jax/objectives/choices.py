"""Solves an objective under discrete limits: a search for the pieces, then a convex solve on them.

That last solve gives the certificate and the derivatives. Without such limits it is all there is.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from factorqp_jax.constraints import DISCRETE, present
from factorqp_jax.discrete import search
from factorqp_jax.discrete.limits import Limits, is_invalid, limits_of, unpacked
from factorqp_jax.inputs.records import fields, replaced
from factorqp_jax.kernel import primitive
from factorqp_jax.objectives import lagrangian, sharpe, solving, volatility
from factorqp_jax.objectives.mandate import Goal, Mandate
from factorqp_jax.objectives.reading import overruled
from factorqp_jax.objectives.statement import is_bad, turnover_cap
from factorqp_jax.solution import Solution, relative_gap
from factorqp_jax.solver.xla.platforms import PLATFORMS
from factorqp_jax.status import Cause, Status, has_no_answer
from factorqp_jax.support.arrays import divide, finite, first_true
from factorqp_jax.support.chunks import batch_shape, chunked_map
from factorqp_jax.support.machine import require_room

_HOST_CHUNK = 4  # scenarios that a CPU searches together. Each waits for the slowest


class Task(NamedTuple):
    """A goal, or its reward at a target volatility, or its best ratio over a risk-free rate."""

    goal: Goal
    target: Array | None = None
    rate: Array | None = None

    def convex(self, mandate: Mandate, fault: Array | int = Cause.NONE) -> Solution:
        returns: Any = self.goal.returns
        if self.target is not None:
            return volatility.solve(mandate, returns, self.target, fault)
        if self.rate is not None:
            return sharpe.solve(mandate, returns, self.rate, fault)
        return solving.solve(mandate, self.goal, fault)


def solve(
    mandate: Mandate, task: Task, fault: Array | int = Cause.NONE, seed: Array | None = None
) -> Solution:
    """The search first tries the holdings and trades of ``seed``, or by default to stay put."""
    constraints, trading, options = mandate.constraints, mandate.trading, mandate.options
    if not (given := present(DISCRETE, constraints, trading)):
        return task.convex(mandate, fault)
    if options.smoothing is not None:
        raise ValueError(
            f"smoothing keeps each weight off its bounds, so it rules out {next(iter(given))}. "
            "Train without the discrete limits, and add them for the final solve"
        )
    checks = {
        Cause.BAD_OPTIONS: ~(options.gap >= 0),
        Cause.BAD_DISCRETE: is_invalid(constraints, trading),
        Cause.BAD_TRADING: is_bad(given.get("fixed_cost"), least=0),
    }
    fault = jnp.where(fault == Cause.NONE, first_true(checks), jnp.int32(fault))
    limits, plain = limits_in(mandate, task.goal.costly), mandate._replace(init=None)
    if trading is not None:  # the search is traced later, outside any backtest
        plain = plain._replace(trading=replaced(trading, max_turnover=turnover_cap(mandate)))
    places = search.places_for(options.max_nodes)
    bounds = jnp.full(places, jnp.inf, mandate.tol.dtype).at[0].set(-jnp.inf)
    seed = limits.pieces.points[-1] if seed is None else seed
    task = task._replace(
        goal=task.goal._replace(aversion=jnp.asarray(task.goal.aversion, bounds.dtype))
    )
    inputs = jax.tree.map(jnp.asarray, (plain, task, fault, seed, bounds))
    found = primitive.call(_SEARCH, *lax.stop_gradient(inputs), backend="jax")

    # Without a portfolio, the convex problem may know why.
    chosen, choice = found.best.value < jnp.inf, unpacked(found.best.choice, len(limits.pieces.low))
    lower, upper = (
        jnp.where(chosen, *ends) for ends in zip(limits.hull(choice), mandate.bounds, strict=True)
    )
    solution = task.convex(_within(mandate, lower, upper), fault)
    return _judged(mandate, limits, found, solution, sum(1 << DISCRETE.index(n) for n in given))


def least_variance(mandate: Mandate) -> Solution:
    return solve(mandate, Task(Goal(2.0)))


def limits_in(mandate: Mandate, costly: Array | bool = True) -> Limits:
    lower, upper = (jnp.broadcast_to(b, mandate.model.specific_var.shape) for b in mandate.bounds)
    return limits_of(lower, upper, mandate.constraints, mandate.trading, costly)


def _within(mandate: Mandate, lower: Array, upper: Array) -> Mandate:
    return mandate._replace(constraints=replaced(mandate.constraints, lower=lower, upper=upper))


def _search_bytes(mandate: Mandate) -> int:
    """For one scenario: its tree, which a loop may hold twice, and its solves' workspace."""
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
        solution = task.convex(_within(mandate, lower, upper), skip)
        own, start = fields(solution), dual.start(solution)
        size = finite(jnp.sum(jnp.abs(own.terms)))
        return search.Convex(
            finite(own.weights), solution.objective, size, own.status, own.iterations, start
        )

    objective = search.Objective(
        convex, dual.relax, lagrangian.variances(mandate.model), mandate.tol
    )
    gap, max_nodes = mandate.options.gap, mandate.options.max_nodes
    return search.search(objective, limits, seed, gap, max_nodes, bounds, dual.start(None))


def _in_chunks(*arguments: Any) -> search.Found:
    *inputs, rank, device = arguments
    platform, one = (
        PLATFORMS[device],
        jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[rank:], a.dtype), inputs[0]),
    )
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


def _judged(
    mandate: Mandate, limits: Limits, found: search.Found, solution: Solution, which: int
) -> Solution:
    """The last solve's solution, with the search's bound and status."""
    own, chosen = lax.stop_gradient(fields(solution).__dict__), found.best.value < jnp.inf
    objective, cause = jnp.sum(own["terms"]), own["cause"]
    gap = relative_gap(own["terms"], found.bound)
    exact = gap <= 8 * mandate.tol
    needed, crowded = _names_needed(mandate)
    proved = ~chosen & ((found.bound == jnp.inf) | crowded)
    most = jnp.inf if mandate.constraints.max_holdings is None else limits.most[0]
    # A choice that was solved once and is infeasible now is on the edge of the tolerance.
    explained = has_no_answer(cause) & jnp.where(
        chosen, own["status"] != Status.INFEASIBLE, own["status"] != Status.UNBOUNDED
    )
    verdicts = {
        Cause.TOO_FEW_HOLDINGS: ~explained & proved & (needed > most),
        Cause.DISCRETE_CONFLICT: ~explained & proved,
        Cause.NODES_SPENT: ~explained & (~chosen | has_no_answer(cause)),
        Cause.GAP_OPEN: (cause == Cause.NONE) & ~exact & ~(gap <= mandate.options.gap),
    }
    verdict = first_true(verdicts)
    detail: Any = which
    for key, value in {
        Cause.NONE: own["detail"],
        Cause.GAP_OPEN: gap,
        Cause.TOO_FEW_HOLDINGS: needed,
    }.items():
        detail = jnp.where(verdict == key, value, detail)
    solution = overruled(solution, jnp.where(verdict == Cause.NONE, cause, verdict))
    bound = jnp.where(exact, objective, found.bound)
    return replaced(
        solution, detail=detail, bound=bound, iterations=own["iterations"] + found.steps
    )


def _names_needed(mandate: Mandate) -> tuple[Array, Array]:
    """The fewest holdings that meet the budget, and whether their least sizes then exceed it."""
    limits = mandate.constraints
    if limits.budget is None:
        return jnp.zeros_like(mandate.tol), jnp.bool_(False)
    weights, budget = jnp.sign(limits.budget) * mandate.budget_weights, jnp.abs(limits.budget)
    ends = [jnp.where(weights == 0, 0, weights * bound) for bound in mandate.bounds]
    needed = jnp.ceil(divide(budget * (1 - mandate.tol), jnp.max(jnp.maximum(*ends))))
    needed = lax.stop_gradient(jnp.maximum(needed, budget != 0))
    if limits.min_holding is None:
        return needed, jnp.bool_(False)
    least = jnp.where(jnp.minimum(*ends) < 0, 0, jnp.abs(weights) * limits.min_holding)
    return needed, needed * jnp.min(least) > budget * (1 + mandate.tol)
