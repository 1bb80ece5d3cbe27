"""Gives a solution under discrete limits its status, from what the search proved."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from factorqp_jax.discrete import search
from factorqp_jax.discrete.limits import Limits
from factorqp_jax.inputs.records import fields, replaced
from factorqp_jax.objectives.mandate import Mandate
from factorqp_jax.objectives.reading import overruled
from factorqp_jax.solution import Solution, relative_gap
from factorqp_jax.status import Cause, Status, has_no_answer
from factorqp_jax.support.arrays import divide, first_true


def judged(
    mandate: Mandate, limits: Limits, found: search.Found, solution: Solution, which: int
) -> Solution:
    """The last solve's solution, with the search's bound and status."""
    own = lax.stop_gradient(fields(solution).__dict__)
    chosen = found.best.value < jnp.inf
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
    weights = jnp.sign(limits.budget) * mandate.budget_weights
    budget = jnp.abs(limits.budget)
    ends = [jnp.where(weights == 0, 0, weights * bound) for bound in mandate.bounds]
    needed = jnp.ceil(divide(budget * (1 - mandate.tol), jnp.max(jnp.maximum(*ends))))
    needed = lax.stop_gradient(jnp.maximum(needed, budget != 0))
    if limits.min_holding is None:
        return needed, jnp.bool_(False)
    least = jnp.where(jnp.minimum(*ends) < 0, 0, jnp.abs(weights) * limits.min_holding)
    return needed, needed * jnp.min(least) > budget * (1 + mandate.tol)
