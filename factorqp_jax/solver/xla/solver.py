"""Solves one scenario: checks its data, minimises the dual, and certifies the result.

A weight with too small a diagonal gets a proximal term ½ε(x - centre)². Each *round* minimises,
certifies, moves the centre to the result and lowers ε. Where no weight needs the term, as in the
paper's problem, one round does it, and any further one refines rounding error.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from factorqp_jax.solver import terms
from factorqp_jax.solver.problem import Control, Outcome, Point, Problem
from factorqp_jax.solver.xla import certificate, checks, direction, newton, working_set
from factorqp_jax.solver.xla.matrix import Layout, Matrix
from factorqp_jax.solver.xla.scales import Scales, measure
from factorqp_jax.status import Cause
from factorqp_jax.support.arrays import choose, count, finite, first_true
from factorqp_jax.support.linalg import quick_square_root
from factorqp_jax.support.loops import while_any
from factorqp_jax.support.thresholds import OUTLIER, thresholds

_SET_SLACK = 25  # a residual beyond so many times the aim shows that a working set missed an asset


class _Round(NamedTuple):
    found: newton.Result  # the next round's start
    exposures: Array
    level: Array  # of the proximal term
    residual: Array
    best: Array  # the residual at the last real progress
    idle: Array  # rounds since then; one that only paused counts as a fraction
    unchecked: Array  # whether `found` is a working set's, to be certified without more steps
    given: Array  # whether it stems from a given start
    wide: Array  # whether this attempt has the wide scales
    cause: Array
    proof: Array
    done: Array


def solve(problem: Problem, control: Control, layout: Layout) -> Outcome:
    root, parts, z, valid_cov = _start(problem, control.start)
    matrix, scales = layout.kind.of(problem, root, layout), measure(problem)
    cause, detail, proof = checks.check(problem, scales, valid_cov, control.tol)
    known = control.fault != Cause.NONE
    fault = jnp.where(known, control.fault, cause)
    control = control._replace(max_iter=jnp.where(fault == Cause.NONE, control.max_iter, -1))

    first = _first(problem, parts, z, jnp.int32(0))._replace(
        given=jnp.any(z != 0),
        cause=fault,
        proof=jnp.where(known, 0, proof),
        done=fault != Cause.NONE,
    )
    if working_set.pays(problem, layout):
        inverse = 1 / _proximal_diagonal(problem, scales, first.level)
        dual = newton.Dual(problem, matrix, scales, inverse)
        found = working_set.minimise(dual, first.found, _aim(control.tol), control)
        first = first._replace(found=found, unchecked=found.residual <= control.tol)

    def advance(at: _Round) -> _Round:
        return choose(at.done, at, _round(problem, matrix, scales, control, at))

    last = while_any(lambda at: ~at.done, advance, first, scales.size + control.tol)
    (parts, z, *_), q = last.found, len(root)
    x = terms.join(problem.stretches, parts)
    return Outcome(
        Point(x, last.exposures, matrix.prices(z)[:q], z[q:]),
        cause=last.cause,
        detail=detail,
        proof=last.proof,
        iterations=last.found.iterations,
        residual=last.residual,
        specific=jnp.sum(problem.specific_var * x**2),
        aversion=problem.aversion,
        parts=tuple(parts[: problem.num_parts]),
    ).blanked()


def _start(problem: Problem, given: Point | None) -> tuple[Array, list[Array], Array, Array]:
    """L with L Lᵀ = γ V, the parts and z of a start, and whether V is valid."""
    start = given or Point.zeros(problem)
    root, theta, valid_cov = quick_square_root(problem.factor_cov, finite(start.prices))
    # A multiplier may only act on a finite bound.
    bound = jnp.where(start.duals > 0, problem.row_upper, problem.row_lower)
    duals = direction.within(jnp.where(jnp.isfinite(bound), start.duals, 0), problem.penalties)
    z = finite(jnp.concatenate([theta * lax.rsqrt(problem.aversion), duals]))
    parts = terms.split(problem.stretches, finite(start.values))
    return root * jnp.sqrt(problem.aversion), parts, z if given else jnp.zeros_like(z), valid_cov


def _first(problem: Problem, parts: list[Array], z: Array, iterations: Array) -> _Round:
    limits, rows = thresholds(z.dtype), len(problem.row_lower)
    level = limits.first_proximal if rows == 1 else limits.first_proximal_with_rows
    caution, unknown = newton.Caution.first(jnp.ones((), z.dtype)), jnp.array(jnp.inf, z.dtype)
    return _Round(
        found=newton.Result(parts, z, z, caution, unknown, iterations),
        exposures=problem.offset,
        level=jnp.array(level, z.dtype),
        residual=unknown,
        best=unknown,
        idle=jnp.zeros((), z.dtype),
        unchecked=jnp.bool_(False),
        given=jnp.bool_(False),
        wide=jnp.bool_(False),
        cause=jnp.int32(Cause.STALLED),
        proof=jnp.zeros(rows, z.dtype),
        done=jnp.bool_(False),
    )


def _aim(tol: Array) -> Array:
    limits = thresholds(tol.dtype)
    return jnp.maximum(tol * limits.polish, limits.eps)


def _proximal_diagonal(problem: Problem, scales: Scales, level: Array) -> Array:
    """The diagonal, raised where it is too small for the Hessian or for the line search.

    The Hessian cannot resolve a diagonal far below the factor variance. And where the gain
    dominates, as in a linear program, few weights are free at once and steps are short.
    """
    width, limits = problem.upper - problem.lower, thresholds(level.dtype)
    width = jnp.where(width > 0, jnp.minimum(width, scales.size), scales.size)
    variance = jnp.maximum(scales.factor_vol**2, scales.least_var)
    negligible = problem.diagonal < limits.negligible * variance
    least = jnp.where(negligible, jnp.minimum(level, limits.first_proximal) * variance, 0)
    return jnp.maximum(problem.diagonal, least + level * scales.gain / width)


def _round(
    problem: Problem, matrix: Matrix, scales: Scales, control: Control, last: _Round
) -> _Round:
    """Minimises, certifies, and decides whether and how to go on."""
    limits, tol, start = thresholds(control.tol.dtype), control.tol, last.found
    may_widen = len(problem.row_lower) > 1  # with one row, nearly riskless assets do no harm
    if may_widen:
        scales = scales.widened(last.wide)
    diagonal = _proximal_diagonal(problem, scales, last.level)
    exact = count((diagonal != problem.diagonal) & (problem.lower != problem.upper), tol.dtype) == 0
    loose = jnp.minimum(limits.goal_by_level * last.level, limits.goal_by_residual * last.residual)
    goal = jnp.maximum(_aim(tol), jnp.where(exact, 0, loose))
    dual = newton.Dual(problem, matrix, scales, 1 / diagonal)
    max_iter = jnp.where(last.done | last.unchecked, -1, control.max_iter)
    end = newton.minimise(dual, start, goal, tol, max_iter, insist=last.idle >= 1)
    if working_set.pays(problem, matrix.layout):
        end = choose(last.unchecked, start, end)

    # What the result proves.
    parts, exposures, residual = certificate.certify(
        problem, matrix, scales, end.parts, end.z, dual.scores(end.z)
    )
    converged, failing = end.residual <= jnp.maximum(goal, tol), ~(residual <= tol) & ~last.done
    proof = certificate.infeasibility(
        problem, scales, end.dz[len(exposures) :], end.z[len(exposures) :], failing & ~converged
    )
    unbounded = certificate.unboundedness(
        problem, matrix, scales, parts, start.parts, failing & converged
    )
    spent = end.iterations >= control.max_iter
    cause = first_true(
        {
            Cause.NONE: residual <= tol,
            Cause.CONFLICT: jnp.any(proof != 0),
            Cause.FREE_LUNCH: unbounded,
            Cause.OUT_OF_ITERATIONS: spent,
        },
        otherwise=Cause.STALLED,
    )

    paused = ~converged & ~newton.is_close(end.residual, tol)  # so the next round goes on with it
    progress = residual < limits.progress * last.best
    lowest = exact | (last.level <= limits.least_proximal)
    idle = last.idle + jnp.where(paused, newton.PAUSE / limits.patience, 1)
    idle = jnp.where(progress | ~(lowest | paused), 0, idle)
    # Within the tolerance, digits can still be lost to the proximal term, or to a working set.
    enough = _aim(tol) * jnp.where(exact, jnp.where(last.unchecked, _SET_SLACK, jnp.inf), 1)
    polishing = (cause == Cause.NONE) & (residual > enough) & (idle == 0)
    hopeless = (idle >= limits.idle_rounds) | jnp.isnan(residual)
    done = spent | jnp.where(cause == Cause.STALLED, hopeless, ~polishing)
    lower = jnp.maximum(last.level * limits.proximal_decay, limits.least_proximal)
    caution = choose(paused, end.caution, newton.Caution.first(jnp.ones_like(tol)))
    ended = _Round(
        end._replace(parts=choose(paused & ~done, start.parts, parts), caution=caution),
        exposures,
        level=jnp.where(paused, last.level, lower),
        residual=residual,
        best=jnp.where(progress, residual, last.best),
        idle=idle,
        unchecked=jnp.bool_(False),
        given=last.given,
        wide=last.wide,
        cause=cause,
        proof=proof,
        done=done,
    )
    if control.start is None and not may_widen:
        return ended
    # A start can be worse than none. Then the scenario begins again without it. If it stalls far
    # from the answer without a start, it begins again with the wide scales.
    nothing = terms.split(problem.stretches, jnp.zeros_like(problem.specific_var))
    afresh = _first(problem, nothing, jnp.zeros_like(end.z), end.iterations)
    lost = hopeless | (paused & (last.best == jnp.inf))
    again = last.given & lost
    if may_widen:
        differs = scales.wide[0] > OUTLIER * scales.least_var
        widens = ~last.given & hopeless & differs & ~newton.is_close(residual, tol)
        again |= widens
        afresh = afresh._replace(wide=widens)
    return choose(again & (cause == Cause.STALLED), afresh, ended)
