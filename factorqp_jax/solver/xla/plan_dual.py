"""The dual of a plan. ``kernel/src/plan/dual.h`` is its twin.

z has one (θ, λ) for each period. Given z, each asset is a chain (``solver/plan/chain.py``). Market
impact is no cost that a chain can have, so each round replaces it by a tangent.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from factorqp_jax.solver.plan.chain import Chain, Springs, respond
from factorqp_jax.solver.plan.horizon import Sides, at_max_trade, cap_prices, costs_at, less_next
from factorqp_jax.solver.plan.prices import nearest_prices, slopes_at
from factorqp_jax.solver.xla import certificate, plan_certificate
from factorqp_jax.solver.xla.certificate import Feasibility
from factorqp_jax.solver.xla.dual import proximal_diagonal, typical_curvature
from factorqp_jax.solver.xla.interface import Iterate, Shape
from factorqp_jax.solver.xla.periods import Periods
from factorqp_jax.support.arrays import count, divide
from factorqp_jax.support.thresholds import thresholds


class Slants(NamedTuple):
    """The linear costs of the chains, or what a step adds to them."""

    holding: Sides
    trading: Sides


class State(NamedTuple):
    slants: Slants
    weights: Array  # the response to them


class Model(NamedTuple):
    """The costs of one round, over the diagonal.

    The round's first prices are taken off the slopes of the trades, and put on those of the
    weights. That changes no response, and keeps the slopes that matter small.
    """

    inverse: Array  # 1 over the diagonal, with any proximal term
    prices: Array
    first: Chain  # at z = 0


class PlanDual(NamedTuple):
    """An `interface.Dual`, which explains the methods. Its parts are the weights and the prices."""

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
        chain = Chain(*slants, model.first.stiffness, *periods.bounds_within(far))
        return State(slants, respond(chain, periods.previous, periods.horizon.max_trade))

    def parts(self, state: State) -> list[Array]:
        (slants, x), model, horizon = state, self._model, self.periods.horizon
        trades, one = self.periods.trades(x), jnp.ones_like(x)
        stopped = Sides(x <= horizon.lower, x >= horizon.upper)
        holding = slopes_at(x, slants.holding, Sides(x, x), stopped, one)
        pull = model.first.stiffness * trades
        stopped = at_max_trade(x, trades, horizon.max_trade)
        trading = slopes_at(trades, slants.trading, Sides(pull, pull), stopped, one)
        change = nearest_prices(holding, trading, -model.prices * model.inverse)
        return [x, model.prices + change / model.inverse]

    def slopes(self, state: State, scores: Slants, alphas: Array) -> Array:
        def paid(x: Array) -> Array:
            trades = self.periods.trades(x)
            holding = jnp.where(x > 0, scores.holding.high, scores.holding.low)
            return holding * x + scores.trading.high * jnp.abs(trades)

        def at(alpha: Array) -> Array:
            return jnp.sum(paid(state.weights) - paid(self.moved(state, scores, alpha).weights))

        return lax.map(at, alphas)  # one at a time, since the corners take much memory

    def evaluate(self, state: State, z: Array) -> tuple[Feasibility, Callable[[], Array]]:
        (slants, x), model, horizon = state, self._model, self.periods.horizon
        trades = self.periods.trades(x)

        def hessian() -> Array:
            holds = (horizon.lower < x) & (x < horizon.upper)
            holds &= (x != 0) | (slants.holding.low == slants.holding.high)
            moves = (trades != 0) | (slants.trading.low == slants.trading.high)
            moves &= ~jnp.logical_or(*at_max_trade(x, trades, horizon.max_trade))
            stiffness = jnp.maximum(model.first.stiffness, thresholds(x.dtype).eps ** 2)
            springs = Springs.of(holds.astype(x.dtype), jnp.where(moves, 1 / stiffness, 0))
            return self.periods.hessian(springs, model.inverse, jnp.sign(x), jnp.sign(trades))

        return plan_certificate.feasibility(self.periods, x, z), hessian

    def typical_curvature(self) -> Array:
        _, horizon, matrix, scales = self.periods
        return jnp.tile(typical_curvature(matrix, scales), len(horizon.gain))

    def for_round(self, start: Iterate, level: Array, wide: Array) -> tuple["PlanDual", Array]:
        problem, horizon, _, scales = periods = self.periods._replace(
            scales=self.periods.scales.widened(wide)
        )
        x, prices = start.parts
        own = problem._replace(ridge=None)
        diagonal = proximal_diagonal(own, scales, level)[None]
        costs = costs_at(problem, jnp.zeros_like(horizon.row_upper))
        linear, quadratic = self._impact_tangent(start, diagonal)
        slope = less_next(prices) - horizon.gain - (diagonal - own.diagonal[None]) * x
        holding = Sides(*((slope + cost) / diagonal for cost in costs.holding))
        trading = Sides(
            (costs.trading.low + jnp.minimum(linear, 0) - prices) / diagonal,
            (costs.trading.high + jnp.maximum(linear, 0) - prices) / diagonal,
        )
        stiffness = (costs.quadratic + quadratic) / diagonal
        chain = Chain(holding, trading, stiffness, horizon.lower, horizon.upper)
        inexact = (diagonal != own.diagonal[None]) | (costs.impact > 0)
        exact = count(inexact & (problem.lower != problem.upper)[None], x.dtype) == 0
        return PlanDual(periods, Model(1 / diagonal, prices, chain)), exact

    def _impact_tangent(self, start: Iterate, diagonal: Array) -> tuple[Array, Array]:
        """A linear cost, signed by the side that it is on, and a quadratic one.

        The impact's slope is c√|u|. Where that equals w, its tangent is w/2 + (c²/2w)·|u|. The last
        trade and its price each suggest a w, and this takes the one at which the weight would
        settle if its score stayed as it is. An asset that wants no trade gets a secant from zero.
        """
        (x, prices), (problem, horizon, _, scales) = start.parts, self.periods
        if not problem.curves:
            return jnp.zeros_like(x), jnp.zeros_like(x)
        costs = costs_at(problem, self.periods.duals(start.z))
        trades, c = costs.trades(x), 1.5 * costs.impact
        excess = prices - costs.quadratic * trades
        excess -= jnp.clip(excess, *costs.trading)
        stiffness = diagonal + costs.quadratic
        push = excess + stiffness * trades
        w = 2 * jnp.abs(push) * divide(c, c + jnp.sqrt(c * c + 4 * stiffness * jnp.abs(push)))
        w = jnp.fmin(w, c * jnp.sqrt(horizon.max_trade)[None])
        typical = jnp.sqrt(scales.size / x.shape[1])
        least = thresholds(x.dtype).eps * c * typical
        quadratic = jnp.where(w > least, c * divide(c, 2 * w), c / typical)
        return jnp.where(w > least, jnp.sign(push) * w / 2, 0), quadratic

    def wide_scales_differ(self) -> Array:
        return self.periods.scales.wide_differ

    def nothing_held(self) -> list[Array]:
        horizon = self.periods.horizon
        x = jnp.clip(self.periods.previous[None], horizon.lower, horizon.upper)
        return [x, jnp.zeros_like(x)]

    def certify(self, end: Iterate) -> tuple[list[Array], Array, Array]:
        return end.parts, *plan_certificate.certify(self.periods, end.parts[0], end.z)

    def infeasibility(self, end: Iterate, wanted: Array) -> Array:
        ray, other = (self.periods.duals(z).reshape(-1) for z in (end.dz, end.z))
        return certificate.infeasibility(
            lambda ray: plan_certificate.proves_infeasible(self.periods, ray), ray, other, wanted
        )

    def unboundedness(self, parts: list[Array], before: list[Array], wanted: Array) -> Array:
        return plan_certificate.unboundedness(self.periods, parts[0] - before[0], wanted)
