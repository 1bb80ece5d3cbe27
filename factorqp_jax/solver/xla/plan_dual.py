"""The dual of a plan. ``kernel/src/plan/dual.h`` is its twin.

z has one (θ, λ) for each period. Given z, each asset is a chain (``solver/plan/chain.py``).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from factorqp_jax.solver.plan.chain import Chain, Springs, compliances_of, respond
from factorqp_jax.solver.plan.horizon import Sides, cap_prices, costs_at, less_next
from factorqp_jax.solver.plan.impact import respond_with_impact
from factorqp_jax.solver.plan.prices import least_prices
from factorqp_jax.solver.xla import certificate, plan_certificate
from factorqp_jax.solver.xla.certificate import Feasibility
from factorqp_jax.solver.xla.dual import proximal_diagonal, typical_curvature
from factorqp_jax.solver.xla.interface import Iterate, Shape
from factorqp_jax.solver.xla.periods import Periods
from factorqp_jax.support.arrays import count


class Slants(NamedTuple):
    """The linear costs of the chains, or what a step adds to them."""

    holding: Sides
    trading: Sides


class State(NamedTuple):
    slants: Slants
    weights: Array  # The chains' response to those costs.


class Model(NamedTuple):
    """The costs of one round, divided by the diagonal.

    The round's first prices are taken off the slopes of the trades, and put on those of the
    weights. That changes no response, and keeps the slopes that matter small.
    """

    inverse: Array  # 1 over the diagonal, with any proximal term
    prices: Array
    first: Chain  # at z = 0
    impact: Array  # the impact's slope is this times √|u|


class PlanDual(NamedTuple):
    """An `interface.Dual`, which explains the methods. Its one part is the weights."""

    periods: Periods
    model: Model | None = None  # None until `for_round`

    @property
    def shape(self) -> Shape:
        problem, horizon, matrix, _ = self.periods
        count = len(horizon.gain)
        penalties = certificate.penalties_of(problem, len(matrix.is_factor))
        penalties = None if penalties is None else jnp.tile(penalties, count)
        return Shape(np.tile(matrix.is_factor, count), penalties, matrix.layout.platform)

    @property
    def _model(self) -> Model:
        assert self.model is not None
        return self.model

    def begin(self, start: Iterate) -> State:
        # The first pass moves on at once, so the response at z = 0 is never needed.
        return State(Slants(*self._model.first[:2]), start.parts[0])

    def scores(self, z: Array) -> Slants:
        common = self.periods.spread(z)
        leverage, turnover = cap_prices(self.periods.problem, self.periods.duals(z))
        return Slants(Sides(common - leverage, common + leverage), Sides(-turnover, turnover))

    def moved(self, state: State, scores: Slants, alpha: Array) -> State:
        model, periods = self._model, self.periods
        slants = jax.tree.map(lambda a, s: a + alpha * s * model.inverse, state.slants, scores)
        # No best weight is further from zero than this, and a chain needs finite bounds.
        far = jnp.maximum(*map(jnp.abs, slants.holding)) + 2 * jnp.abs(model.prices * model.inverse)
        far = 2 * (jnp.max(far, axis=0, keepdims=True) + periods.extent)
        lower, upper = periods.bounds_within(far)
        chain = Chain(slants.holding, slants.trading, model.first.stiffness, lower, upper)
        previous, max_trade = periods.previous, periods.horizon.max_trade
        if not periods.problem.curves:
            return State(slants, respond(chain, previous, max_trade))
        typical = periods.scales.size / len(previous)
        x = respond_with_impact(chain, model.impact, previous, max_trade, typical, state.weights)
        return State(slants, x)

    def parts(self, state: State) -> list[Array]:
        return [state.weights]

    def slopes(self, state: State, scores: Slants, alphas: Array) -> Array:
        def paid(x: Array) -> Array:
            trades = self.periods.trades(x)
            holding = jnp.where(x > 0, scores.holding.high, scores.holding.low)
            return holding * x + scores.trading.high * jnp.abs(trades)

        def at(alpha: Array) -> Array:
            return jnp.sum(paid(state.weights) - paid(self.moved(state, scores, alpha).weights))

        return lax.map(at, alphas)  # one at a time, since the corners take much memory

    def evaluate(self, state: State, z: Array) -> tuple[Feasibility, Callable[[], Array]]:
        slants, x = state
        model = self._model
        horizon = self.periods.horizon
        trades = self.periods.trades(x)

        def hessian() -> Array:
            impact = jnp.where(model.impact > 0, model.impact / 2 / jnp.sqrt(jnp.abs(trades)), 0)
            chain = Chain(*slants, model.first.stiffness + impact, horizon.lower, horizon.upper)
            springs = Springs.of(*compliances_of(chain, x, trades, horizon.max_trade))
            return self.periods.hessian(springs, model.inverse, jnp.sign(x), jnp.sign(trades))

        return plan_certificate.feasibility(self.periods, x, z), hessian

    def typical_curvature(self) -> Array:
        _, horizon, matrix, scales = self.periods
        return jnp.tile(typical_curvature(matrix, scales), len(horizon.gain))

    def for_round(self, start: Iterate, level: Array, wide: Array) -> tuple["PlanDual", Array]:
        problem, horizon, _, scales = periods = self.periods._replace(
            scales=self.periods.scales.widened(wide)
        )
        (x,) = start.parts
        own = problem._replace(ridge=None)
        prices = least_prices(*periods.slopes(x, start.z))
        diagonal = proximal_diagonal(own, scales, level)[None]
        costs = costs_at(problem, jnp.zeros_like(horizon.row_upper))
        slope = less_next(prices) - horizon.gain - (diagonal - own.diagonal[None]) * x
        chain = Chain(
            Sides(*((slope + cost) / diagonal for cost in costs.holding)),
            Sides(*((cost - prices) / diagonal for cost in costs.trading)),
            jnp.broadcast_to(costs.quadratic / diagonal, x.shape),
            horizon.lower,
            horizon.upper,
        )
        raised = (diagonal[0] != own.diagonal) & (problem.lower != problem.upper)
        model = Model(1 / diagonal, prices, chain, 1.5 * costs.impact / diagonal)
        return PlanDual(periods, model), count(raised, x.dtype) == 0

    def wide_scales_differ(self) -> Array:
        return self.periods.scales.wide_differ

    def nothing_held(self) -> list[Array]:
        horizon = self.periods.horizon
        return [jnp.clip(self.periods.previous[None], horizon.lower, horizon.upper)]

    def certify(self, end: Iterate) -> tuple[list[Array], Array, Array]:
        return end.parts, *plan_certificate.certify(self.periods, end.parts[0], end.z)

    def infeasibility(self, end: Iterate, wanted: Array) -> Array:
        ray, other = (self.periods.duals(z).reshape(-1) for z in (end.dz, end.z))
        return certificate.infeasibility(
            lambda ray: plan_certificate.proves_infeasible(self.periods, ray), ray, other, wanted
        )

    def unboundedness(self, parts: list[Array], before: list[Array], wanted: Array) -> Array:
        return plan_certificate.unboundedness(self.periods, parts[0] - before[0], wanted)
