"""The greatest return at a volatility: mean-variance at a risk aversion that has to be found."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from factorqp_jax.inputs.records import fields, replaced
from factorqp_jax.objectives import risk_limit
from factorqp_jax.objectives.mandate import Goal, Mandate
from factorqp_jax.objectives.reading import read
from factorqp_jax.objectives.search import Bracket, Evaluation, RootProblem, find, implicit_root
from factorqp_jax.objectives.solving import finish, no_tracking, run
from factorqp_jax.solution import Solution
from factorqp_jax.solver import dispatch
from factorqp_jax.solver.problem import Point
from factorqp_jax.status import Cause
from factorqp_jax.support.arrays import divide, finite, first_true


def solve(mandate: Mandate, expected_returns: Array, target: Array, fault: Array | int) -> Solution:
    goal = Goal(1.0, expected_returns, expected_returns, tracking=no_tracking(mandate))
    fixed, plain, limit = lax.stop_gradient((mandate, goal, target))
    fault = first_true({Cause.BAD_PARAMETER: jnp.isnan(target)}, fault)
    (aversion, tracking), outcome = find(fixed, _root_problem(fixed, plain, limit), None, fault)
    goal = goal._replace(tracking=tracking)
    aversion = implicit_root(_condition, (mandate, goal, outcome, target), aversion)
    solution = finish(mandate, goal._replace(aversion=aversion), outcome)
    price = jnp.where(jnp.isnan(solution.residual), jnp.nan, aversion * finite(solution.volatility))
    terms = fields(solution).terms * np.array([0, 1, 1], price.dtype)  # risk is only a limit
    return replaced(solution, multipliers=replaced(solution.multipliers, target=price), terms=terms)


def first_unit(mandate: Mandate, guess: Array) -> Array:
    """The t to try first: that of the warm start, if it has one."""
    if mandate.init is None:
        return guess
    return jnp.where(mandate.init.aversion > 0, 1 / mandate.init.aversion, guess)


def _root_problem(mandate: Mandate, goal: Goal, target: Array) -> RootProblem:
    """In the first guess, the engine looks for the aversion itself, and so reads B only once."""
    tol, per_unit = mandate.tol, risk_limit.sizes_per_unit(mandate, goal.reward)
    absolute = mandate.benchmark is None and goal.tracking is None
    seeks = absolute and dispatch.seeks_variance(mandate.options.backend)
    # As for a portfolio that spends the budget, and holds more if the target is above its assets'.
    budget = mandate.constraints.budget
    size = jnp.maximum(0 if budget is None else jnp.abs(budget), target / per_unit.variance**0.5)
    guess = divide(1, first_unit(mandate, divide(target**2, per_unit.gain * size)))

    def evaluate(at: Bracket, unit: Array, start: Point, fault: Array) -> Evaluation:
        aversion = jnp.where(at.first, 1, 1 / (unit * jnp.sqrt(at.trial)))
        trial = goal._replace(aversion=jnp.where(at.guessing, guess, aversion), charged=~at.first)
        if seeks:
            trial = trial._replace(variance=jnp.where(at.guessing, target**2, 0))
        trial, outcome = run(mandate, trial, start, fault)
        if seeks:
            trial = trial._replace(aversion=outcome.aversion)
        solution = read(mandate, trial, outcome)
        variance = solution.variance
        sizes = risk_limit.sizes_of(mandate, outcome.point.values, per_unit)
        price = jnp.where(at.guessing, jnp.inf, aversion)  # the first guess must meet the target
        rounding_bound = risk_limit.rounding_bound(
            mandate.model, fields(solution).exposures, target
        )
        excess, error, unreached = risk_limit.judge(
            target, variance, rounding_bound, price, sizes, at, tol
        )
        return Evaluation(
            trial,
            outcome,
            excess,
            error,
            verdict=first_true({Cause.VOLATILITY_UNREACHED: unreached}),
            detail=solution.volatility,
            needed=~at.guessing & (~at.probing | jnp.isinf(target)),
            unit=first_unit(mandate, sizes.unit(variance, tol)),
        )

    has_guess = seeks & (target > 0) & (finite(guess) > 0)
    return RootProblem(
        evaluate, goal, lambda goal: (goal.aversion, goal.tracking), 100.0, has_guess
    )


def _condition(inputs: Any, aversion: Array) -> Array:
    mandate, goal, outcome, target = inputs
    solution = finish(mandate, goal._replace(aversion=aversion), outcome)
    raw = fields(solution)
    return risk_limit.binding(
        mandate, target, raw.weights, raw.exposures, solution.variance, solution.solved
    )
