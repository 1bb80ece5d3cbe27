"""The search for one number, such as a risk aversion, at which a solve meets a condition.

A `RootProblem` maps each trial s ≥ 0 to a goal, and reads from the solve an *excess* that changes
sign at the root. Each objective defines s so that the excess is linear in s while the same weights
are free. So a secant step from two points on the last piece is exact, and a bracket makes it safe.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from factorqp_jax.objectives.mandate import Goal, Mandate
from factorqp_jax.objectives.statement import state, warm_start
from factorqp_jax.solver.problem import Outcome, Point
from factorqp_jax.status import Cause, Status, has_no_answer, status_of
from factorqp_jax.support.arrays import choose, divide, finite, first_true, varying_like
from factorqp_jax.support.implicit import Change, attach
from factorqp_jax.support.thresholds import thresholds

_MAX_TRIALS = 80


class Bracket(NamedTuple):
    """Where the root lies, and what to try next.

    A search may begin with a *first guess*, which often ends it at once. The trial called
    *first* is s = 0. A later trial may be the *probe*, s = ∞, which shows whether a root exists.
    """

    trial: Any = 0.0
    trials: Any = 0  # -1 at the first guess
    low: Any = 0.0
    high: Any = np.inf
    last: Any = 0.0  # the last finite trial, and its evaluation
    excess: Any = 0.0
    error: Any = np.inf
    probed: Any = False
    endless: Any = False  # whether the probe was unbounded

    @property
    def guessing(self) -> Array:
        return self.trials < 0

    @property
    def first(self) -> Array:
        return self.trials == 0

    @property
    def probing(self) -> Array:
        return jnp.isinf(self.trial)

    def advance(self, excess: Array, error: Array, unbounded: Array, stride: float) -> "Bracket":
        """Takes in the trial's evaluation. Until a root is bracketed, trials grow by ``stride``."""
        probing = self.probing
        low = jnp.where(~probing & (excess <= 0), self.trial, self.low)
        high = jnp.where((self.trial > 0) & ~probing & (excess > 0), self.trial, self.high)
        secant = self.trial - excess * (self.trial - self.last) / (excess - self.excess)
        trusted = (error < self.error / 2) | (self.trials % 3 != 0) | self.first
        inside = (secant > low) & (secant < high) & trusted
        middle = jnp.where(low > 0, jnp.sqrt(low) * jnp.sqrt(high), high / 100)
        onward = jnp.where(inside, jnp.minimum(secant, stride**2 * low), stride * low)
        onward = jnp.where(self.probed | probing | inside | (self.trials < 2), onward, jnp.inf)
        onward = jnp.where(self.first, 1, onward)
        trial = jnp.where(jnp.isinf(high), onward, jnp.where(inside, secant, middle))
        return Bracket(
            trial=jnp.where(self.guessing, 0, trial),
            trials=self.trials + 1,
            low=jnp.where(self.guessing, 0, low),
            high=high,
            last=jnp.where(probing, self.last, self.trial),
            excess=jnp.where(probing, self.excess, excess),
            error=jnp.where(probing, self.error, error),
            probed=self.probed | probing,
            endless=self.endless | (probing & unbounded),
        )


class Evaluation(NamedTuple):
    """A trial's solve, and how far it is from meeting the condition."""

    goal: Goal
    outcome: Outcome
    excess: Array
    error: Array  # The relative error in the condition.
    verdict: Array  # a Cause, if the search should give up
    detail: Array
    needed: Array  # whether a solve without an answer ends the search
    unit: Array  # The scale of the number that is sought. Only the first trial's value is used.


class RootProblem(NamedTuple):
    """``evaluate(bracket, unit, start, fault)`` solves one trial, unless there is a fault."""

    evaluate: Callable[[Bracket, Array, Point, Array], Evaluation]
    like: Goal  # a goal with the trials' structure
    kept: Callable[[Goal], Any]  # the numbers of a goal that the search returns
    stride: float
    has_guess: Array | bool = False
    guess: Array | float = 0.0  # the s of the first guess, or 0 if it is no point of the search


class _State(NamedTuple):
    bracket: Bracket
    unit: Array
    kept: Any
    outcome: Outcome
    done: Array


def find(
    mandate: Mandate, sought: RootProblem, start: Point | None, fault: Array | int
) -> tuple[Any, Outcome]:
    """The kept numbers and the outcome at the root. Nothing here may carry a derivative."""
    tol, problem = mandate.tol, state(mandate, sought.like)
    limits, cold = thresholds(tol.dtype), Point.zeros(problem)
    given = start or warm_start(mandate, sought.like) or cold

    def attempt(last: _State) -> _State:
        at, before = last.bracket, last.outcome
        # Under vmap a finished scenario stays in the loop, so its solve is skipped.
        skip = jnp.where(last.done, jnp.int32(Cause.SKIPPED), jnp.int32(fault))
        anew = at.guessing | (at.trials == 1)
        found = sought.evaluate(at, last.unit, choose(anew, given, before.point), skip)
        outcome, error = found.outcome, found.error
        solved = outcome.cause == Cause.NONE
        verdict = jnp.where(solved, found.verdict, 0)
        unbounded = outcome.cause == Cause.FREE_LUNCH
        bracket = at.advance(found.excess, error, unbounded, sought.stride)

        # The search survives an inaccurate trial.
        fatal = found.needed & ~solved & (outcome.cause != Cause.STALLED)
        close = (error <= tol * limits.polish) | (
            (error <= tol) & (at.guessing | (error > at.error / 2))
        )
        stuck = (at.trials >= _MAX_TRIALS) | (bracket.high <= (1 + 4 * limits.eps) * bracket.low)
        aside = at.probing | at.guessing
        done = fatal | (close & (solved | ~aside)) | stuck | (verdict != 0)
        cause = first_true({Cause.STALLED: solved & ~(error <= tol)}, otherwise=outcome.cause)
        outcome = outcome._replace(
            point=choose(aside & ~done, before.point, outcome.point),
            cause=jnp.where(verdict != 0, verdict, cause),
            detail=jnp.where(verdict != 0, found.detail, outcome.detail),
            iterations=before.iterations + outcome.iterations,
            residual=jnp.maximum(outcome.residual, jnp.where(has_no_answer(cause), 0, error)),
        )
        unit = jnp.where(at.first, jnp.where(found.unit > 0, found.unit, 1), last.unit)
        # The data was valid at the first trial, so INVALID_INPUT now means that s is out of range.
        lost = (at.trials > 0) & (status_of(outcome.cause) == Status.INVALID_INPUT)
        ended = last._replace(outcome=before._replace(cause=jnp.int32(Cause.STALLED)), done=lost)
        return choose(lost, ended, _State(bracket, unit, sought.kept(found.goal), outcome, done))

    zero, none = jnp.zeros_like(tol), jnp.int32(0)
    bracket = Bracket(
        trial=jnp.where(sought.has_guess, sought.guess, zero),
        trials=jnp.where(sought.has_guess, -1, none),
    )
    bracket = Bracket(*(zero + x if isinstance(x, float) else x for x in bracket))
    parts = (cold.values,) * problem.num_parts
    blank = Outcome(cold, none, zero, cold.duals, none, zero, zero, zero, parts)
    kept = jax.tree.map(lambda _: zero, sought.kept(sought.like))
    first = varying_like(_State(bracket, zero + 1, kept, blank, jnp.bool_(False)), (problem, fault))
    end = lax.while_loop(lambda at: ~at.done, attempt, varying_like(first, mandate))
    return end.kept, end.outcome.blanked()


def implicit_root(condition: Callable[[Any, Array], Array], inputs: Any, number: Array) -> Array:
    """``number``, as the function of ``inputs`` that keeps ``condition(inputs, number)`` zero.

    The condition is a relative error. If it does not depend on the number, the derivative is zero.
    """

    def tangent(inputs: Any, number: Array, change: Change) -> Array:
        slope = jax.jvp(functools.partial(condition, inputs), [number], [number])[1]
        slope = jnp.where(jnp.abs(slope) > 100 * thresholds(slope.dtype).eps, slope, 0)
        return -divide(number, slope) * change.push(lambda inputs: condition(inputs, number))

    return attach(tangent, inputs, finite(number))
