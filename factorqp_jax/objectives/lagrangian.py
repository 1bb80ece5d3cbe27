"""Restates an objective as a problem whose dual bounds the objective under discrete limits.

A cap on risk joins the objective at any price ≥ 0, since ½ price·(risk - cap²) is not
positive where the cap holds. Each node corrects the prices by what its relaxation shows. The Sharpe
ratio and a soft tracking cap have no such form, so there the dual only guides the search.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from factorqp_jax.discrete.bounds import Bound, Guess, bound
from factorqp_jax.discrete.limits import Limits
from factorqp_jax.discrete.search import Convex
from factorqp_jax.inputs.records import fields
from factorqp_jax.model import FactorModel, factor_covariance
from factorqp_jax.objectives.mandate import Goal, Mandate, start_of
from factorqp_jax.objectives.reading import risk_against
from factorqp_jax.objectives.statement import risk_of, state, warm_start
from factorqp_jax.solution import Solution
from factorqp_jax.solver.problem import Point, Problem
from factorqp_jax.support.arrays import divide, finite, matmul

_ACCURACY = 0.1  # The accuracy wanted of a bound, as a share of the gap.


class DualStart(NamedTuple):
    guess: Guess
    aversion: Array
    tracking: Array  # the price of a tracking cap


class Lagrangian(NamedTuple):
    mandate: Mandate
    goal: Goal
    limits: Limits
    target: Array | None  # a cap on the goal's own volatility, whose price the aversion is
    is_ratio: bool

    def start(self, solution: Solution | None) -> DualStart:
        """The dual's start, from a convex solution. Without one, only its shapes are right."""
        mandate, zero = self.mandate, jnp.zeros_like(self.mandate.tol)
        aversion = tracking = zero
        if solution is not None:
            mandate = mandate._replace(init=start_of(solution))
            aversion = fields(solution).aversion
            if (cap := mandate.constraints.max_tracking_error) is not None:
                tracking = divide(solution.multipliers.tracking / fields(solution).unit, cap)
        point = warm_start(mandate, self.goal) or Point.zeros(state(mandate, self.goal))
        duals = jnp.pad(point.duals, (0, len(self.limits.most)))
        return DualStart(
            Guess(finite(point.prices), finite(duals), zero + jnp.inf),
            finite(aversion),
            finite(tracking),
        )

    def relax(
        self, mask: Array, start: DualStart, convex: Convex, cutoff: Array
    ) -> tuple[Bound, DualStart]:
        mandate = self.mandate
        limits = self.mandate.constraints
        options = self.mandate.options
        goal = self.goal._replace(tracking=None if limits.tracked is None else start.tracking)
        if self.target is not None or self.is_ratio:
            goal = goal._replace(aversion=start.aversion)
        holds = jnp.bool_(not self.is_ratio)
        if limits.tracking_penalty is not None:
            holds &= (limits.tracking_penalty == jnp.inf) | (start.tracking == 0)
        found = bound(
            _boxed(mandate, state(mandate, goal)),
            self._constant(goal),
            self.limits,
            mask,
            start.guess,
            convex.weights,
            convex.size,
            jnp.where(holds | (cutoff == -jnp.inf), cutoff, jnp.inf),
            _ACCURACY * jnp.maximum(options.gap, 4 * mandate.tol),
            options.backend,
        )
        value = jnp.where(holds | (found.value == jnp.inf), found.value, -jnp.inf)
        return found._replace(value=value), self._corrected(start, found, convex.size)

    def _constant(self, goal: Goal) -> Array:
        """What `state` leaves out of the objective."""
        model, limits, trading = self.mandate.model, self.mandate.constraints, self.mandate.trading
        aversion, centre = risk_of(self.mandate, goal)
        twice = jnp.zeros_like(aversion)
        if centre is not None:
            twice += aversion * jnp.sum(model.specific_var * centre**2)
        if trading is not None:
            each = trading.quadratic_cost * trading.previous**2
            twice += jnp.where(goal.costly, jnp.sum(jnp.broadcast_to(each, model.num_assets)), 0)
        if self.target is not None:
            twice -= goal.aversion * finite(self.target) ** 2
        if limits.tracked is not None and goal.tracking is not None:
            apart = risk_against(model, limits.tracked, self.mandate.benchmark)[1]
            twice += goal.tracking * (
                divide(goal.aversion, aversion) * apart - finite(limits.max_tracking_error) ** 2
            )
        return twice / 2

    def _corrected(self, start: DualStart, found: Bound, size: Array) -> DualStart:
        model, limits = self.mandate.model, self.mandate.constraints
        mean = jnp.sum(found.chances * found.weights, axis=0)
        spread = jnp.sum(found.chances * (found.weights - mean[None]) ** 2, axis=0)

        def risk(centre: Array | None) -> Array:
            return risk_against(model, mean, centre)[1] + jnp.sum(model.specific_var * spread)

        def repriced(price: Array, centre: Array | None, cap: Array, last: Array) -> Array:
            excess = risk(centre) / cap**2
            price = jnp.where(excess > 1, jnp.maximum(price, 0.01 * last / cap**2), price)
            return finite(price * jnp.clip(excess, 1 / 4, 4))

        start = start._replace(guess=found.guess)
        if self.target is not None:
            start = start._replace(
                aversion=repriced(start.aversion, self.mandate.benchmark, self.target, size)
            )
        if self.is_ratio and self.goal.reward is not None:
            best = divide(jnp.sum(self.goal.reward * mean), risk(None))
            start = start._replace(aversion=jnp.where(best > 0, best, start.aversion))
        if (cap := limits.max_tracking_error) is not None:
            price = repriced(start.tracking, limits.tracked, cap, size)
            if limits.tracking_penalty is not None:
                price = jnp.fmin(price, limits.tracking_penalty / jnp.sqrt(risk(limits.tracked)))
            start = start._replace(tracking=price)
        return start


def variances(model: FactorModel) -> Array:
    """Each asset's variance, as if the factors were uncorrelated."""
    cov = factor_covariance(model)
    return model.specific_var + matmul(model.loadings**2, cov if cov.ndim == 1 else jnp.diag(cov))


def _boxed(mandate: Mandate, problem: Problem) -> Problem:
    """The problem with the bounds that the budget and a hard leverage cap imply.

    An asset without specific risk, such as cash, gives the dual a finite value only within bounds.
    """
    limits, weights = mandate.constraints, mandate.budget_weights
    lower, upper = (jnp.broadcast_to(b, weights.shape) for b in (problem.lower, problem.upper))
    if limits.max_leverage is not None:
        soft = False if limits.leverage_penalty is None else limits.leverage_penalty < jnp.inf
        cap = jnp.where(soft, jnp.inf, 2 * limits.max_leverage)
        lower, upper = jnp.maximum(lower, -cap), jnp.minimum(upper, cap)
    if limits.budget is not None:
        spent = jnp.where(weights == 0, 0, weights * jnp.where(weights > 0, lower, upper))
        reach = lower + 2 * (jnp.abs(limits.budget) + jnp.sum(jnp.abs(spent))) / weights
        upper = jnp.where((weights > 0) & (reach < upper), reach, upper)
    return problem._replace(lower=lower, upper=upper)
