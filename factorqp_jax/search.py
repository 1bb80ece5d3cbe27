"""Objectives that are mean-variance at a risk aversion which has to be found.

With t = 1/γ, the mean-variance portfolio is piecewise linear in t. On each piece its variance
is linear in t², and t·return - variance, which vanishes at the best Sharpe ratio, is linear in
t. So a secant step from two points on the last piece is exact; a bracket makes it safe.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from factorqp_jax.arrays import divide, finite, root, varying_like
from factorqp_jax.implicit import Change, attach
from factorqp_jax.mandate import Goal, Mandate
from factorqp_jax.solution import Solution
from factorqp_jax.solver.certificate import first_cause
from factorqp_jax.solver.problem import Outcome, Point, precision
from factorqp_jax.status import Cause, Status

_MAX_TRIALS = 80


class Search(NamedTuple):
    """Trials are at s = t/unit for the Sharpe ratio and its square for a volatility target.

    The first is s = 0, minimum variance. One may be s = ∞, the greatest return, which settles
    whether there is a root at all.
    """

    trial: Array
    unit: Array
    low: Array  # the bracket
    high: Array
    last: Array  # the last finite trial, its excess over the root's value, and its error
    excess: Array
    error: Array
    probed: Array  # whether s = ∞ has been tried
    endless: Array  # whether the return was unbounded there
    count: Array
    aversion: Array
    outcome: Outcome
    done: Array


def _find(
    mandate: Mandate, reward: Array, target: Array | None, fault: Array
) -> tuple[Array, Outcome]:
    """The risk aversion at which volatility is ``target``, or else the Sharpe ratio is best."""
    tol, model, power = mandate.tol, mandate.model, 1.0 if target is None else 0.5
    aim = jnp.maximum(tol * precision(tol.dtype).polish, precision(tol.dtype).eps)
    asset_var = model._typical_var()
    template = mandate.problem(Goal(1.0))
    cold = Point(
        *map(jnp.zeros_like, (template.gain, template.offset, template.offset, template.row_lower))
    )
    given = mandate.start(Goal(1.0)) or cold

    def attempt(at: Search) -> Search:
        first, probe = at.count == 0, jnp.isinf(at.trial)
        aversion = jnp.where(first, 1, 1 / (at.unit * at.trial**power))
        goal = Goal(aversion, jnp.where(first, 0 * reward, reward), charged=~first)
        start = jax.tree.map(lambda a, b: jnp.where(at.count == 1, a, b), given, at.outcome.point)
        outcome = mandate.run(goal, start, jnp.where(at.done, jnp.int32(Cause.CONFLICT), fault))
        solution = mandate.solution(goal, outcome)
        x, variance, solved = solution._weights, solution.variance, solution.solved
        size = jnp.sum(jnp.abs(x))
        size = jnp.where(size > 0, size, 1)
        gain, gain_size = jnp.sum(reward * x), jnp.mean(jnp.abs(reward)) * size
        riskless = variance <= tol**2 * asset_var * size**2

        if target is None:
            profitable = gain > aim * gain_size
            excess = jnp.where(first | riskless, 0, gain / aversion) - variance
            error = jnp.where(first | probe | riskless, jnp.inf, jnp.abs(excess) / variance)
            # With leverage the ratio can creep up for ever, and `error` fades although no root is near.
            receding = (at.trial > 5 * at.last) & (excess <= at.excess) & (at.excess < 0)
            fading = at.endless & jnp.isinf(at.high) & receding & (error < tol**0.5)
            verdicts = {
                Cause.NO_EXCESS_RETURN: probe & ~profitable,
                Cause.RATIO_UNATTAINED: (riskless & (gain > tol * gain_size)) | fading,
            }
        else:
            excess = variance - target * jnp.abs(target)
            miss = jnp.abs(excess) / (2 * jnp.maximum(target**2, tol * asset_var * size**2))
            # Below the target, the objective is within this of its best, by weak duality.
            slack = jnp.where(probe, 0, divide(-aversion * excess / 2, gain_size))
            error = jnp.where(first, jnp.inf, jnp.where(excess < 0, jnp.fmin(miss, slack), miss))
            verdicts = {Cause.VOLATILITY_UNREACHED: first & (excess > 0) & ~(miss <= tol / 2)}
        verdict = jnp.where(solved, first_cause(verdicts), 0)
        endless = probe & (outcome.cause == Cause.FREE_LUNCH)
        # A probe that fails costs nothing: the search goes on. Without a finite target it cannot.
        fatal = ~solved & (~probe | (target is not None and jnp.isinf(target)))
        fatal &= first | (solution.status > Status.INACCURATE)
        found = (error <= aim) | ((error <= tol) & (error > at.error / 2))
        found &= solved | ~probe

        low = jnp.where(~probe & (excess <= 0), at.trial, at.low)
        high = jnp.where(~first & ~probe & (excess > 0), at.trial, at.high)
        secant = at.trial - excess * (at.trial - at.last) / (excess - at.excess)
        inside = (secant > low) & (secant < high) & ((error < at.error / 2) | (at.count % 3 != 0))
        middle = jnp.where(low > 0, jnp.sqrt(low) * jnp.sqrt(high), high / 100)
        stride = 10 ** (1 / power)
        onward = jnp.where(inside, jnp.minimum(secant, stride**2 * low), stride * low)
        trial = jnp.where(jnp.isinf(high), onward, jnp.where(inside, secant, middle))
        to_probe = jnp.isinf(high) & ~at.probed & ~probe & ~inside & (at.count >= 2)
        trial = jnp.where(first, 1, jnp.where(to_probe, jnp.inf, trial))

        unit = divide(jnp.where(riskless, asset_var * size**2, variance), gain_size)
        if mandate.init is not None:
            unit = jnp.where(mandate.init._aversion > 0, 1 / mandate.init._aversion, unit)
        stuck = (at.count >= _MAX_TRIALS) | (high - low <= 4 * precision(tol.dtype).eps * low)
        done = fatal | found | stuck | (verdict != 0)
        cause = jnp.where(solved & ~(error <= tol), jnp.int32(Cause.STALLED), outcome.cause)
        outcome = Outcome(
            point=jax.tree.map(
                lambda a, b: jnp.where(probe & ~done, a, b), at.outcome.point, outcome.point
            ),
            cause=jnp.where(verdict != 0, verdict, cause),
            detail=jnp.where(verdict != 0, jnp.sqrt(variance), outcome.detail),
            row=outcome.row,
            specific=outcome.specific,
            iterations=at.outcome.iterations + outcome.iterations,
            residual=jnp.maximum(outcome.residual, jnp.where(first, 0, error)),
        )
        return Search(
            trial,
            unit=jnp.where(first, jnp.where(unit > 0, unit, 1), at.unit),
            low=low,
            high=high,
            last=jnp.where(probe, at.last, at.trial),
            excess=jnp.where(probe, at.excess, excess),
            error=jnp.where(probe, at.error, error),
            probed=at.probed | probe,
            endless=at.endless | endless,
            count=at.count + 1,
            aversion=aversion,
            outcome=outcome,
            done=done,
        )

    zero, none, no = jnp.zeros_like(tol), jnp.int32(0), jnp.bool_(False)
    start = Search(
        zero,
        zero,
        zero,
        zero + jnp.inf,
        zero,
        zero,
        zero + jnp.inf,
        no,
        no,
        none,
        zero,
        Outcome(cold, none, zero, none, none, zero, zero),
        no,
    )
    end = lax.while_loop(
        lambda at: ~at.done, attempt, varying_like(start, (mandate, reward, target))
    )
    failed = end.outcome.cause // 10 >= Status.INFEASIBLE
    point, residual = jax.tree.map(
        lambda a: jnp.where(failed, jnp.nan, a), (end.outcome.point, end.outcome.residual)
    )
    return end.aversion, end.outcome._replace(point=point, residual=residual)


def _solve(
    mandate: Mandate, reward: Array, target: Array | None, fault: Array
) -> tuple[Array, Solution]:
    """The aversion and the solution, both differentiable."""
    found, outcome = _find(*lax.stop_gradient((mandate, reward, target)), fault)
    aversion = attach(_tangent, (mandate, reward, target, outcome), finite(found))
    return aversion, mandate.solution(Goal(aversion, reward), outcome)


def _condition(inputs: tuple[Mandate, Array, Array | None, Outcome], aversion: Array) -> Array:
    """What the search makes zero, as a relative error."""
    mandate, reward, target, outcome = inputs
    solution = mandate.solution(Goal(aversion, reward), outcome)
    variance = finite(solution.variance)
    if target is None:
        gain = jnp.sum(finite(reward) * finite(solution._weights))
        return jnp.where(solution.solved, divide(aversion * variance, gain) - 1, 0)
    binds = solution.solved & (variance >= (1 - 4 * mandate.tol) * target**2)
    return jnp.where(binds, divide(variance, finite(target) ** 2) - 1, 0)


def _tangent(inputs: Any, aversion: Array, change: Change) -> Array:
    """The implicit function theorem. Where the aversion makes no difference, it stays."""
    slope = jax.jvp(functools.partial(_condition, inputs), [aversion], [aversion])[1]
    slope = jnp.where(jnp.abs(slope) > 100 * precision(slope.dtype).eps, slope, 0)
    return -divide(aversion, slope) * change.push(lambda inputs: _condition(inputs, aversion))


def for_volatility(mandate: Mandate, target: Array) -> Solution:
    assert mandate.returns is not None
    aversion, solution = _solve(
        mandate, mandate.returns, target, first_cause({Cause.BAD_PARAMETER: jnp.isnan(target)})
    )
    price = jnp.where(jnp.isnan(solution.residual), jnp.nan, aversion * finite(solution.volatility))
    return solution._with(multipliers=solution.multipliers._with(target=price))


def for_sharpe(mandate: Mandate, risk_free_rate: Array) -> Solution:
    assert mandate.returns is not None
    checks = {Cause.BAD_PARAMETER: ~jnp.isfinite(risk_free_rate)}
    if (trading := mandate.trading) is not None:
        checks[Cause.COSTS_IN_RATIO] = jnp.any(trading.linear_cost > 0) | jnp.any(
            trading.quadratic_cost > 0
        )
    _, solution = _solve(mandate, mandate.returns - risk_free_rate, None, first_cause(checks))
    unit = divide(1, root(finite(solution.variance)))
    multipliers = jax.tree.map(
        lambda m: jnp.where(jnp.isnan(m), m, finite(m) * unit), solution.multipliers
    )
    return solution._with(
        multipliers=multipliers,
        _unit=lax.stop_gradient(unit),
        _rate=lax.stop_gradient(risk_free_rate),
    )
