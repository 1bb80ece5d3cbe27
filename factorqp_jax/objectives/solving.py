"""Solves for a goal: one call of the solver, or a search for the price of a tracking cap.

A cap with multiplier ν makes the same problem at aversion γ + ν, so objectives need not know of it.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from factorqp_jax.breaches import SOFT_CAPS
from factorqp_jax.inputs.records import fields
from factorqp_jax.objectives import risk_limit
from factorqp_jax.objectives.mandate import Goal, Mandate
from factorqp_jax.objectives.reading import read, risk_against
from factorqp_jax.objectives.search import Bracket, Evaluation, RootProblem, find, implicit_root
from factorqp_jax.objectives.statement import control, penalties_of, state, warm_start
from factorqp_jax.solution import Solution
from factorqp_jax.solver import dispatch
from factorqp_jax.solver.problem import Outcome, Point
from factorqp_jax.status import Cause
from factorqp_jax.support.arrays import divide, finite, first_true, root


def solve(mandate: Mandate, goal: Goal, fault: Array | int = Cause.NONE) -> Solution:
    return finish(mandate, *run(mandate, goal, fault=fault))


def run(
    mandate: Mandate, goal: Goal, start: Point | None = None, fault: Array | int = Cause.NONE
) -> tuple[Goal, Outcome]:
    """Solves, without derivatives, and completes the goal. A ``fault`` skips the scenario."""
    if mandate.constraints.tracked is None:
        return goal, _run_once(mandate, goal, start or warm_start(mandate, goal), fault)
    fixed, plain, start = lax.stop_gradient((mandate, goal, start))
    price, outcome = find(fixed, _tracking_root_problem(fixed, plain), start, fault)
    return goal._replace(tracking=price), outcome


def finish(mandate: Mandate, goal: Goal, outcome: Outcome) -> Solution:
    """The differentiable solution of what `run` returned."""
    if goal.tracking is not None:
        price = implicit_root(_tracking_condition, (mandate, goal, outcome), goal.tracking)
        goal = goal._replace(tracking=price)
    return read(mandate, goal, outcome)


def no_tracking(mandate: Mandate) -> Array | None:
    """A stand-in for ``Goal.tracking`` with the right structure."""
    return None if mandate.constraints.tracked is None else jnp.zeros_like(mandate.tol)


def _run_once(mandate: Mandate, goal: Goal, start: Point | None, fault: Array | int) -> Outcome:
    settings = control(mandate, goal, start, fault)
    return dispatch.solve(state(mandate, goal), settings, mandate.options.backend)


def _tracking_root_problem(mandate: Mandate, goal: Goal) -> RootProblem:
    """The first guess leaves the cap out. If γ > 0 that is s = 1, for the unit 1/γ."""
    tol, cap = mandate.tol, mandate.constraints.max_tracking_error
    assert cap is not None
    penalty = penalties_of(mandate, goal).get("tracking")
    own = jnp.asarray(goal.aversion, tol.dtype)
    per_unit = risk_limit.sizes_per_unit(mandate, goal.reward)

    def evaluate(at: Bracket, unit: Array, start: Point, fault: Array) -> Evaluation:
        price = jnp.maximum(1 / (unit * jnp.sqrt(at.trial)) - own, 0)
        price = jnp.where(at.guessing, 0, jnp.where(at.first, 1, price))
        trial = goal._replace(
            aversion=jnp.where(at.first, 0, own), tracking=price, charged=goal.charged & ~at.first
        )
        outcome = _run_once(mandate, trial, start, fault)
        x = outcome.point.values
        exposures, variance = risk_against(mandate.model, x, mandate.constraints.tracked)
        rounding_bound = risk_limit.rounding_bound(mandate.model, exposures, cap)
        sizes = risk_limit.sizes_of(mandate, x, per_unit)
        gross = sizes._replace(gain=sizes.gain + own * variance)
        excess, error, unreached = risk_limit.judge(
            cap, variance, rounding_bound, price, gross, at, tol
        )
        if penalty is not None:
            # The multiplier, price × error, is at most the penalty. Over (γ + ν)², this is about
            # linear in s too. Of the two conditions, the one that asks for less aversion counts.
            paid = jnp.where(at.first, jnp.inf, price * root(variance))
            room = divide(penalty**2 - paid**2, (own + price) ** 2)
            room = jnp.where(at.first, -variance, jnp.where(own + price > 0, room, jnp.inf))
            soft = penalty < jnp.inf
            miss = jnp.where(paid == penalty, 0, jnp.abs(paid / penalty - 1))
            error = jnp.where(soft & (excess > 0), jnp.fmin(miss, error), error)
            error = jnp.where(paid > penalty, miss, error)
            excess = jnp.where(soft, jnp.minimum(excess, room), excess)
            unreached = unreached & ~soft
        # Without any aversion the problem can be unbounded without the cap, and yet not with it.
        escapes = (at.guessing | at.probing) & (outcome.cause == Cause.FREE_LUNCH)
        escapes &= (own == 0) & (cap < jnp.inf)
        return Evaluation(
            trial,
            outcome,
            excess,
            error,
            verdict=first_true({Cause.TRACKING_UNREACHED: unreached}),
            detail=root(variance),
            needed=~escapes,
            unit=jnp.where(own > 0, 1 / own, sizes.unit(variance, tol)),
        )

    like = goal._replace(tracking=jnp.zeros_like(tol))
    guess = jnp.where(own > 0, 1, jnp.inf + own)
    return RootProblem(evaluate, like, lambda goal: goal.tracking, 100.0, True, guess)


def _tracking_condition(inputs: Any, price: Array) -> Array:
    mandate, goal, outcome = inputs
    solution = read(mandate, goal._replace(tracking=price), outcome)
    limits = mandate.constraints
    x = fields(solution).weights
    risk = risk_against(mandate.model, x, limits.tracked)
    binding = risk_limit.binding(mandate, limits.max_tracking_error, x, *risk, solution.solved)
    if limits.tracking_penalty is None:
        return binding
    passed = fields(solution).breaches[SOFT_CAPS.index("tracking")] > 0
    paid = finite(solution.multipliers.tracking)
    return jnp.where(passed, divide(paid, finite(limits.tracking_penalty)) - 1, binding)
