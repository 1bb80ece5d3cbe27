"""What earns a plan each status. ``kernel/src/plan/certificate.h`` is the twin of this file.

Each period's rows and factors are judged as in ``certificate.py``, and each asset's chain as in
``solver/plan/prices.py``.
"""

import jax
import jax.numpy as jnp
from jax import Array

from factorqp_jax.solver.plan.chain import Chain, respond
from factorqp_jax.solver.plan.horizon import (
    Sides,
    cap_prices,
    caps_of,
    costs_at,
    rounding_of,
    trades_of,
)
from factorqp_jax.solver.plan.prices import price_ranges
from factorqp_jax.solver.problem import row_scores
from factorqp_jax.solver.xla import certificate
from factorqp_jax.solver.xla.certificate import Feasibility
from factorqp_jax.solver.xla.periods import Periods
from factorqp_jax.support.arrays import divide, finite, matmul, only_if
from factorqp_jax.support.thresholds import thresholds


def feasibility(periods: Periods, x: Array, z: Array) -> Feasibility:
    problem, horizon, matrix, scales = periods

    def one(x: Array, trades: Array, z: Array, row_upper: Array) -> Feasibility:
        caps = caps_of(problem, jnp.abs(x), jnp.abs(trades))
        sums = matrix.sums(problem, scales, x, None)
        own = problem._replace(row_upper=row_upper)
        return certificate.feasibility_of(own, matrix, scales, x, caps, sums, z)

    found = jax.vmap(one)(x, periods.trades(x), z.reshape(len(x), -1), horizon.row_upper)
    return jax.tree.map(jnp.ravel, found)._replace(residual=jnp.max(found.residual))


def certify(periods: Periods, x: Array, z: Array) -> tuple[Array, Array]:
    """The exposures of each period, and the optimality residual."""
    found = feasibility(periods, x, z)
    exposures = found.rows.values.reshape(len(x), -1)[:, : len(periods.problem.offset)]
    return exposures, jnp.maximum(found.residual, _stationarity(periods, x, z))


def _stationarity(periods: Periods, x: Array, z: Array) -> Array:
    problem, horizon, _, scales = periods
    q, limits = len(problem.offset), thresholds(x.dtype)
    prices = jnp.abs(periods.prices(z))
    costs = costs_at(problem, periods.duals(z))
    trades = costs.trades(x)
    diagonal = (problem.aversion * problem.specific_var)[None]

    size = jnp.abs(horizon.gain) + diagonal * jnp.abs(x)
    size += matmul(prices[:, :q], jnp.abs(problem.loadings).T)
    trade_size = costs.quadratic * (jnp.abs(x) + jnp.abs(trades))
    trade_size += jnp.abs(costs.impact_slope(trades))
    # As in one period, the multipliers count only up to a multiple of the average size.
    plain = costs_at(problem, jnp.zeros_like(horizon.row_upper))
    charged = jnp.abs(plain.linear_slope(trades))
    held = jnp.abs(x) + jnp.abs(trades)
    average = divide(jnp.sum(held * (size + trade_size + charged)), jnp.sum(held))
    average += scales.least_gradient + (0 if problem.penalties is None else scales.gain)
    priced = jax.vmap(lambda duals: row_scores(problem.absolute_rows, duals))(prices[:, q:])
    priced += jnp.sum(prices[:, q + problem.num_linear :], axis=1, keepdims=True)
    size += jnp.minimum(priced, limits.multiplier_cap * average) + scales.least_gradient

    size += jnp.where(x < 0, -plain.holding.low, 0)
    holding, trading = periods.slopes(x, z)
    error = price_ranges(holding._replace(size=size), trading._replace(size=trade_size + charged))[
        1
    ]
    excess = jnp.abs(trades) - horizon.max_trade[None]
    excess = jnp.where(excess > rounding_of(x, trades, len(x)), excess / jnp.abs(trades), 0)
    return jnp.max(jnp.maximum(error, excess))


def proves_infeasible(periods: Periods, ray: Array) -> tuple[Array, Array]:
    """Farkas's lemma: whether the rows, combined by ``ray``, ask for what the chains cannot give.

    The least that the chains can give is their response with almost no diagonal. Infinite bounds
    are replaced by distant ones, and there is no proof if a weight reaches one of those.
    """
    problem, horizon, _, scales = periods
    limits, ray = thresholds(ray.dtype), ray.reshape(horizon.row_upper.shape)
    limit = jnp.where(ray > 0, horizon.row_upper, problem.row_lower[None])
    limit = jax.vmap(lambda limit: problem.hard(limit, jnp.inf))(limit)
    weight = jnp.abs(ray) * scales.row_size[None]
    keep = jnp.isfinite(limit) & (weight > limits.ray * jnp.max(weight))
    ray, limit = jnp.where(keep, ray, 0), jnp.where(keep, limit, 0)
    heaviest = jnp.max(weight, where=keep, initial=0)

    combined = jax.vmap(lambda ray: row_scores(problem.rows, ray))(ray)
    gross = jax.vmap(lambda ray: row_scores(problem.absolute_rows, ray))(jnp.abs(ray))
    leverage, turnover = cap_prices(problem, ray)
    far = 16 * periods.extent
    lower, upper = periods.bounds_within(far)
    inverse = divide(far, limits.ray * heaviest)
    chain = Chain(
        Sides((combined - leverage) * inverse, (combined + leverage) * inverse),
        Sides(-turnover * inverse, turnover * inverse),
        jnp.zeros_like(combined),
        lower,
        upper,
    )
    x = respond(chain, periods.previous, horizon.max_trade)
    caps = leverage * jnp.abs(x) + turnover * jnp.abs(periods.trades(x))
    endless = ((x <= lower) & (lower > horizon.lower)) | ((x >= upper) & (upper < horizon.upper))
    noise = jnp.sum((gross + turnover) * jnp.abs(x) + caps) + jnp.sum(jnp.abs(ray * limit))
    noise += len(x) * heaviest * scales.size
    margin = jnp.sum(combined * x + caps) - jnp.sum(ray * limit)
    holds = ~jnp.any(endless) & (margin > limits.infeasible_margin * limits.ray * noise)
    return holds, ray.reshape(-1)


def unboundedness(periods: Periods, move: Array, wanted: Array) -> Array:
    """Whether going on with this move is allowed, riskless and profitable."""
    problem, horizon, matrix, scales = periods
    limits = thresholds(move.dtype)

    def proves() -> Array:
        costs = costs_at(problem, jnp.zeros_like(horizon.row_upper))
        endless = jnp.isinf(jnp.where(move > 0, horizon.upper, horizon.lower))
        endless &= (problem.diagonal[None] == 0) & (costs.impact == 0)
        ray = jnp.where(endless, move, 0)
        trades = trades_of(ray)
        terms = jnp.stack(
            [
                horizon.gain * ray,
                -jnp.where(ray > 0, costs.holding.high, costs.holding.low) * ray,
                -costs.linear_slope(trades) * trades,
            ]
        )

        def fine(ray: Array, trades: Array, row_upper: Array) -> Array:
            lengths = caps_of(problem, jnp.sum(jnp.abs(ray)), jnp.sum(jnp.abs(trades)))
            own = problem._replace(row_upper=row_upper)
            return certificate.fine_for(own, matrix, scales, ray, lengths)

        fines = jnp.sum(jax.vmap(fine)(ray, trades, horizon.row_upper))
        margin = limits.unbounded_margin**2 * limits.ray * jnp.sum(jnp.abs(finite(terms)))
        return jnp.sum(terms) - fines > margin

    return only_if(wanted, proves, jnp.bool_(False))
