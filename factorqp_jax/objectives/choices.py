"""Solves an objective under discrete limits: a search for the pieces, then a convex solve on them.

That last solve gives the certificate and the derivatives. Without such limits, no search runs.
"""

import jax.numpy as jnp
from jax import Array

from factorqp_jax.constraints import DISCRETE, present
from factorqp_jax.discrete.limits import is_invalid, unpacked
from factorqp_jax.objectives import choice_search
from factorqp_jax.objectives.choice_status import judged
from factorqp_jax.objectives.mandate import Goal, Mandate
from factorqp_jax.objectives.statement import is_bad
from factorqp_jax.objectives.task import Task, limits_in, within
from factorqp_jax.solution import Solution
from factorqp_jax.status import Cause
from factorqp_jax.support.arrays import first_true


def solve(
    mandate: Mandate, task: Task, fault: Array | int = Cause.NONE, seed: Array | None = None
) -> Solution:
    """Solves a task. A search first tries the choices of ``seed``, or by default no trade."""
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
    limits = limits_in(mandate, task.goal.costly)
    seed = limits.pieces.points[-1] if seed is None else seed
    found = choice_search.find(mandate, task, fault, seed)

    # If the search found no portfolio, the convex solve may give the cause.
    chosen = found.best.value < jnp.inf
    choice = unpacked(found.best.choice, len(limits.pieces.low))
    lower, upper = (
        jnp.where(chosen, *ends) for ends in zip(limits.hull(choice), mandate.bounds, strict=True)
    )
    solution = task.convex(within(mandate, lower, upper), fault)
    return judged(mandate, limits, found, solution, sum(1 << DISCRETE.index(n) for n in given))


def least_variance(mandate: Mandate) -> Solution:
    return solve(mandate, Task(Goal(2.0)))
