"""Repeats the local mean-variance solve until it is the CVaR problem's own, without derivatives.

Each solve is exact for a problem whose gradient is known. The residual is how far that gradient is
from CVaR's at the new weights, so they are exactly optimal for a μ that is off by no more.

ρ has no gradient at a portfolio without risk, such as the benchmark or cash. When the risk nearly
vanishes, one solve finds that portfolio, and the solve before it bounds the objective from below.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from factorqp_jax.constraints import PENALTIES, present
from factorqp_jax.cvar.local import TailProblem, tilt
from factorqp_jax.cvar.tail import Tail, normal_cvar
from factorqp_jax.inputs.records import fields, replaced
from factorqp_jax.objectives.mandate import Goal, Mandate
from factorqp_jax.objectives.reading import read
from factorqp_jax.objectives.solving import run
from factorqp_jax.objectives.statement import state, warm_start
from factorqp_jax.solution import Multipliers
from factorqp_jax.solver.problem import Outcome, Point
from factorqp_jax.status import Cause
from factorqp_jax.support.arrays import choose, divide, finite, first_true, matmul, varying_like

MOST_SOLVES = 200
_MOST_CUTS = 12  # The most times that one step is shortened.
_OVERSHOOT = 0.5  # The slope allowed at a step's end, as a share of the descent at its start.
_SLIGHT = 1e-3  # A risk below this share of an asset's suggests that the optimum has none.
_RUNAWAY = 1e5  # A risk of this many times the first portfolio's ends the search.


class Iterate(NamedTuple):
    """A portfolio at which the problem is approximated."""

    active: Array
    position: Array
    tail: Tail

    @property
    def guess(self) -> Array:
        return divide(self.tail.quantile, self.tail.cvar)


class Scale(NamedTuple):
    """The secant search for κ, on a logarithmic scale."""

    value: Array
    miss: Array  # log(ρ/κ) at the last solve.
    gain: Array  # The multiple of that miss by which log κ then moved.

    def after(self, cvar: Array, least: Array) -> "Scale":
        miss = jnp.log(jnp.maximum(divide(cvar, self.value), _SLIGHT))
        removed = 1 - divide(miss, self.miss)
        gain = jnp.clip(self.gain / jnp.maximum(removed, 1 / 3), 1, 1e4)
        gain = jnp.minimum(gain, jnp.maximum(divide(2, jnp.abs(miss)), 1))
        return Scale(jnp.maximum(self.value * jnp.exp(gain * miss), least), miss, gain)


class Result(NamedTuple):
    """The last solve."""

    goal: Goal
    outcome: Outcome
    guess: Array  # The value at risk over the CVaR.
    multipliers: Multipliers
    riskless: Array  # Whether this was the solve for a portfolio without risk.


class _State(NamedTuple):
    result: Result
    at: Iterate
    scale: Scale
    bound: Array  # A lower bound of the objective, if the next solve is the riskless one, or -inf.
    slight: Array  # The risk below which that solve is next tried.
    ceiling: Array
    solves: Array
    steps: Array
    done: Array

    @property
    def vanishing(self) -> Array:
        """Whether the risk is so slight that the optimum may have none."""
        return self.at.tail.cvar < jnp.minimum(self.scale.value, self.slight)

    @property
    def tilted(self) -> Array:
        """The share of the tilt that counts. A vanishing risk has ρ/κ times ρ's whole gradient."""
        return jnp.where(self.vanishing, self.at.tail.cvar / self.scale.value, 1)


def hardened(mandate: Mandate, wanted: Array) -> Mandate:
    """The mandate with every soft limit made hard, if that is ``wanted``."""

    def hard(record: Any) -> Any:
        prices = present(PENALTIES, record).items()
        return record and replaced(record, **{n: jnp.where(wanted, jnp.inf, v) for n, v in prices})

    return mandate._replace(constraints=hard(mandate.constraints), trading=hard(mandate.trading))


def iterate(problem: TailProblem, fault: Array) -> Result:
    mandate, tol = problem.mandate, problem.mandate.tol
    loadings, d = finite(mandate.model.loadings), finite(mandate.model.specific_var)
    normal = normal_cvar(problem.share)
    # An asset's own CVaR, which is about this, bounds its entry of the gradient.
    units = normal * jnp.sqrt(
        matmul(loadings**2, matmul(problem.scenarios**2, problem.chances)) + d
    )

    def attempt(old: _State) -> tuple[Result, Array]:
        riskless = old.bound > -jnp.inf
        goal = problem.goal(old.at.position, old.at.tail, old.scale.value, old.tilted)
        goal = goal._replace(aversion=jnp.where(riskless, 1, goal.aversion), charged=~riskless)
        start = jax.tree.map(finite, old.result.outcome.point)
        own = hardened(mandate, riskless)
        goal, outcome = run(own, goal, start, jnp.where(old.done, jnp.int32(Cause.SKIPPED), fault))
        solution = fields(read(own, goal, outcome))
        prices = choose(riskless, old.result.multipliers, solution.multipliers)
        return Result(goal, outcome, old.at.guess, prices, riskless), solution.terms[2]

    def step(old: _State) -> _State:
        result, costs = attempt(old)
        outcome, riskless, at, scale = result.outcome, result.riskless, old.at, old.scale.value
        x = finite(outcome.point.values)
        new = _evaluated(problem, problem.active(x), at.guess)
        cvar, terms = new.tail.cvar, problem.terms(x, new.position, new.tail, costs)

        # The local problem's gradient of ρ is B·prices + by_specific·d∘x/κ.
        prices = matmul(at.tail.hessian, new.position[:-1]) / scale
        prices += old.tilted * tilt(at.position, at.tail)
        used = matmul(loadings, prices) + at.tail.by_specific / scale * d * new.active
        true = matmul(loadings, new.tail.by_exposures)
        true += divide(new.tail.by_specific, cvar) * d * new.active
        residual = jnp.max(divide(jnp.abs(used - true), units)) * (problem.aversion > 0)

        # The subgradients at zero include every gradient, and a ball of specific risk. So a
        # mixture of the two is one, and `used` gives a lower bound if it is such a mixture.
        ratio = jnp.minimum(cvar / scale, 1)
        rest = used - ratio * true
        inside = jnp.sum(divide(rest**2, d)) <= (normal * (1 - ratio)) ** 2
        inside &= jnp.all((d > 0) | (jnp.abs(rest) <= tol * units))
        bound = jnp.sum(terms) + problem.aversion * (jnp.sum(used * new.active) - cvar)
        solved = outcome.cause == Cause.NONE
        tries = solved & ~riskless & inside & (cvar < old.slight)
        tries &= mandate.options.smoothing is None
        size = jnp.sum(jnp.abs(terms)) + problem.aversion * (jnp.sum(units * jnp.abs(x)) + scale)
        residual = jnp.where(riskless, divide(jnp.sum(terms) - old.bound, size), residual)

        converged = solved & (residual <= tol)
        first = old.solves == 0
        checks = {
            Cause.NONE: converged,
            Cause.TAIL_RUNAWAY: solved & (cvar > old.ceiling),
            # A sharp tail can hide a factor's risk from a later solve, but not from the first.
            Cause.TAIL_UNSETTLED: solved | (~first & (outcome.cause == Cause.FREE_LUNCH)),
        }
        cause = first_true(checks, outcome.cause)
        steps = old.steps + outcome.iterations
        outcome = outcome._replace(
            cause=cause, iterations=steps, residual=jnp.maximum(residual, outcome.residual)
        )
        result = result._replace(outcome=outcome, guess=new.guess)
        going = (solved & (cause == Cause.TAIL_UNSETTLED)) | (cause == Cause.STALLED)
        going |= riskless & ~converged

        moved = _shortened(problem, old, new, first | ~going | riskless | old.done)
        # κ waits here until the riskless solve has been tried, for that needs settled gradients.
        slight = jnp.where(tries, cvar / 100, old.slight)
        after = old.scale.after(moved.tail.cvar, slight / 2 * (mandate.options.smoothing is None))
        kept = result, moved, after
        result, moved, after = choose(riskless & ~converged, (old.result, at, old.scale), kept)
        return _State(
            result,
            moved,
            after,
            jnp.where(tries, bound, -jnp.inf),
            slight,
            jnp.where(first, _RUNAWAY * jnp.maximum(cvar, scale), old.ceiling),
            old.solves + 1,
            steps,
            ~going | (old.solves + 1 >= MOST_SOLVES),
        )

    start = _first_state(problem, _SLIGHT * jnp.mean(units))
    return lax.while_loop(lambda s: ~s.done, step, varying_like(start, (problem, fault))).result


def _evaluated(problem: TailProblem, active: Array, guess: Array) -> Iterate:
    position = problem.position(active)
    return Iterate(active, position, problem.tail(position, guess))


def _first_state(problem: TailProblem, slight: Array) -> _State:
    """Begins at ``init``, or else with the shape of a portfolio of some ten assets."""
    mandate = problem.mandate
    d, zero = finite(mandate.model.specific_var), jnp.zeros_like(mandate.tol)
    active = jnp.ones_like(d) / len(d)
    position = problem.position(active)
    spread = jnp.mean(d) + jnp.sum(problem.chances * matmul(position[:-1], problem.scenarios) ** 2)
    position = position.at[-1].set(jnp.sqrt(spread / 10))
    if mandate.init is not None:
        known = problem.position(problem.active(mandate.init.weights))
        position = jnp.where(known[-1] > 0, known, position)
    at = Iterate(active, position, problem.tail(position, zero + 0.8))
    scale = Scale(jnp.where(at.tail.cvar > 0, at.tail.cvar, 1), zero, zero + 1)
    goal = problem.goal(position, at.tail, scale.value)._replace(charged=jnp.bool_(True))

    def once(mandate: Mandate, goal: Goal) -> Result:
        goal, outcome = run(mandate, goal)
        return Result(goal, outcome, zero, read(mandate, goal, outcome).multipliers, zero > 0)

    shapes = jax.eval_shape(once, mandate, goal)
    result = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)
    point = warm_start(mandate, goal) or Point.zeros(state(mandate, goal))
    result = result._replace(outcome=result.outcome._replace(point=point))
    none = jnp.int32(0)
    return _State(result, at, scale, zero - jnp.inf, slight, zero + jnp.inf, none, none, none > 0)


def _shortened(problem: TailProblem, old: _State, new: Iterate, whole: Array) -> Iterate:
    """A point of the step at which the objective has not yet begun to rise much.

    At the step's end the local problem's slope is at most zero, and costs are convex. So the
    gradients of risk alone bound the true slope, and no objective values need to be subtracted.
    """
    at, d = old.at, finite(problem.mandate.model.specific_var)
    left_out = tilt(at.position, at.tail)
    move, turn = new.active - at.active, (new.position - at.position)[:-1]

    def local_slope(point: Iterate) -> Array:
        factors = jnp.sum(turn * matmul(at.tail.hessian, point.position[:-1]))
        return factors + at.tail.by_specific * jnp.sum(d * move * point.active)

    descent = local_slope(new) - local_slope(at)
    noise = 4 * jnp.finfo(d.dtype).eps * new.tail.cvar**2

    def slope(point: Iterate) -> Array:
        size = jnp.where(old.vanishing, at.tail.cvar, point.tail.cvar)
        factors = jnp.sum(turn * (point.tail.cvar * point.tail.by_exposures - size * left_out))
        specific = point.tail.by_specific * jnp.sum(d * move * point.active)
        return factors + specific - local_slope(new)

    def too_far(trial: tuple[Iterate, Array, Array]) -> Array:
        point, _, cuts = trial
        rises = slope(point) > _OVERSHOOT * descent
        return ~whole & rises & (descent > noise) & (cuts < _MOST_CUTS)

    def cut(trial: tuple[Iterate, Array, Array]) -> tuple[Iterate, Array, Array]:
        point, length, cuts = trial
        length *= jnp.maximum(divide(descent, descent + slope(point)), 0.1)
        return _evaluated(problem, at.active + length * move, point.guess), length, cuts + 1

    start = new, jnp.ones_like(descent), jnp.int32(0)
    return lax.while_loop(too_far, cut, varying_like(start, (at, new, whole)))[0]
