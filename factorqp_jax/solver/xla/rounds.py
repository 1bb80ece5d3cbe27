"""Proximal rounds around Newton's steps. ``kernel/src/solve/rounds.h`` is the twin of this file.

A weight with too small a diagonal gets a proximal term ½ε(x - centre)². Each round minimises the
dual, certifies the result, moves the centre to it and lowers ε. Where no weight needs the term, as
in the paper's problem, one round is enough, and any further round only removes rounding error.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from factorqp_jax.solver.problem import Control
from factorqp_jax.solver.xla import newton
from factorqp_jax.solver.xla.interface import Dual, Iterate, Regularisation
from factorqp_jax.status import Cause
from factorqp_jax.support.arrays import choose, first_true
from factorqp_jax.support.loops import while_any
from factorqp_jax.support.thresholds import thresholds

_SET_SLACK = 25  # A residual of so many times the aim shows that a working set missed an asset.


class Judgement(NamedTuple):
    """What the certificate says of an iterate."""

    exposures: Array
    residual: Array
    cause: Array
    proof: Array


class Round(NamedTuple):
    """What one round hands to the next."""

    found: Iterate
    verdict: Judgement
    level: Array  # The size of the proximal term, which falls from round to round.
    best: Array  # The residual after the last round that made progress.
    idle: Array  # The rounds since then. One whose steps stopped early counts as a fraction.
    unchecked: Array  # whether `found` is a working set's, to be certified without more steps
    warm: Array  # whether this attempt began from a given start
    wide: Array  # Whether this attempt uses `Scales.wide`.
    done: Array


def first(dual: Dual, parts: list[Array], z: Array, exposures: Array, iterations: Array) -> Round:
    """The round before any step. ``exposures`` gives only their shape."""
    limits, rows = thresholds(z.dtype), dual.shape.num_rows
    level = limits.first_proximal if rows == 1 else limits.first_proximal_with_rows
    unknown = jnp.array(jnp.inf, z.dtype)
    regularisation = Regularisation.first(jnp.ones((), z.dtype))
    return Round(
        found=Iterate(parts, z, z, regularisation, unknown, iterations),
        verdict=Judgement(exposures, unknown, jnp.int32(Cause.STALLED), jnp.zeros(rows, z.dtype)),
        level=jnp.array(level, z.dtype),
        best=unknown,
        idle=jnp.zeros((), z.dtype),
        unchecked=jnp.bool_(False),
        warm=jnp.bool_(False),
        wide=jnp.bool_(False),
        done=jnp.bool_(False),
    )


def failed_if(fault: Array, proof: Array, start: Round) -> Round:
    """``start``, ended at once if there is a fault."""
    verdict = start.verdict._replace(cause=fault, proof=proof)
    return start._replace(verdict=verdict, done=fault != Cause.NONE)


def aim_for(tol: Array) -> Array:
    """The residual that the steps aim at, a little below the tolerance."""
    limits = thresholds(tol.dtype)
    return jnp.maximum(tol * limits.polish, limits.eps)


def run(dual: Dual, start: Round, control: Control, like: Array, after_set: bool = False) -> Round:
    """Runs rounds to the end. ``like`` is batched as the problem is.

    ``after_set`` says that the start may be `Round.unchecked`.
    """

    def advance(last: Round) -> Round:
        return choose(last.done, last, _round(dual, control, last, after_set))

    return while_any(lambda at: ~at.done, advance, start, like)


def _round(dual: Dual, control: Control, last: Round, after_set: bool) -> Round:
    """Minimises, certifies, and decides whether and how to go on."""
    tol, limits = control.tol, thresholds(control.tol.dtype)
    dual, exact = dual.for_round(last.found, last.level, last.wide)
    loose = limits.goal_by_level * last.level
    loose = jnp.minimum(loose, limits.goal_by_residual * last.verdict.residual)
    goal = jnp.maximum(aim_for(tol), jnp.where(exact, 0, loose))
    steps = control._replace(max_iter=jnp.where(last.done | last.unchecked, -1, control.max_iter))
    end = newton.minimise(dual, last.found, goal, steps, insist=last.idle >= 1)
    if after_set:
        end = choose(last.unchecked, last.found, end)

    converged = end.residual <= jnp.maximum(goal, tol)
    parts, verdict = _judge(dual, control, last, end, converged)
    paused = ~converged & ~newton.is_close(end.residual, tol)
    ended = _next(control, last, end._replace(parts=parts), verdict, exact, paused)
    return _begun_again(dual, control, last, ended, paused)


def _judge(
    dual: Dual, control: Control, last: Round, end: Iterate, converged: Array
) -> tuple[list[Array], Judgement]:
    """The weights to return, in parts, and the certificate's verdict on them."""
    parts, exposures, residual = dual.certify(end)
    failing = ~(residual <= control.tol) & ~last.done
    proof = dual.infeasibility(end, failing & ~converged)
    causes = {
        Cause.NONE: residual <= control.tol,
        Cause.CONFLICT: jnp.any(proof != 0),
        Cause.FREE_LUNCH: dual.unboundedness(parts, last.found.parts, failing & converged),
        Cause.OUT_OF_ITERATIONS: end.iterations >= control.max_iter,
    }
    return parts, Judgement(exposures, residual, first_true(causes, Cause.STALLED), proof)


def _next(
    control: Control, last: Round, end: Iterate, verdict: Judgement, exact: Array, paused: Array
) -> Round:
    """Counts the progress, and lowers the proximal term.

    ``paused`` says that the steps stopped far from their goal. The next round then resumes them,
    with the same proximal term and centre.
    """
    tol, limits = control.tol, thresholds(control.tol.dtype)
    progress = verdict.residual < limits.progress * last.best
    lowest = exact | (last.level <= limits.least_proximal)
    idle = last.idle + jnp.where(paused, newton.PAUSE / limits.patience, 1)
    idle = jnp.where(progress | ~(lowest | paused), 0, idle)

    # Within the tolerance, digits can still be lost to the proximal term, or to a working set.
    enough = aim_for(tol) * jnp.where(exact, jnp.where(last.unchecked, _SET_SLACK, jnp.inf), 1)
    polishing = (verdict.cause == Cause.NONE) & (verdict.residual > enough) & (idle == 0)
    done = jnp.where(verdict.cause == Cause.STALLED, _is_hopeless(idle, verdict), ~polishing)
    done |= end.iterations >= control.max_iter

    lower = jnp.maximum(last.level * limits.proximal_decay, limits.least_proximal)
    fresh = Regularisation.first(jnp.ones_like(tol))
    found = end._replace(
        parts=choose(paused & ~done, last.found.parts, end.parts),
        regularisation=choose(paused, end.regularisation, fresh),
    )
    return last._replace(
        found=found,
        verdict=verdict,
        level=jnp.where(paused, last.level, lower),
        best=jnp.where(progress, verdict.residual, last.best),
        idle=idle,
        unchecked=jnp.bool_(False),
        done=done,
    )


def _is_hopeless(idle: Array, verdict: Judgement) -> Array:
    return (idle >= thresholds(idle.dtype).idle_rounds) | jnp.isnan(verdict.residual)


def _begun_again(dual: Dual, control: Control, last: Round, ended: Round, paused: Array) -> Round:
    """Restarts a stalled scenario: without its warm start, or else with `Scales.wide`."""
    may_widen = dual.shape.num_rows > 1  # with one row, nearly riskless assets do no harm
    if control.start is None and not may_widen:
        return ended
    end, verdict = ended.found, ended.verdict
    cold = first(
        dual, dual.nothing_held(), jnp.zeros_like(end.z), verdict.exposures, end.iterations
    )
    hopeless = _is_hopeless(ended.idle, verdict)
    again = last.warm & (hopeless | (paused & (last.best == jnp.inf)))
    if may_widen:
        far = ~newton.is_close(verdict.residual, control.tol)
        cold = cold._replace(wide=~last.warm & hopeless & far & dual.wide_scales_differ())
        again |= cold.wide
    return choose(again & (verdict.cause == Cause.STALLED), cold, ended)
