"""Minimises the dual, and certifies the result on all the assets.

A weight with too small a diagonal gets a proximal term ½ε(x - centre)². Each round minimises,
moves the centre to the result and lowers ε. Where no weight needs the term, as in the paper's
problem, one round does it, and any further one refines rounding error.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from factorqp_jax.solver.problem import Control, Problem, precision
from factorqp_jax.solver.xla import certificate, newton
from factorqp_jax.solver.xla.checks import Scales
from factorqp_jax.solver.xla.newton import Dual
from factorqp_jax.status import Cause
from factorqp_jax.support.arrays import batch_total, first_true, only_if

# From a dual, positions, z, a goal, a tolerance and the first and last iteration, to the parts and
# the last iterate.
Minimise = Callable[
    [Dual, list[Array], Array, Array, Array, Array, Array], tuple[list[Array], newton.Iterate]
]


def on_all(careful: bool) -> Minimise:
    def minimise(
        dual: Dual,
        positions: list[Array],
        z: Array,
        goal: Array,
        tol: Array,
        first: Array,
        last: Array,
    ) -> tuple[list[Array], newton.Iterate]:
        end = newton.minimise(
            dual, newton.begin(dual, z, positions, first), goal, tol, last, careful
        )
        return dual.respond(end.positions)[0], end

    return minimise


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


def run(
    dual: Dual,
    control: Control,
    parts: list[Array],
    z: Array,
    iterations: Array,
    minimise: Minimise,
    careful: bool,
) -> Round:
    """Rounds from the centre ``parts`` and from z. Lean ones go on only for many scenarios."""
    unknown, q = jnp.full((), jnp.inf, z.dtype), dual.matrix.q
    level, skipped = first_level(dual.problem, careful), control.fault != Cause.NONE
    first = Round(
        parts, z, dual.slopes(parts, z), z[:q], level, unknown, unknown, jnp.int32(0), iterations,
        control.fault, jnp.zeros_like(z[q:]), skipped,
    )  # fmt: skip

    def body(last: Round) -> Round:
        new = _next(dual, control, last, minimise, careful)
        if careful:
            return new
        return new._replace(
            done=new.done | (batch_total(~new.done & ~last.done) <= dual.context.few)
        )

    return lax.while_loop(lambda at: ~at.done, body, first)


def _snapped(problem: Problem, scales: Scales, parts: list[Array]) -> tuple[list[Array], Array]:
    """The parts, with those that are within rounding of an edge on it; and that distance.

    A part stays where the move would change its gradient by more than the gradient's rounding.
    """
    snap, sizes = precision(parts[0].dtype).snap, functools.reduce(jnp.maximum, map(jnp.abs, parts))
    gentle = jnp.max(problem.diagonal * sizes) + scales.gain + 1e-3 * scales.size * scales.least_var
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


def _next(dual: Dual, control: Control, last: Round, minimise: Minimise, careful: bool) -> Round:
    problem, matrix, scales, _, _ = dual
    limits, tol = precision(last.z.dtype), control.tol
    diagonal = proximal_diagonal(problem, scales, last.proximal)
    exact = jnp.all((diagonal == problem.diagonal) | (problem.lower == problem.upper))
    best = aim(tol)
    loose = jnp.maximum(best, jnp.minimum(1e-2 * last.proximal, 1e-3 * last.residual))
    goal, dual = jnp.where(exact, best, loose), dual._replace(mobility=1 / diagonal)
    positions, most = dual.moved(last.parts, last.slopes), jnp.where(last.done, 0, control.max_iter)
    parts, end = minimise(dual, positions, last.z, goal, tol, last.iterations, most)
    parts, near = _snapped(problem, scales, parts)
    slopes, found = dual.slopes(parts, end.z), dual.feasibility(parts, end.z)
    residual = certificate.stationarity(problem, scales, parts, end.z, slopes, near)
    residual = jnp.maximum(found.residual, residual)

    progress = residual < last.best / 2
    lowest = exact | (last.proximal <= limits.least_proximal)
    idle = jnp.where(progress | ~lowest, 0, last.idle + 1)
    spent, certified = end.iterations >= control.max_iter, residual <= tol
    converged = end.feasibility.residual <= jnp.maximum(goal, tol)
    if not careful:  # lean steps may stop early, and a result within tol can still gain digits
        certified &= end.feasibility.residual <= 5 * goal
    checks = {Cause.NONE: certified}
    if careful:
        checks[Cause.CONFLICT] = jnp.any(end.proof != 0)
        checks[Cause.FREE_LUNCH] = only_if(
            ~certified & ~last.done & converged,
            lambda: certificate.proves_unbounded(problem, matrix, scales, parts, last.parts),
            jnp.bool_(False),
        )
    cause = first_true(checks | {Cause.OUT_OF_ITERATIONS: spent}, otherwise=Cause.STALLED)
    polishing = certified & ~exact & (residual > best) & (idle == 0)
    hopeless = (idle >= 4) | jnp.isnan(residual)
    if not careful:
        hopeless |= (end.iterations == last.iterations) | (~converged & (idle > 0))
    return Round(
        parts,
        end.z,
        slopes,
        found.exposures,
        proximal=jnp.maximum(last.proximal * 0.03, limits.least_proximal),
        residual=residual,
        best=jnp.where(progress, residual, last.best),
        idle=idle,
        iterations=end.iterations,
        cause=cause,
        proof=end.proof,
        done=spent | jnp.where(cause == Cause.STALLED, hopeless, ~polishing),
    )
