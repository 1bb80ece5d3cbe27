"""The best Sharpe ratio: mean-variance at the aversion that equals excess return over variance.

With t = 1/aversion, t·return - variance is linear in t on each piece, so ``search.py`` seeks t.
Where the limits other than the budget form a cone, the first guess is the answer: the solve without
the budget, scaled to meet it.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from factorqp_jax.constraints import costs_of
from factorqp_jax.inputs.records import fields, replaced
from factorqp_jax.objectives import risk_limit
from factorqp_jax.objectives.mandate import Goal, Mandate
from factorqp_jax.objectives.reading import read
from factorqp_jax.objectives.search import Bracket, Evaluation, RootProblem, find, implicit_root
from factorqp_jax.objectives.solving import finish, no_tracking, run
from factorqp_jax.objectives.statement import any_soft
from factorqp_jax.objectives.volatility import first_unit
from factorqp_jax.solution import Solution
from factorqp_jax.solver.problem import Outcome, Point
from factorqp_jax.status import Cause
from factorqp_jax.support.arrays import divide, finite, first_true, root
from factorqp_jax.support.thresholds import thresholds


def solve(
    mandate: Mandate, expected_returns: Array, risk_free_rate: Array, fault: Array | int
) -> Solution:
    checks = {
        Cause.BAD_PARAMETER: ~jnp.isfinite(risk_free_rate),
        Cause.PENALTY_IN_RATIO: any_soft(mandate),
    }
    if mandate.trading is not None:
        charged = [jnp.any(cost > 0) for cost in costs_of(mandate.trading)]
        checks[Cause.COSTS_IN_RATIO] = jnp.any(jnp.stack(charged))
    reward = expected_returns - risk_free_rate
    goal = Goal(1.0, reward, expected_returns, tracking=no_tracking(mandate))
    fixed, plain = lax.stop_gradient((mandate, goal))
    (aversion, tracking), outcome = find(
        fixed, _root_problem(fixed, plain), None, first_true(checks, fault)
    )
    goal = goal._replace(tracking=tracking)
    aversion = implicit_root(_condition, (mandate, goal, outcome), aversion)
    solution = finish(mandate, goal._replace(aversion=aversion), outcome)

    unit = divide(1, root(finite(solution.variance)))
    multipliers = jax.tree.map(
        lambda m: jnp.where(jnp.isnan(m), m, finite(m) * unit), solution.multipliers
    )
    terms = fields(solution).terms
    terms = jnp.where(jnp.isnan(terms), terms, finite(terms) * jnp.stack([0 * unit, unit, unit]))
    unit, rate = lax.stop_gradient((unit, risk_free_rate))
    return replaced(solution, multipliers=multipliers, unit=unit, rate=rate, terms=terms)


def _is_cone(mandate: Mandate) -> Array:
    """Whether every limit but the budget still holds when a portfolio is scaled."""
    c, trading = mandate.constraints, mandate.trading
    bounds = [*mandate.bounds, c.row_lower, c.row_upper]
    caps: list[Any] = [c.max_leverage, c.max_tracking_error, trading and trading.max_turnover]
    tests = [jnp.all((bound == 0) | jnp.isinf(bound)) for bound in bounds]
    tests += [jnp.equal(cap, jnp.inf) for cap in caps if cap is not None]
    if mandate.options.smoothing is not None:
        tests.append(mandate.options.smoothing == 0)
    return jnp.all(jnp.stack(tests))


def _shrunk(outcome: Outcome, factor: Array) -> Outcome:
    """The outcome on a cone at ``factor`` times the aversion."""
    point = outcome.point
    return outcome._replace(
        point=point._replace(values=point.values / factor, exposures=point.exposures / factor),
        specific=outcome.specific / factor**2,
        parts=tuple(part / factor for part in outcome.parts),
    )


def _root_problem(mandate: Mandate, goal: Goal) -> RootProblem:
    tol, reward = mandate.tol, goal.reward
    assert reward is not None
    per_unit = risk_limit.sizes_per_unit(mandate, reward)
    eps = thresholds(tol.dtype).eps
    budget = (
        jnp.zeros_like(tol) if mandate.constraints.budget is None else mandate.constraints.budget
    )

    def evaluate(at: Bracket, unit: Array, start: Point, fault: Array) -> Evaluation:
        aversion = jnp.where(at.first | at.guessing, 1, 1 / (unit * at.trial))
        scaled = at.guessing & (budget != 0)
        trial = goal._replace(aversion=aversion, charged=~at.first, budgeted=~scaled)
        trial, outcome = run(mandate, trial, start, fault)
        x, variance = outcome.point.values, read(mandate, trial, outcome).variance
        gain = jnp.sum(reward * x)
        sizes = risk_limit.sizes_of(mandate, x, per_unit)
        riskless = sizes.is_riskless(variance, tol)

        idle = at.first | riskless
        excess = jnp.where(idle, 0, gain / aversion) - variance
        error = jnp.where(idle | at.probing, jnp.inf, jnp.abs(excess) / variance)
        # With leverage the ratio can creep up for ever, and the error fades with no root near.
        receding = (at.trial > 5 * at.last) & (excess <= at.excess) & (at.excess < 0)
        fading = at.endless & jnp.isinf(at.high) & receding & (error < tol**0.5)
        free_lunch = ~at.guessing & riskless & (gain > tol * sizes.gain)
        gainless = at.probing & (gain <= 16 * eps * sizes.gain)

        # On a cone the solve's own certificate is the ratio's, if the position is more than
        # rounding and can be scaled to the budget.
        empty = ~(gain * per_unit.variance > (16 * tol * per_unit.gain) ** 2 * tol**-0.5)
        spent = jnp.sum(mandate.budget_weights * x)
        gross = jnp.sum(jnp.abs(mandate.budget_weights * x))
        scalable = ~scaled | (spent * jnp.sign(budget) > tol**0.5 * gross)
        settles = at.guessing & ~idle & ~empty & scalable
        factor = jnp.where(settles & scaled, spent / budget, 1)
        verdicts = {
            Cause.NO_EXCESS_RETURN: gainless | (at.guessing & ~scaled & empty),
            Cause.RATIO_UNATTAINED: free_lunch | fading,
        }
        return Evaluation(
            trial._replace(aversion=aversion * factor),
            _shrunk(outcome, factor),
            jnp.where(at.guessing, 0, excess),
            jnp.where(at.guessing, jnp.where(settles, 0, jnp.inf), error),
            verdict=first_true(verdicts),
            detail=root(variance),
            needed=~at.probing & ~at.guessing,
            unit=first_unit(mandate, sizes.unit(variance, tol)),
        )

    return RootProblem(
        evaluate, goal, lambda goal: (goal.aversion, goal.tracking), 10.0, _is_cone(mandate)
    )


def _condition(inputs: Any, aversion: Array) -> Array:
    mandate, goal, outcome = inputs
    solution = finish(mandate, goal._replace(aversion=aversion), outcome)
    gain = jnp.sum(finite(goal.reward) * finite(fields(solution).weights))
    return jnp.where(solution.solved, divide(aversion * finite(solution.variance), gain) - 1, 0)
