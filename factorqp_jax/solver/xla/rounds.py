"""Minimises the dual, and certifies the result on all the assets.

A weight with too small a diagonal gets a proximal term ½ε(x - centre)². Each round minimises,
moves the centre to the result and lowers ε. Where no weight needs the term, as in the paper's
problem, one round does it, and any further one refines rounding error.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from factorqp_jax.solver.problem import Control, Problem, precision
from factorqp_jax.solver.xla import certificate, checks, newton
from factorqp_jax.solver.xla.batching import Context
from factorqp_jax.solver.xla.checks import Scales
from factorqp_jax.solver.xla.matrix import Matrix
from factorqp_jax.solver.xla.newton import Dual
from factorqp_jax.status import Cause
from factorqp_jax.support.arrays import batch_total, count, first_true, only_if


class Attempt(NamedTuple):
    """What one round's steps came to."""

    parts: list[Array]
    z: Array
    slopes: list[Array]
    exposures: Array
    residual: Array
    reached: Array  # the residual of the steps, with the proximal term
    goal: Array  # the one that they aimed at
    exact: Array  # whether no weight needed that term
    iterations: Array
    proof: Array


class Round(NamedTuple):
    parts: list[Array]
    z: Array
    slopes: list[Array]  # at (parts, z)
    exposures: Array
    proximal: Array
    residual: Array
    best: Array  # the residual at the last real progress
    idle: Array  # rounds since then
    iterations: Array
    cause: Array
    proof: Array
    done: Array


def first_level(problem: Problem, careful: bool) -> Array:
    dtype, several = problem.gain.dtype, 0.1 if careful else 0.01
    return jnp.full(
        (), precision(dtype).first_proximal if len(problem.row_lower) == 1 else several, dtype
    )


def aim(tol: Array) -> Array:
    limits = precision(tol.dtype)
    return jnp.maximum(tol * limits.polish, limits.eps)


def proximal_diagonal(problem: Problem, scales: Scales, level: Array) -> Array:
    """The diagonal, raised where it is too small for the Hessian or for the line search.

    The Hessian cannot resolve a diagonal far below the factor variance. And where the gain
    dominates, as in a linear program, few weights are free at once and steps are short.
    """
    width = problem.upper - problem.lower
    width = jnp.where(width > 0, jnp.minimum(width, scales.size), scales.size)
    variance = jnp.maximum(scales.factor_vol**2, scales.least_var)
    limits = precision(level.dtype)
    negligible = problem.diagonal < limits.negligible * variance
    least = jnp.where(negligible, jnp.minimum(level, limits.first_proximal) * variance, 0)
    return jnp.maximum(problem.diagonal, least + level * scales.gain / width)


def dual_of(problem: Problem, root: Array, context: Context) -> Dual:
    """The dual on all the assets. Each round sets its mobility."""
    packed = len(root) + problem.num_linear <= context.platform.fused_gram
    matrix = Matrix(problem, root, context.platform, context.table, packed)
    return Dual(problem, matrix, checks.measure(problem), None, context)


def first(
    problem: Problem,
    control: Control,
    parts: list[Array],
    z: Array,
    slopes: list[Array],
    iterations: Array,
    careful: bool,
) -> Round:
    unknown, q = jnp.full((), jnp.inf, z.dtype), len(problem.offset)
    level, skipped = first_level(problem, careful), control.fault != Cause.NONE
    cause = jnp.where(skipped, control.fault, jnp.int32(Cause.STALLED))
    return Round(
        parts, z, slopes, z[:q], level, unknown, unknown, jnp.int32(0), iterations,
        cause, jnp.zeros_like(z[q:]), skipped,
    )  # fmt: skip


def repeat(advance: Callable[[Round], Round], start: Round, few: int) -> Round:
    """Rounds, for as long as more than a ``few`` scenarios want one."""

    def body(last: Round) -> Round:
        new = advance(last)
        if not few:
            return new
        return new._replace(done=new.done | (batch_total(~new.done & ~last.done) <= few))

    return lax.while_loop(lambda at: ~at.done, body, start)


def run(
    dual: Dual, control: Control, parts: list[Array], z: Array, iterations: Array, careful: bool
) -> Round:
    """Rounds on all the assets, from the centre ``parts`` and from z."""

    def advance(last: Round) -> Round:
        found = attempt(dual, control.tol, last, control.max_iter, careful)
        if not careful:
            return judge(found, control, last, careful)
        unbounded = only_if(
            ~(found.residual <= control.tol) & ~last.done & _converged(found, control.tol),
            lambda: certificate.proves_unbounded(*dual[:3], found.parts, last.parts),
            jnp.bool_(False),
        )
        return judge(found, control, last, careful, unbounded=unbounded)

    start = first(dual.problem, control, parts, z, dual.slopes(parts, z), iterations, careful)
    return repeat(advance, start, 0 if careful else dual.context.few)


def _snapped(problem: Problem, scales: Scales, parts: list[Array]) -> tuple[list[Array], Array]:
    """The parts, with those that are within rounding of an edge on it; and that distance.

    A part stays where the move would change its gradient by more than the gradient's rounding.
    """
    snap, sizes = precision(parts[0].dtype).snap, functools.reduce(jnp.maximum, map(jnp.abs, parts))
    gentle = jnp.max(problem.diagonal * sizes) + scales.gain + certificate.least_gradient(scales)
    near = snap * jnp.max(sizes)
    snapped = []
    for s, v in zip(problem.stretches, parts, strict=True):
        edge = jnp.where(v - s.low <= s.high - v, s.low, s.high)
        gap = jnp.abs(v - edge)
        close = (gap <= near) & (problem.diagonal * gap <= snap * gentle)
        for curve in problem.curves:
            close &= ~curve.repels(edge)
        snapped.append(jnp.where(close, edge, v))
    return snapped, near


def attempt(dual: Dual, tol: Array, last: Round, most: Array, careful: bool) -> Attempt:
    """Steps from the last round, up to the iteration numbered ``most``, and their certificate."""
    problem, _, scales, _, _ = dual
    diagonal = proximal_diagonal(problem, scales, last.proximal)
    exact = count((diagonal != problem.diagonal) & (problem.lower != problem.upper), tol.dtype) == 0
    loose = jnp.maximum(aim(tol), jnp.minimum(1e-2 * last.proximal, 1e-3 * last.residual))
    goal, dual = jnp.where(exact, aim(tol), loose), dual._replace(mobility=1 / diagonal)
    start = newton.begin(dual, last.z, dual.moved(last.parts, last.slopes), last.iterations)
    end = newton.minimise(dual, start, goal, tol, jnp.where(last.done, 0, most), careful)
    parts, near = _snapped(problem, scales, dual.respond(end.positions)[0])
    slopes, found = dual.slopes(parts, end.z), dual.feasibility(parts, end.z)
    residual = certificate.stationarity(problem, scales, parts, end.z, slopes, near)
    return Attempt(
        parts, end.z, slopes, found.exposures, jnp.maximum(found.residual, residual),
        end.feasibility.residual, goal, exact, end.iterations, end.proof,
    )  # fmt: skip


def _converged(found: Attempt, tol: Array) -> Array:
    return found.reached <= jnp.maximum(found.goal, tol)


def judge(
    found: Attempt,
    control: Control,
    last: Round,
    careful: bool,
    unbounded: Any = False,
    missed: Array | int = 0,
) -> Round:
    """The round's cause, and whether to go on. A working set ``missed`` a share of assets."""
    limits, tol, exact = precision(last.z.dtype), control.tol, found.exact
    residual = jnp.maximum(found.residual, missed)
    progress = residual < last.best / 2
    lowest = exact | (last.proximal <= limits.least_proximal)
    idle = jnp.where(progress | ~lowest, 0, last.idle + 1)
    spent, certified = found.iterations >= control.max_iter, (residual <= tol) & (missed == 0)
    hopeless = (idle >= 4) | jnp.isnan(residual)
    if careful:
        proven = {Cause.CONFLICT: jnp.any(found.proof != 0), Cause.FREE_LUNCH: unbounded}
        causes = {Cause.NONE: certified} | proven | {Cause.OUT_OF_ITERATIONS: spent}
    else:  # lean steps may stop early, and a result within tol can still gain digits
        certified &= found.reached <= 5 * found.goal
        causes = {Cause.NONE: certified}
        hopeless |= (found.iterations == last.iterations) | (~_converged(found, tol) & (idle > 0))
    cause = first_true(causes, otherwise=Cause.STALLED)
    polishing = certified & ~exact & (residual > aim(tol)) & (idle == 0)
    return Round(
        *found[:4],
        proximal=jnp.maximum(last.proximal * 0.03, limits.least_proximal),
        residual=residual,
        best=jnp.where(progress, residual, last.best),
        idle=idle,
        iterations=found.iterations,
        cause=cause,
        proof=found.proof,
        done=spent | jnp.where(cause == Cause.STALLED, hopeless, ~polishing),
    )
