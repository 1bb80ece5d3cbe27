"""States a mandate and a goal as a problem for the solver.

Products here take `finite` operands. Otherwise a failed scenario's NaN, times its zero cotangent,
would spoil the gradient of an input that it shares with the others.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from factorqp_jax.constraints import PENALTIES, Trading, costs_of, present
from factorqp_jax.inputs import setting
from factorqp_jax.inputs.records import fields
from factorqp_jax.model import dense_covariance, factor_covariance
from factorqp_jax.objectives.mandate import Goal, Mandate
from factorqp_jax.solver.curves import Barrier, Curve, Impact, Logarithm
from factorqp_jax.solver.problem import DEFAULT_MAX_ITER, Control, Point, Problem
from factorqp_jax.solver.segments import Kink
from factorqp_jax.status import Cause
from factorqp_jax.support.arrays import add, divide, finite, first_true, matmul


def trading_terms(
    trading: Trading, charged: Array | bool = True
) -> tuple[dict[str, Kink], list[Impact]]:
    """The costs of trading as kinks and curves, without the quadratic and the fixed cost.

    Each kink's key is the cap that shares its point: leverage at zero, turnover at ``previous``.
    """

    def rate(cost: Array) -> Array:
        return jnp.atleast_1d(jnp.where(charged, finite(cost), 0))

    previous = jnp.atleast_1d(finite(trading.previous))
    buying = rate(trading.linear_cost)
    selling = buying if trading.sell_cost is None else rate(trading.sell_cost)
    kinks, zero = {}, jnp.zeros(1, previous.dtype)
    if trading.short_cost is not None:
        kinks["leverage"] = Kink(zero, zero, rate(trading.short_cost), False)
    kinks["turnover"] = Kink(previous, buying, selling, trading.max_turnover is not None)
    return kinks, [] if trading.impact is None else [Impact(rate(trading.impact), previous)]


def trading_cost(trading: Trading, x: Array) -> Array:
    """All that it costs to trade to ``x`` and hold it, in an objective and in a backtest."""
    kinks, curves = trading_terms(trading)
    trade = x - finite(trading.previous)
    terms: list[Any] = [*kinks.values(), *curves]
    costs = [term.cost(x) for term in terms] + [finite(trading.quadratic_cost) / 2 * trade**2]
    if trading.fixed_cost is not None:
        costs.append(jnp.where(trade != 0, finite(trading.fixed_cost), 0))
    return jnp.sum(add(costs))


def terms_of(mandate: Mandate, goal: Goal) -> tuple[dict[str, Kink], list[Curve]]:
    kinks: dict[str, Kink] = {}
    curves: list[Any] = []
    costly = goal.charged & goal.costly
    if mandate.trading is not None:
        kinks, curves = trading_terms(mandate.trading, costly)
    if mandate.constraints.max_leverage is not None:
        zero = jnp.zeros(1, mandate.tol.dtype)
        short = kinks.pop("leverage").below if "leverage" in kinks else zero
        kinks = {"leverage": Kink(zero, zero, short, True), **kinks}
    if goal.log_weights is not None:
        curves.append(Logarithm(jnp.where(goal.charged, finite(goal.log_weights), 0)))
    if mandate.options.smoothing is not None:
        curves.append(Barrier(jnp.where(costly, finite(mandate.options.smoothing), 0)[None]))
    return kinks, curves


def turnover_cap(mandate: Mandate) -> Array | None:
    """In a backtest, a cap that would keep a fund in cash for ever spares its first purchases."""
    trading, budget = mandate.trading, mandate.constraints.budget
    cap = None if trading is None else trading.max_turnover
    if trading is None or cap is None or budget is None or not setting.current().backtest:
        return cap
    too_low = (cap >= 0) & (cap * jnp.max(jnp.abs(mandate.budget_weights)) < jnp.abs(budget))
    return jnp.where(jnp.all(trading.previous == 0) & too_low, jnp.inf, cap)


def _limits(mandate: Mandate, goal: Goal) -> dict[str, tuple[Array | None, Any, Any]]:
    """Each block of rows with its bounds, under its multiplier's name. Caps have no block."""
    c, inf = mandate.constraints, jnp.full((), jnp.inf, mandate.tol.dtype)
    limits: dict[str, Any] = {}
    if c.budget is not None:
        bounds = (jnp.where(goal.budgeted, c.budget, relaxed) for relaxed in (-inf, inf))
        limits["budget"] = mandate.budget_weights[None], *bounds
    if c.rows is not None and len(c.rows):
        limits["rows"] = c.rows, c.row_lower, c.row_upper
    if goal.least_return is not None and goal.returns is not None:
        limits["target"] = goal.returns[None], goal.least_return, inf
    if not limits:
        limits["none"] = jnp.zeros_like(mandate.model.specific_var)[None], -inf, inf
    caps = {
        "leverage": c.max_leverage,
        "turnover": turnover_cap(mandate),
    }
    return limits | {name: (None, -inf, cap) for name, cap in caps.items() if cap is not None}


def penalties_of(mandate: Mandate, goal: Goal) -> dict[str, Array]:
    """The soft limits' prices, under their multipliers' names. They count as costs do."""
    given = present(PENALTIES, mandate.constraints, mandate.trading)
    prices = {name.removesuffix("_penalty"): value for name, value in given.items()}
    return {
        "rows" if name == "row" else name: jnp.where(
            (goal.charged & goal.costly) | (price == jnp.inf), price, 0
        )
        for name, price in prices.items()
    }


def row_layout(mandate: Mandate, goal: Goal) -> dict[str, slice]:
    """Where each limit stands among the problem's rows."""
    layout, first = {}, 0
    for name, (block, _, _) in _limits(mandate, goal).items():
        layout[name] = slice(first, first + (1 if block is None else len(block)))
        first = layout[name].stop
    return layout


def risk_of(mandate: Mandate, goal: Goal) -> tuple[Array, Array | None]:
    """The whole aversion, and the portfolio that risk is measured against.

    Risk against two portfolios is, up to a constant, risk against their weighted mean.
    """
    aversion = finite(jnp.asarray(goal.aversion, mandate.tol.dtype))
    centre = None if mandate.benchmark is None else finite(mandate.benchmark)
    if goal.tracking is not None and mandate.constraints.tracked is not None:
        aversion += finite(goal.tracking)
        share = divide(finite(goal.tracking), aversion)
        other = finite(mandate.constraints.tracked)
        centre = share * other if centre is None else centre + share * (other - centre)
    return aversion, centre


def _with_own_covariance(
    mandate: Mandate, own: Array, tracking: Array | None, aversion: Array
) -> tuple[Array, list[Array]]:
    """The mean of a goal's V and the tracking error's, and the gain that `risk_of` then misses."""
    tracked = mandate.constraints.tracked
    if tracking is None or tracked is None:
        return own, []
    share = divide(finite(tracking), aversion)
    loadings = finite(mandate.model.loadings)
    given = finite(dense_covariance(mandate.model))
    apart = -finite(tracked) + (0 if mandate.benchmark is None else finite(mandate.benchmark))
    prices = aversion * share * (1 - share) * matmul(own - given, matmul(apart, loadings))
    return (1 - share) * own + share * given, [matmul(loadings, prices)]


def state(mandate: Mandate, goal: Goal) -> Problem:
    model, trading = mandate.model, mandate.trading
    loadings = model.loadings
    cov = factor_covariance(model)
    d = model.specific_var
    if not model.num_factors:
        loadings, cov = jnp.zeros((len(d), 1), d.dtype), jnp.zeros(1, d.dtype)

    aversion, centre = risk_of(mandate, goal)
    gains = [] if goal.reward is None else [goal.reward * jnp.asarray(goal.charged, d.dtype)]
    if centre is not None:
        gains.append(aversion * (finite(d) * centre))
    if goal.factor_cov is not None and model.num_factors:
        cov, more = _with_own_covariance(mandate, goal.factor_cov, goal.tracking, aversion)
        gains += more
    ridge = None
    if trading is not None:
        ridge = jnp.atleast_1d(
            jnp.where(goal.charged & goal.costly, finite(trading.quadratic_cost), 0)
        )
        gains.append(ridge * finite(trading.previous))

    lower, upper = mandate.bounds
    if goal.log_weights is not None:
        lower = jnp.where((goal.log_weights > 0) & (lower < 0), 0, lower)
    kinks, curves = terms_of(mandate, goal)
    limits, prices = _limits(mandate, goal), penalties_of(mandate, goal)
    blocks, lows, highs = zip(*limits.values(), strict=True)
    penalties = [prices.get(name, jnp.full((), jnp.inf, d.dtype)) for name in limits]

    def stacked(bounds: Any) -> Array:
        sizes = (1 if block is None else len(block) for block in blocks)
        return jnp.concatenate(list(map(jnp.broadcast_to, bounds, sizes)))

    return Problem(
        loadings=loadings,
        factor_cov=cov,
        specific_var=d,
        aversion=aversion,
        ridge=ridge,
        gain=add(gains) if gains else jnp.zeros(1, d.dtype),
        offset=jnp.zeros(len(cov), d.dtype) if centre is None else matmul(centre, finite(loadings)),
        lower=lower,
        upper=upper,
        rows=tuple(block for block in blocks if block is not None),
        row_lower=stacked(lows),
        row_upper=stacked(highs),
        kinks=tuple(kinks.values()),
        curves=tuple(curves),
        penalties=stacked(penalties) if prices.keys() & limits.keys() else None,
    )


def is_bad(*values: Array | float | None, least: float = -jnp.inf) -> Array:
    """Whether any entry is NaN, infinite or below ``least``."""
    good = [jnp.all(jnp.isfinite(v) & (v >= least)) for v in values if v is not None]
    return ~jnp.all(jnp.array([True, *good]))


def any_soft(mandate: Mandate) -> Array:
    prices = present(PENALTIES, mandate.constraints, mandate.trading).values()
    return jnp.any(jnp.array([False, *(jnp.any(price < jnp.inf) for price in prices)]))


def control(mandate: Mandate, goal: Goal, start: Point | None, fault: Array | int) -> Control:
    """The solver's settings, with the Cause of any bad value that `state` hides from it."""
    options = mandate.options
    limits = mandate.constraints
    mask = mandate.model.investable
    max_iter = jnp.asarray(DEFAULT_MAX_ITER if options.max_iter is None else options.max_iter)
    checks = {
        Cause.BAD_OPTIONS: is_bad(options.tol, options.smoothing, least=0) | ~(max_iter >= 0),
        Cause.BAD_PARAMETER: is_bad(goal.aversion, least=0),
        Cause.BAD_BENCHMARK: is_bad(mandate.benchmark, limits.tracked),
        Cause.BAD_CONSTRAINTS: is_bad(limits.budget),
    }
    if limits.max_tracking_error is not None:
        checks[Cause.BAD_CONSTRAINTS] |= jnp.isnan(limits.max_tracking_error)
    if prices := present(PENALTIES, limits, mandate.trading):
        checks[Cause.BAD_PENALTY] = ~jnp.all(jnp.stack([jnp.all(p >= 0) for p in prices.values()]))
    if mask is not None:
        checks[Cause.BAD_INVESTABLE] = jnp.any((mask != 0) & (mask != 1))
    if (trading := mandate.trading) is not None:
        checks[Cause.BAD_TRADING] = is_bad(trading.previous) | is_bad(*costs_of(trading), least=0)
        if trading.max_trade is not None:
            checks[Cause.BAD_TRADING] |= ~jnp.all(trading.max_trade >= 0)
    if goal.least_return is not None:
        checks[Cause.BAD_RETURNS] = is_bad(goal.returns)
        checks[Cause.BAD_PARAMETER] |= jnp.isnan(goal.least_return)
    fault = jnp.where(fault != Cause.NONE, jnp.int32(fault), first_true(checks))
    max_iter = jnp.minimum(max_iter, 2**30).astype(jnp.int32)
    return Control(mandate.tol, max_iter, fault, start, goal.variance, goal.longest_step)


def warm_start(mandate: Mandate, goal: Goal) -> Point | None:
    """``init`` in the solver's terms. Multipliers that it lacks start at zero."""
    if (init := mandate.init) is None:
        return None
    duals, dtype = [], mandate.tol.dtype
    for name, rows in row_layout(mandate, goal).items():
        known: Any = getattr(fields(init.multipliers), name, None)
        size = rows.stop - rows.start
        fits = known is not None and known.size == size
        duals.append(jnp.reshape(known, -1) / init.unit if fits else jnp.zeros(size, dtype))
    prices = init.prices if mandate.model.num_factors else jnp.zeros(1, dtype)
    return jax.lax.stop_gradient(Point(init.weights, prices, prices, jnp.concatenate(duals)))
