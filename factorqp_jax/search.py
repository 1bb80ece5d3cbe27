"""Objectives that are mean-variance at a risk aversion which has to be found.

With t = 1/γ, the mean-variance portfolio is piecewise linear in t. On each piece its variance
is linear in t², and t·return - variance, which vanishes at the best Sharpe ratio, is linear in
t. So a secant step from two points on the last piece is exact; a bracket makes it safe.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from factorqp_jax.arrays import divide, finite, root, varying_like
from factorqp_jax.implicit import Change, attach
from factorqp_jax.mandate import Goal, Mandate
from factorqp_jax.solution import Solution
from factorqp_jax.solver.certificate import first_cause
from factorqp_jax.solver.problem import Outcome, Point, precision
from factorqp_jax.status import Cause, Status

_MAX_TRIALS = 80


class _Bracket(NamedTuple):
    """The search for a root in s, which is t for the Sharpe ratio and t² for a volatility target.

    The first trial is s = 0, minimum variance. One may be s = ∞, the greatest return, which
    settles whether there is a root at all.
    """

    trial: Any = 0.0
    trials: Any = 0
    low: Any = 0.0
    high: Any = np.inf
    last: Any = 0.0  # the last finite trial, and its reading
    excess: Any = 0.0
    error: Any = np.inf
    probed: Any = False  # whether s = ∞ has been tried
    endless: Any = False  # whether the return was unbounded there

    @property
    def first(self) -> Array:
        return self.trials == 0

    @property
    def probing(self) -> Array:
        return jnp.isinf(self.trial)

    def advance(self, excess: Array, error: Array, unbounded: Array, stride: float) -> "_Bracket":
        """Takes in the trial's reading. Until a root is bracketed, trials grow by ``stride``."""
        probing = self.probing
        low = jnp.where(~probing & (excess <= 0), self.trial, self.low)
        high = jnp.where(~self.first & ~probing & (excess > 0), self.trial, self.high)
        secant = self.trial - excess * (self.trial - self.last) / (excess - self.excess)
        trusted = (error < self.error / 2) | (self.trials % 3 != 0)
        inside = (secant > low) & (secant < high) & trusted
        middle = jnp.where(low > 0, jnp.sqrt(low) * jnp.sqrt(high), high / 100)
        onward = jnp.where(inside, jnp.minimum(secant, stride**2 * low), stride * low)
        onward = jnp.where(self.probed | probing | inside | (self.trials < 2), onward, jnp.inf)
        trial = jnp.where(jnp.isinf(high), onward, jnp.where(inside, secant, middle))
        return _Bracket(
            trial=jnp.where(self.first, 1, trial),
            trials=self.trials + 1,
            low=low,
            high=high,
            last=jnp.where(probing, self.last, self.trial),
            excess=jnp.where(probing, self.excess, excess),
            error=jnp.where(probing, self.error, error),
            probed=self.probed | probing,
            endless=self.endless | (probing & unbounded),
        )


class _Portfolio(NamedTuple):
    """What a trial found, and the sizes that its variance and gain are judged by."""

    aversion: Array
    variance: Array
    gain: Array
    gross_variance: Array
    gross_gain: Array
    tol: Array

    @property
    def riskless(self) -> Array:
        return self.variance <= self.tol**2 * self.gross_variance


# The excess, which changes sign at the root; the relative error; and any reason to give up.
_Reading = tuple[Array, Array, Array]


def _read_sharpe(at: _Bracket, found: _Portfolio) -> _Reading:
    idle = at.first | found.riskless
    excess = jnp.where(idle, 0, found.gain / found.aversion) - found.variance
    error = jnp.where(idle | at.probing, jnp.inf, jnp.abs(excess) / found.variance)
    # With leverage the ratio can creep up for ever, and the error fades with no root near.
    receding = (at.trial > 5 * at.last) & (excess <= at.excess) & (at.excess < 0)
    fading = at.endless & jnp.isinf(at.high) & receding & (error < found.tol**0.5)
    noise = precision(error.dtype).eps * found.gross_gain
    free_lunch = found.riskless & (found.gain > found.tol * found.gross_gain)
    verdicts = {
        Cause.NO_EXCESS_RETURN: at.probing & (found.gain <= 16 * noise),
        Cause.RATIO_UNATTAINED: free_lunch | fading,
    }
    return excess, error, first_cause(verdicts)


def _read_volatility(target: Array, at: _Bracket, found: _Portfolio) -> _Reading:
    excess = found.variance - target * jnp.abs(target)
    miss = jnp.abs(excess) / (2 * jnp.maximum(target**2, found.tol * found.gross_variance))
    # Below the target, the objective is within this of its best, by weak duality.
    slack = jnp.where(at.probing, 0, divide(-found.aversion * excess / 2, found.gross_gain))
    error = jnp.where(at.first, jnp.inf, jnp.where(excess < 0, jnp.fmin(miss, slack), miss))
    too_low = at.first & (excess > 0) & ~(miss <= found.tol / 2)
    return excess, error, first_cause({Cause.VOLATILITY_UNREACHED: too_low})


class _Search(NamedTuple):
    bracket: _Bracket
    unit: Array  # of t
    aversion: Array
    outcome: Outcome
    done: Array


def _find(
    mandate: Mandate, reward: Array, target: Array | None, fault: Array
) -> tuple[Array, Outcome]:
    """The risk aversion at which volatility is ``target``, or else the Sharpe ratio is best."""
    tol, limits, asset_var = mandate.tol, precision(reward.dtype), mandate.model._typical_var()
    read = _read_sharpe if target is None else functools.partial(_read_volatility, target)
    power = 1 if target is None else 2
    cold = Point.zeros(mandate.problem(Goal(1.0)))
    given = mandate.start(Goal(1.0)) or cold

    def attempt(state: _Search) -> _Search:
        at, before = state.bracket, state.outcome
        aversion = jnp.where(at.first, 1, 1 / (state.unit * at.trial ** (1 / power)))
        goal = Goal(aversion, jnp.where(at.first, 0 * reward, reward), charged=~at.first)
        start = _choose(at.trials == 1, given, before.point)
        # Under vmap a finished scenario comes round again. Any fault makes the engine skip it.
        outcome = mandate.run(goal, start, jnp.where(state.done, int(Cause.CONFLICT), fault))
        solution = mandate.solution(goal, outcome)
        x, solved = solution._weights, solution.solved
        size = jnp.where(jnp.any(x != 0), jnp.sum(jnp.abs(x)), 1)
        sizes = asset_var * size**2, jnp.mean(jnp.abs(reward)) * size
        found = _Portfolio(aversion, solution.variance, jnp.sum(reward * x), *sizes, tol)
        excess, error, verdict = read(at, found)
        verdict = jnp.where(solved, verdict, 0)
        bracket = at.advance(excess, error, outcome.cause == Cause.FREE_LUNCH, 10.0**power)

        # The search survives an inaccurate trial, and a failed probe unless that was the answer.
        needed = ~at.probing | (target is not None and jnp.isinf(target))
        fatal = needed & ~solved & (at.first | (solution.status > Status.INACCURATE))
        close = (error <= tol * limits.polish) | ((error <= tol) & (error > at.error / 2))
        stuck = (at.trials >= _MAX_TRIALS) | (bracket.high <= (1 + 4 * limits.eps) * bracket.low)
        done = fatal | (close & (solved | ~at.probing)) | stuck | (verdict != 0)

        unit = divide(jnp.where(found.riskless, sizes[0], found.variance), sizes[1])
        if mandate.init is not None:
            unit = jnp.where(mandate.init._aversion > 0, 1 / mandate.init._aversion, unit)
        cause = first_cause({Cause.STALLED: solved & ~(error <= tol)}, otherwise=outcome.cause)
        outcome = outcome._replace(
            point=_choose(at.probing & ~done, before.point, outcome.point),
            cause=jnp.where(verdict != 0, verdict, cause),
            detail=jnp.where(verdict != 0, solution.volatility, outcome.detail),
            iterations=before.iterations + outcome.iterations,
            residual=jnp.maximum(outcome.residual, jnp.where(at.first, 0, error)),
        )
        unit = jnp.where(at.first, jnp.where(unit > 0, unit, 1), state.unit)
        return _Search(bracket, unit, aversion, outcome, done)

    zero, none = jnp.zeros_like(tol), jnp.int32(0)
    bracket = _Bracket(*(zero + x if isinstance(x, float) else x for x in _Bracket(trials=none)))
    blank = Outcome(cold, none, zero, none, none, zero, zero)
    start = _Search(bracket, zero, zero, blank, jnp.bool_(False))
    start = varying_like(start, (mandate, reward, target))
    end = lax.while_loop(lambda state: ~state.done, attempt, start)
    return end.aversion, end.outcome.blanked()


def _choose(condition: Array, first: Point, second: Point) -> Point:
    return Point(*(jnp.where(condition, a, b) for a, b in zip(first, second, strict=True)))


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
        charged = jnp.any(trading.linear_cost > 0), jnp.any(trading.quadratic_cost > 0)
        checks[Cause.COSTS_IN_RATIO] = jnp.logical_or(*charged)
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
