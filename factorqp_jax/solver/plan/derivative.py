"""Implicit differentiation of a plan, by the rule that ``solver/derivative.py`` explains.

A trade that is zero, or as large as it may be, ties its weight to the one before. A run of tied
weights is a block, and moves as one. A block is pinned if it is tied to x₀, or if one of its
weights is at a bound or a kink. The unknowns are the moves of the other blocks.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from factorqp_jax.model import cov_times
from factorqp_jax.solver import dispatch
from factorqp_jax.solver.derivative import active_rows, cleaned
from factorqp_jax.solver.plan.horizon import (
    Horizon,
    PlanSystem,
    at_max_trade,
    cap_prices,
    caps_of,
    costs_at,
    less_next,
    trades_of,
)
from factorqp_jax.solver.problem import Outcome, Point, Problem, row_scores, row_values
from factorqp_jax.status import Cause
from factorqp_jax.support.arrays import divide, finite, matmul, root, varying_like
from factorqp_jax.support.implicit import Change, attach


class _Blocks(NamedTuple):
    """What the derivative holds fixed. Each array is (H, n)."""

    held: Array  # the signs of the weights
    traded: Array  # the signs of the trades
    at_lower: Array
    at_upper: Array
    stopped: Array  # whether the weight is at a bound or a kink
    tied: Array

    def spread(self, values: Array) -> tuple[Array, Array]:
        """Each block's running sums of the values, from its first weight and from its last."""

        def step(total: Array, own: tuple[Array, Array]) -> tuple[Array, Array]:
            total = own[0] + jnp.where(own[1], total, 0)
            return total, total

        zero = jnp.zeros_like(values[0])
        onward = jnp.pad(self.tied[1:], ((0, 1), (0, 0)))
        earlier = lax.scan(step, zero, (values, self.tied))[1]
        return earlier, lax.scan(step, zero, (values, onward), reverse=True)[1]

    def total(self, values: Array) -> Array:
        """The sum of the values over each weight's block."""
        earlier, later = self.spread(values)
        return earlier + later - values


def differentiable(problem: Problem, horizon: Horizon, outcome: Outcome) -> Point:
    """The outcome's point, as a function of the plan's data. It is constant unless solved."""
    return attach(_tangent, (problem, horizon, outcome.cause == Cause.NONE), outcome.point)


def _blocks(problem: Problem, horizon: Horizon, at: Point, solved: Array) -> _Blocks:
    x, costs = at.values, costs_at(problem, at.duals)
    trades = costs.trades(x)
    at_lower, at_upper = solved & (x <= horizon.lower), solved & (x >= horizon.upper)
    at_zero = (x == 0) & (costs.holding.low < costs.holding.high)
    tied = (trades == 0) & ((costs.trading.low < costs.trading.high) | (costs.impact > 0))
    tied |= jnp.logical_or(*at_max_trade(x, trades, horizon.max_trade))
    stopped = at_lower | at_upper | at_zero | ~solved
    return _Blocks(jnp.sign(x), jnp.sign(trades), at_lower, at_upper, stopped, tied & solved)


def _followed(blocks: _Blocks, horizon: Horizon, previous: Array, x: Array) -> Array:
    """The weights, written as functions of the bounds, of x₀ and of ``max_trade``.

    Each block has one anchor: its first weight that is stopped, else x₀ if it is tied to that, and
    else its first weight. The others follow by the trades that tie them.
    """
    stopped = blocks.stopped.astype(x.dtype)
    first = (jnp.arange(len(x)) == 0)[:, None]
    begins = first | ~blocks.tied
    anchor = blocks.stopped & (blocks.spread(stopped)[0] == 1)
    anchor |= begins & (blocks.total(stopped) == 0)
    trades = jnp.where(blocks.tied, blocks.traded * finite(horizon.max_trade)[None], 0)
    offsets = blocks.spread(trades)[0]
    edges = jnp.where(blocks.at_upper, horizon.upper, jnp.where(blocks.stopped, 0, x))
    edges = jnp.where(blocks.at_lower, horizon.lower, edges) - offsets
    edges = jnp.where(first & blocks.tied & ~blocks.stopped, previous[None], edges)
    return blocks.total(jnp.where(anchor, edges, 0)) + offsets


def _linear_part(problem: Problem, blocks: _Blocks, at: Point, trades: Array) -> Point:
    """The Lagrangian's gradient, without its constants and the costs of the trades."""
    x = at.values
    leverage, turnover = cap_prices(problem, at.duals)
    slope = (problem.aversion * problem.specific_var)[None] * x
    slope += matmul(at.prices, problem.loadings.T)
    slope += jax.vmap(lambda duals: row_scores(problem.rows, duals))(at.duals)
    slope += leverage * blocks.held + less_next(turnover * blocks.traded)
    risk = jax.vmap(lambda y: cov_times(problem.factor_cov, y))(at.exposures)
    caps = caps_of(problem, blocks.held * x, blocks.traded * trades)
    rows = jax.vmap(lambda x: row_values(problem.rows, x))(x)
    rows = jnp.concatenate([rows, *(jnp.sum(cap, axis=1, keepdims=True) for cap in caps)], axis=1)
    exposures = matmul(x, problem.loadings) - at.exposures
    return Point(slope, problem.aversion * risk - at.prices, exposures, rows)


def _tangent(inputs: Any, result: Point, change: Change) -> Point:
    given, horizon, solved = varying_like(inputs, result)
    problem = cleaned(given)
    at = jax.tree.map(lambda a: jnp.where(solved, a, 0), result)
    blocks = _blocks(problem, horizon, at, solved)
    limits = given._replace(row_upper=horizon.row_upper, row_lower=given.row_lower[None])
    penalties = None if given.penalties is None else given.penalties[None]
    active, paid = active_rows(limits._replace(penalties=penalties), at.duals, solved)
    first = (jnp.arange(len(at.values)) == 0)[:, None]
    pins = (blocks.stopped | (first & blocks.tied)).astype(at.values.dtype)
    share = jnp.where(blocks.total(pins) == 0, 1 / blocks.total(jnp.ones_like(pins)), 0)

    def projected(point: Point) -> Point:
        """Averages over the blocks that move, and drops all that cannot."""
        point = jax.tree.map(lambda a: jnp.where(solved, a, 0), point)
        values = jnp.where(share > 0, share * blocks.total(point.values), 0)
        return point._replace(values=values, duals=jnp.where(active, point.duals, 0))

    def conditions(inputs: Any) -> tuple[Point, Point]:
        """The optimality conditions, and the point as it follows the data."""
        new, own = cleaned(inputs[0]), inputs[1]
        costs = costs_at(new, jnp.zeros_like(at.duals))
        x, duals = _followed(blocks, own, costs.previous, at.values), at.duals
        if new.penalties is not None:
            duals = jnp.where(paid, jnp.copysign(1, duals) * new.penalties[None], duals)
        point, trades = at._replace(values=x, duals=duals), costs.trades(x)
        g = _linear_part(new, blocks, point, trades)
        prices = jnp.where(blocks.traded > 0, costs.trading.high, costs.trading.low)
        prices += costs.quadratic * trades + costs.impact_slope(jnp.where(blocks.tied, 0, trades))
        slope = g.values - finite(own.gain) + less_next(jnp.where(blocks.tied, 0, prices))
        slope += jnp.where(blocks.held < 0, costs.holding.low, 0)
        bound = finite(jnp.where(duals > 0, own.row_upper, new.row_lower[None]))
        g = Point(slope, g.exposures, g.prices - new.offset[None], g.duals - bound)
        return projected(g), point

    rhs, pinned = change.push(conditions)
    costs = costs_at(problem, at.duals)
    impact = divide(0.75 * costs.impact, root(jnp.abs(costs.trades(at.values))))
    curvature = jnp.where(blocks.tied, 0, costs.quadratic + impact)
    packed, unpack = ravel_pytree(rhs)

    def times(packed: Array) -> Array:
        d = projected(unpack(packed))
        trades = trades_of(d.values)
        g = _linear_part(problem, blocks, d, trades)
        g = g._replace(values=g.values + less_next(curvature * trades))
        return ravel_pytree(projected(g))[0]

    def solve(_: Any, packed: Array) -> Array:
        fixed = (horizon, blocks.held, blocks.traded, ~blocks.stopped, ~blocks.tied, curvature)
        system = PlanSystem(*lax.stop_gradient(fixed), active, projected(unpack(packed)))
        return ravel_pytree(projected(dispatch.solve_plan_tangent(given, system)))[0]

    dot = projected(unpack(lax.custom_linear_solve(times, -packed, solve, symmetric=True)))
    values = dot.values + jnp.where(solved, pinned.values, 0)
    return dot._replace(values=values, duals=dot.duals + pinned.duals)
