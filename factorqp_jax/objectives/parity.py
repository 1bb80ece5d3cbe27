"""Risk parity: minimise ½xᵀQx - λ Σ b log x without the budget, for the λ that meets it.

While no limit binds the portfolio is proportional to √λ, so √λ is the variable s of
``search.py``.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from factorqp_jax.inputs.records import fields, replaced
from factorqp_jax.model import typical_variance
from factorqp_jax.objectives.mandate import Goal, Mandate
from factorqp_jax.objectives.search import Bracket, Evaluation, RootProblem, find, implicit_root
from factorqp_jax.objectives.solving import finish, no_tracking, run
from factorqp_jax.objectives.statement import any_soft, is_bad
from factorqp_jax.solution import Solution
from factorqp_jax.solver.problem import Point
from factorqp_jax.status import Cause
from factorqp_jax.support.arrays import divide, finite, first_true
from factorqp_jax.support.outliers import mean_where
from factorqp_jax.support.thresholds import thresholds


def solve(mandate: Mandate, risk_budgets: Array | None = None) -> Solution:
    ones = jnp.ones_like(mandate.model.specific_var)
    shares = ones if risk_budgets is None else risk_budgets
    bad = is_bad(shares, least=0)
    lower, upper = mandate.bounds
    shares = jnp.where((upper > 0) & (shares > 0) & ~bad, shares, 0)
    shares = divide(shares, jnp.sum(shares))
    crossed = jnp.any(~(lower <= upper))  # The solver reports crossed bounds.
    bad |= ~(jnp.any(shares > 0) | crossed)
    fault = first_true({Cause.BAD_RISK_BUDGETS: bad, Cause.PENALTY_IN_RATIO: any_soft(mandate)})

    goal = Goal(1.0, log_weights=shares, tracking=no_tracking(mandate), budgeted=False)
    fixed, plain = lax.stop_gradient((mandate, goal))
    (level, tracking), outcome = find(fixed, _root_problem(fixed, plain), None, fault)
    riskless = outcome.cause == Cause.FREE_LUNCH
    outcome = outcome._replace(cause=first_true({Cause.RISKLESS_PARITY: riskless}, outcome.cause))
    inputs = mandate, goal._replace(tracking=tracking), outcome
    solution = _solution(inputs, implicit_root(_condition, inputs, level))
    return replaced(solution, multipliers=replaced(solution.multipliers, budget=None))


def _root_problem(mandate: Mandate, goal: Goal) -> RootProblem:
    tol = mandate.tol
    budget = mandate.constraints.budget
    shares = goal.log_weights
    assert budget is not None and shares is not None
    # λ is the portfolio's variance, if no limit binds.
    guess = jnp.abs(budget) / mean_where(jnp.abs(mandate.budget_weights), shares > 0)
    guess *= jnp.sqrt(typical_variance(mandate.model, shares > 0)) / 2
    lower, upper = mandate.bounds
    eps = thresholds(tol.dtype).eps
    unbudgeted = jnp.any((shares == 0) & (lower < upper))
    # An asset with a risk budget is held, so if nothing can offset it, something is spent.
    weights = mandate.budget_weights
    always_over = jnp.all((weights == 0) | ((weights > 0) & ((lower >= 0) | (shares > 0))))
    always_over &= (budget <= 0) & jnp.any(weights * shares > 0)

    def evaluate(at: Bracket, unit: Array, start: Point, fault: Array) -> Evaluation:
        # The probe is any portfolio that meets the budget. Only its failure proves that none does.
        # It also follows a first trial that is over the budget already.
        over = (at.trials == 1) & (at.excess > tol * jnp.abs(budget))
        probing = at.probing | over
        level = jnp.where(at.first | probing, 1, unit * at.trial) ** 2
        trial = goal._replace(
            log_weights=level * shares, charged=~at.first & ~probing, budgeted=probing
        )
        growth = jnp.where((at.last > 0) & ~probing, at.trial / at.last, 1)
        trial, outcome = run(mandate, trial, jax.tree.map(lambda a: a * growth, start), fault)
        spent = jnp.sum(mandate.budget_weights * outcome.point.values)
        excess = spent - budget
        error = jnp.where(at.first | probing, jnp.inf, jnp.abs(excess / budget))
        # Beside a huge λ, rounding hides the risk of an asset that has no budget.
        error = jnp.maximum(error, jnp.where(unbudgeted, eps * at.trial**2 / 10, 0))
        # What is spent need not be monotone in λ, so a search that finds no root proves nothing.
        under = ~probing & (at.trial > 1e5) & (excess < -tol * jnp.abs(budget))
        verdict = first_true(
            {Cause.NO_PARITY: always_over, Cause.PARITY_UNFOUND: over | under | (budget == 0)}
        )
        spent = jnp.where(over, budget + at.excess, spent)
        return Evaluation(trial, outcome, excess, error, verdict, spent, jnp.bool_(True), guess)

    def kept(goal: Goal) -> Any:
        return jnp.sum(jnp.asarray(goal.log_weights)), goal.tracking

    return RootProblem(evaluate, goal, kept, 10.0)


def _solution(inputs: Any, level: Array) -> Solution:
    mandate, goal, outcome = inputs
    return finish(mandate, goal._replace(log_weights=level * goal.log_weights), outcome)


def _condition(inputs: Any, level: Array) -> Array:
    mandate, solution = inputs[0], _solution(inputs, level)
    spent = jnp.sum(finite(mandate.budget_weights) * finite(fields(solution).weights))
    return jnp.where(solution.solved, divide(spent, finite(mandate.constraints.budget)) - 1, 0)
