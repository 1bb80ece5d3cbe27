"""States a plan for the solver, and reads the outcome back."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from factorqp_jax.certified import LIMITS
from factorqp_jax.constraints import Trading
from factorqp_jax.inputs.records import fields, replaced
from factorqp_jax.objectives import reading, statement
from factorqp_jax.objectives.mandate import Goal, Mandate
from factorqp_jax.plans.result import Plan
from factorqp_jax.plans.start import started
from factorqp_jax.solution import Multipliers, Solution
from factorqp_jax.solver import dispatch
from factorqp_jax.solver.plan.derivative import differentiable
from factorqp_jax.solver.plan.horizon import Horizon, Planning
from factorqp_jax.solver.problem import Outcome, Problem
from factorqp_jax.status import Cause, status_of
from factorqp_jax.support.arrays import finite, first_true


def solve(mandate: Mandate, mu: Array, risk_aversion: Array, final: Array | None = None) -> Plan:
    """Solves one scenario."""
    trading, (count, n) = _trading(mandate), mu.shape
    lower, upper, fault, asset = _bounds(mandate, count, final)
    fault = first_true({Cause.BAD_RETURNS: statement.is_bad(mu)}, fault)

    # One period's problem has the matrix, the rows and the costs. Its gain and bounds set the
    # scales, so they are the largest of any period.
    largest = jnp.take_along_axis(mu, jnp.argmax(jnp.abs(mu), axis=0, keepdims=True), axis=0)[0]
    goal = Goal(risk_aversion, lax.stop_gradient(finite(largest)))
    problem = statement.state(mandate, goal)
    problem = problem._replace(lower=jnp.min(lower, axis=0), upper=jnp.max(upper, axis=0))

    gain = finite(mu)
    if mandate.benchmark is not None:
        gain += (problem.aversion * finite(mandate.model.specific_var) * finite(mandate.benchmark))[
            None
        ]
    row_upper = jnp.tile(problem.row_upper, (count, 1))
    if trading.max_turnover is not None:  # a backtest spares only the first purchases from the cap
        row_upper = row_upper.at[1:, -1].set(trading.max_turnover)
    max_trade = jnp.inf if trading.max_trade is None else trading.max_trade
    horizon = Horizon(gain, lower, upper, row_upper, jnp.full(n, max_trade, mu.dtype))

    control = statement.control(mandate, goal, None, fault)
    control, steps = started(mandate, goal, problem, horizon, control)
    outcome = dispatch.solve_plan(problem, Planning(horizon, control), mandate.options.backend)
    detail = jnp.where(fault == Cause.NONE, outcome.detail, asset)
    outcome = outcome._replace(detail=detail, iterations=outcome.iterations + steps)
    return _read(mandate, goal, problem, horizon, outcome, mu)


def _trading(mandate: Mandate) -> Trading:
    assert mandate.trading is not None
    return mandate.trading


def _bounds(mandate: Mandate, count: int, final: Array | None) -> tuple[Array, Array, Array, Array]:
    """Each period's bounds, as far as ``max_trade`` can reach them from x₀ and ``final`` from them.

    It also gives the Cause of any fault in the bounds, and the first asset that has it.
    """
    trading, shape = _trading(mandate), (count, mandate.model.num_assets)
    dtype = mandate.tol.dtype
    low, high = (jnp.broadcast_to(bound, shape[1:]) for bound in mandate.stated_bounds)
    faults = {Cause.CROSSED_BOUNDS: low > high}
    if trading.max_trade is None:
        lower, upper = jnp.broadcast_to(low, shape), jnp.broadcast_to(high, shape)
    else:

        def after(trades: Array) -> tuple[Array, ...]:
            longer = replaced(trading, max_trade=_times(trades, jnp.asarray(trading.max_trade)))
            return tuple(
                jnp.broadcast_to(b, shape[1:]) for b in mandate._replace(trading=longer).bounds
            )

        lower, upper = jax.vmap(after)(jnp.arange(1, count + 1, dtype=dtype))

    if final is not None:
        final = jnp.broadcast_to(final, shape[1:])
        target = finite(final)
        # Trades of exactly max_trade may miss it by rounding.
        slack = 2 * count * jnp.finfo(dtype).eps * (jnp.abs(target) + jnp.abs(trading.previous))
        faults |= {
            Cause.BAD_FINAL: ~jnp.isfinite(final),
            Cause.FINAL_OUT_OF_BOUNDS: (final < low) | (final > high),
            Cause.FINAL_UNREACHED: (final < lower[-1] - slack) | (final > upper[-1] + slack),
        }
        if trading.max_trade is not None:
            left = jnp.arange(count - 1, -1, -1, dtype=dtype)[:, None]
            room = _times(left, jnp.atleast_1d(trading.max_trade)[None])
            ends = target[None] - room, target[None] + room
            lower, upper = (_clipped(bound, *ends) for bound in (lower, upper))
        lower, upper = lower.at[-1].set(target), upper.at[-1].set(target)

    fault = first_true({cause: jnp.any(assets) for cause, assets in faults.items()})
    asset = sum(
        jnp.where(fault == cause, jnp.argmax(assets), 0) for cause, assets in faults.items()
    )
    return lower, upper, fault, jnp.asarray(asset, dtype)


def _times(count: Array, max_trade: Array) -> Array:
    """A product whose derivative stays finite where ``max_trade`` is infinite."""
    return jnp.where((max_trade == jnp.inf) & (count > 0), jnp.inf, count * finite(max_trade))


def _clipped(value: Array, least: Array, most: Array) -> Array:
    """`clip`, whose derivative follows one argument at a tie."""
    return jnp.where(value < least, least, jnp.where(value > most, most, value))


def _read(
    mandate: Mandate, goal: Goal, problem: Problem, horizon: Horizon, outcome: Outcome, mu: Array
) -> Plan:
    model, trading = mandate.model, _trading(mandate)
    point, layout = differentiable(problem, horizon, outcome), statement.row_layout(mandate, goal)
    x = finite(point.values)
    before = jnp.concatenate([jnp.full_like(x[:1], finite(trading.previous)), x[:-1]])

    def period(x: Array, before: Array, duals: Array, row_upper: Array) -> tuple[Any, ...]:
        now = mandate._replace(trading=replaced(trading, previous=before))
        own = statement.state(now, goal)._replace(row_upper=row_upper)
        breaches, fines = reading.breaches_of(now, goal, own, x, duals)
        prices = {name: duals[rows.start] for name, rows in layout.items() if name in LIMITS}
        if mandate.constraints.rows is not None:
            prices["rows"] = duals[layout.get("rows", slice(0))]
        drifted = reading.with_drift(mandate, Solution(weights=x, breaches=breaches))
        variance = reading.risk_against(model, x, mandate.benchmark)[1]
        costs = statement.trading_cost(_trading(now), x)
        return variance, costs, fines, fields(drifted).breaches, Multipliers(**prices)

    variance, costs, fines, breaches, multipliers = jax.vmap(period)(
        x, before, point.duals, horizon.row_upper
    )
    earned = jnp.sum(finite(mu) * x, axis=1)
    figures = {
        "trades": x - before,
        "objective": jnp.sum(problem.aversion / 2 * variance - earned + costs + fines),
        "variance": variance,
        "expected_return": earned,
        "costs": costs,
        "breaches": breaches,
    }
    used = outcome.proof != 0
    cause, detail, proof = reading.failure(model, layout, outcome._replace(proof=jnp.any(used, 0)))
    return Plan(
        benchmarked=mandate.benchmarked,
        weights=point.values,
        **jax.tree.map(lambda value: reading.reported(outcome, value), figures),
        status=status_of(cause),
        iterations=outcome.iterations,
        residual=outcome.residual,
        cause=cause,
        detail=detail,
        proof=proof,
        periods=jnp.any(used, 1).astype(x.dtype),
        prices=outcome.point.prices[:, : model.num_factors],
        multipliers=multipliers,
    )
