"""Reads the solver's outcome back in the user's terms, and makes it differentiable."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from factorqp_jax.breaches import SOFT_CAPS
from factorqp_jax.certified import LIMITS
from factorqp_jax.inputs.records import fields, replaced
from factorqp_jax.model import FactorModel, cov_times, factor_covariance
from factorqp_jax.objectives.mandate import Goal, Mandate
from factorqp_jax.objectives.statement import penalties_of, row_layout, state, trading_cost
from factorqp_jax.solution import Multipliers, Solution
from factorqp_jax.solver.derivative import differentiable
from factorqp_jax.solver.problem import Outcome, Problem, row_values
from factorqp_jax.status import Cause, has_no_answer, is_usable, status_of
from factorqp_jax.support.arrays import add, divide, finite, matmul, only_if, root
from factorqp_jax.support.implicit import attach
from factorqp_jax.support.linalg import least_eigenvalue
from factorqp_jax.support.thresholds import thresholds

# What a cause means when it is about one of these limits alone.
_PARTICULAR_CAUSES = {
    "budget": {
        Cause.ROW_TOO_HIGH: Cause.BUDGET_EXCEEDED,
        Cause.ROW_TOO_LOW: Cause.BUDGET_UNREACHED,
    },
    "target": {
        Cause.ROW_TOO_LOW: Cause.RETURN_UNREACHED,
        Cause.CROSSED_ROW: Cause.RETURN_UNREACHED,
    },
    "leverage": {Cause.CROSSED_ROW: Cause.CONFLICT},
    "turnover": {Cause.CROSSED_ROW: Cause.CONFLICT},
}


def _specific_risk(terms: tuple[Array, Array]) -> Array:
    d, x = terms
    return jnp.sum(d * x * x)


def risk_against(model: FactorModel, x: Array, centre: Array | None) -> tuple[Array, Array]:
    """The exposures and the variance of x - centre."""
    active = finite(x) if centre is None else finite(x) - finite(centre)
    y = matmul(active, finite(model.loadings))
    factor = jnp.sum(y * cov_times(finite(factor_covariance(model)), y))
    return y, factor + _specific_risk((finite(model.specific_var), active))


def reported(outcome: Outcome, value: Array) -> Array:
    """A figure as users get it: NaN if there is no answer, and constant unless solved."""
    value = jnp.where(jnp.isnan(outcome.residual), jnp.nan, value)
    return jnp.where(outcome.cause == Cause.NONE, value, lax.stop_gradient(value))


def read(mandate: Mandate, goal: Goal, outcome: Outcome) -> Solution:
    model = mandate.model
    limits = mandate.constraints
    q = mandate.model.num_factors
    problem = state(mandate, goal)
    point = differentiable(mandate.options.backend, problem, outcome)

    report = functools.partial(reported, outcome)
    x, exposures = finite(point.values), point.exposures[:q]
    if goal.tracking is not None:  # the solver's exposures are against a mixed portfolio
        exposures = report(risk_against(model, x, mandate.benchmark)[0])
    d, known = finite(model.specific_var), finite(outcome.specific)
    if mandate.benchmark is None:
        specific = attach(lambda _, __, change: change.push(_specific_risk), (d, x), known)
    else:
        specific = _specific_risk((d, x - finite(mandate.benchmark)))
    risk = cov_times(finite(factor_covariance(model)), finite(exposures))
    variance = jnp.sum(finite(exposures) * risk) + specific
    # What rounding leaves of a perfect hedge is no risk, and must not be divided by.
    noise = (100 * thresholds(x.dtype).eps) ** 2 * known
    variance -= lax.stop_gradient(jnp.where(variance <= noise, variance, 0))

    layout = row_layout(mandate, goal)
    duals = {name: point.duals[rows.start] for name, rows in layout.items() if name in LIMITS}
    if limits.rows is not None:
        duals["rows"] = point.duals[layout.get("rows", slice(0))]
    if goal.tracking is not None:
        error = root(risk_against(model, x, limits.tracked)[1])
        duals["tracking"] = report(finite(goal.tracking) * error)
    cause, detail, proof = failure(model, layout, outcome)
    zero, trading = jnp.zeros_like(variance), mandate.trading
    breaches, fines = breaches_of(mandate, goal, problem, x, point.duals)
    earned = zero if goal.reward is None else jnp.sum(finite(goal.reward) * x)
    if goal.log_weights is not None:
        earned += jnp.sum(finite(goal.log_weights) * jnp.log(jnp.where(x > 0, x, 1)))
    terms = (
        finite(goal.aversion) / 2 * variance,
        -earned,
        fines + jnp.where(goal.costly, trading_cost(trading, x) if trading else 0, zero),
    )
    return Solution(
        weights=point.values,
        variance=report(variance),
        expected_return=None if goal.returns is None else report(jnp.sum(finite(goal.returns) * x)),
        exposures=exposures,
        theta=report(divide(risk, variance)),
        multipliers=Multipliers(**duals),
        status=status_of(cause),
        iterations=outcome.iterations,
        residual=outcome.residual,
        cause=cause,
        detail=detail,
        proof=proof,
        aversion=lax.stop_gradient(jnp.asarray(goal.aversion, x.dtype)),
        reward=lax.stop_gradient(float(goal.reward is not None) - duals.get("target", zero)),
        log_weights=lax.stop_gradient(goal.log_weights),
        benchmarked=mandate.benchmarked,
        rate=zero,
        unit=zero + 1,
        prices=outcome.point.prices[:q],
        terms=report(jnp.stack(terms)),
        trades=None if trading is None else report(x - finite(trading.previous)),
        breaches=None if breaches is None else report(breaches),
    )


def overruled(solution: Solution, cause: Array) -> Solution:
    """The solution with another cause, and without numbers or derivatives that it forbids."""

    def report(value: Array) -> Array:
        if not jnp.issubdtype(value.dtype, jnp.floating):
            return value
        value = jnp.where(is_usable(status), value, lax.stop_gradient(value))
        return jnp.where(has_no_answer(cause), jnp.nan, value)

    own, status = fields(solution), status_of(cause)
    kept = {name: getattr(own, name) for name in ("detail", "proof", "aversion", "rate", "unit")}
    return replaced(jax.tree.map(report, solution), cause=cause, status=status, **kept)


def breaches_of(
    mandate: Mandate, goal: Goal, problem: Problem, x: Array, duals: Array
) -> tuple[Array | None, Array | int]:
    """By how much each soft limit is passed, and what that costs."""
    if not (prices := penalties_of(mandate, goal)):
        return None, 0
    limits, amounts = mandate.constraints, {}
    if problem.penalties is not None:
        caps = [jnp.sum(jnp.abs(x - kink.at))[None] for kink in problem.kinks if kink.capped]
        values = jnp.concatenate([row_values(tuple(map(finite, problem.rows)), x), *caps])
        excess = jnp.maximum(values - problem.row_upper, problem.row_lower - values)
        # Where the multiplier is below the penalty the limit holds, whatever rounding says.
        excess = jnp.where((jnp.abs(duals) >= problem.penalties) & (excess > 0), excess, 0)
        amounts = {name: excess[rows] for name, rows in row_layout(mandate, goal).items()}
    if "tracking" in prices and limits.max_tracking_error is not None:
        error = root(risk_against(mandate.model, x, limits.tracked)[1])
        paid = finite(goal.tracking) * error >= (1 - 2 * mandate.tol) * prices["tracking"]
        excess = error - limits.max_tracking_error
        amounts["tracking"] = jnp.where(paid & (excess > 0), excess, 0)[None]
    fines = add(jnp.sum(finite(prices[n]) * amounts[n]) for n in prices if n in amounts)
    sizes = dict.fromkeys(SOFT_CAPS, 1) | {"rows": limits.num_rows}
    each = [amounts.get(name, jnp.zeros(size, x.dtype)) for name, size in sizes.items()]
    return jnp.concatenate(each), fines


def with_drift(mandate: Mandate, solution: Solution) -> Solution:
    """Adds to the breaches the total by which ``max_trade`` leaves weights outside their bounds."""
    if mandate.trading is None or mandate.trading.max_trade is None:
        return solution
    own = fields(solution)
    x = finite(own.weights)
    lower, upper = mandate.stated_bounds
    outside = jnp.where(x < lower, lower - x, jnp.where(x > upper, x - upper, 0))
    total = jnp.sum(jnp.where(jnp.isnan(own.weights), jnp.nan, outside), axis=-1, keepdims=True)
    soft = jnp.zeros((*x.shape[:-1], len(SOFT_CAPS) + mandate.constraints.num_rows), x.dtype)
    soft = soft if own.breaches is None else own.breaches
    return replaced(solution, breaches=jnp.concatenate([soft, total], axis=-1))


def failure(
    model: FactorModel, layout: dict[str, slice], outcome: Outcome
) -> tuple[Array, Array, Array]:
    """The cause, its detail and the limits that it rests on, as `Solution` keeps them."""
    cause = outcome.cause
    detail = outcome.detail
    used = outcome.proof != 0
    flags = {name: jnp.any(used[layout[name]]) if name in layout else np.False_ for name in LIMITS}
    for name in sorted(_PARTICULAR_CAUSES.keys() & layout.keys()):
        for general, particular in _PARTICULAR_CAUSES[name].items():
            cause = jnp.where(
                flags[name] & (outcome.cause == general), jnp.int32(particular), cause
            )
    rows = used[layout.get("rows", slice(0))]
    if len(rows):
        detail = jnp.where(
            cause == Cause.CROSSED_ROW, jnp.argmax(rows).astype(detail.dtype), detail
        )
    cov = lax.stop_gradient(factor_covariance(model))
    indefinite = cause == Cause.BAD_FACTOR_COV
    if cov.ndim == 1:
        detail = jnp.where(indefinite, jnp.min(cov, initial=0), detail)
    elif cov.size:
        detail = only_if(indefinite, lambda: least_eigenvalue(cov), detail)
    proof = jnp.concatenate([jnp.stack(list(flags.values())), rows])
    return cause, detail, proof.astype(detail.dtype)
