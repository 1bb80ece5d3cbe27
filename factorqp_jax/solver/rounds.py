"""The JAX engine for one scenario: screen the data, minimise the dual, and certify the result.

A variable with too small a diagonal gets a proximal term ½ε(v - centre)². Each round minimises,
moves the centre to the result and lowers ε. Where no variable needs the term, as in the paper's
problem, one round does it, and any further one refines rounding error.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from factorqp_jax.arrays import finite
from factorqp_jax.linalg import square_root
from factorqp_jax.solver import certificate, start
from factorqp_jax.solver.bounds import respond
from factorqp_jax.solver.certificate import Scales, first_cause
from factorqp_jax.solver.matrix import Matrix, Table
from factorqp_jax.solver.newton import Dual, minimise
from factorqp_jax.solver.problem import Control, Outcome, Point, Problem, precision
from factorqp_jax.status import Cause

_FOLLOWERS = 64  # the fewest scenarios that pay for a pilot


class _Round(NamedTuple):
    values: Array
    z: Array
    slope: Array  # the Lagrangian's gradient at (values, z), without the bounds
    exposures: Array
    proximal: Array
    residual: Array
    best: Array  # the residual at the last real progress
    idle: Array  # rounds since then
    iterations: Array
    cause: Array
    done: Array


def for_batch(problem: Problem, control: Control, rank: int) -> Callable[..., Outcome]:
    """``solve``, led by the first scenario if the batch is large and only its variances vary."""

    def count(tree: Any) -> int:
        return max(math.prod(leaf.shape[:rank]) for leaf in jax.tree.leaves(tree))

    alike = count(problem._replace(factor_cov=None, specific_var=None)) == 1  # type: ignore[arg-type]
    if not (alike and count(problem) >= _FOLLOWERS and start.worthwhile(problem, control)):
        return solve
    first = jax.tree.map(lambda leaf: leaf[(0,) * rank], problem)
    pilot = start.scout(*_begin(first, Point.zeros(first), None)[:3])
    return functools.partial(solve, pilot=pilot)


def solve(
    problem: Problem, control: Control, table: Table | None, pilot: start.Pilot | None = None
) -> Outcome:
    q, m = len(problem.offset), len(problem.row_lower)
    given = control.start or Point.zeros(problem)
    if pilot is not None:
        given = given._replace(prices=pilot.prices, duals=pilot.duals)
    dual, v, z, valid_cov = _begin(problem, given, table)
    _, matrix, scales, _ = dual
    cause, detail, row = certificate.screen(problem, scales, valid_cov, control.tol)
    cause = jnp.where(control.fault != Cause.NONE, control.fault, cause)
    skipped, count = cause != Cause.NONE, jnp.int32(0)

    steps = jnp.where(
        skipped, 0, jnp.minimum(control.max_iter // 2, (6 if pilot is None else 10) + m // 3)
    )
    if pilot is not None:
        z, count = start.from_pilot(dual, v, z, steps, pilot, _aim(control.tol))
    elif start.worthwhile(problem, control):
        z, count = start.from_sample(dual, v, z, steps)

    level = _first_level(problem)
    unknown, slope = jnp.full((), jnp.inf, z.dtype), _slope(problem, matrix, v, z)
    first = _Round(v, z, slope, z[:q], level, unknown, unknown, jnp.int32(0), count, cause, skipped)
    last = lax.while_loop(
        lambda at: ~at.done, lambda at: _next(problem, control, matrix, scales, at), first
    )

    point = Point(last.values, last.exposures, matrix.prices(last.z), last.z[q:])
    specific = jnp.sum(problem.specific_var * last.values**2)
    return Outcome(
        point, last.cause, detail, row, last.iterations, last.residual, specific
    ).blanked()


def _begin(problem: Problem, given: Point, table: Table | None) -> tuple[Dual, Array, Array, Array]:
    """The first round's dual, the v and z of ``given``, and whether V is valid."""
    root, theta, valid_cov = square_root(problem.factor_cov, given.prices)
    matrix = Matrix(problem, root * jnp.sqrt(problem.aversion), table)
    scales = certificate.measure(problem)
    diagonal = _proximal_diagonal(problem, scales, _first_level(problem))
    # A multiplier may only push against a finite bound.
    pushed = jnp.where(given.duals > 0, problem.row_upper, problem.row_lower)
    duals = jnp.where(jnp.isfinite(pushed), given.duals, 0)
    z = finite(jnp.concatenate([theta * lax.rsqrt(problem.aversion), duals]))
    v = jnp.clip(finite(given.values), problem.lower, problem.upper)
    return Dual(problem, matrix, scales, diagonal), v, z, valid_cov


def _first_level(problem: Problem) -> Array:
    dtype = problem.gain.dtype
    return jnp.full(
        (), precision(dtype).first_proximal if len(problem.row_lower) == 1 else 0.1, dtype
    )


def _aim(tol: Array) -> Array:
    limits = precision(tol.dtype)
    return jnp.maximum(tol * limits.polish, limits.eps)


def _slope(problem: Problem, matrix: Matrix, v: Array, z: Array) -> Array:
    return (matrix.scores(z) - problem.gain) + problem.diagonal * v


def _proximal_diagonal(problem: Problem, scales: Scales, level: Array) -> Array:
    """The diagonal, raised where it is too small for the Hessian or for the line search.

    The Hessian cannot resolve a diagonal far below the factor variance. And where the gain
    dominates, as in a linear program, few variables are free at once and steps are short.
    """
    width = problem.upper - problem.lower
    width = jnp.where(width > 0, jnp.minimum(width, scales.size), scales.size)
    variance = jnp.maximum(scales.factor_vol**2, scales.least_var)
    limits = precision(level.dtype)
    negligible = problem.diagonal < limits.negligible * variance
    least = jnp.where(negligible, jnp.minimum(level, limits.first_proximal) * variance, 0)
    return jnp.maximum(problem.diagonal, least + level * scales.gain / width)


def _next(
    problem: Problem, control: Control, matrix: Matrix, scales: Scales, last: _Round
) -> _Round:
    limits, tol = precision(last.z.dtype), control.tol
    diagonal = _proximal_diagonal(problem, scales, last.proximal)
    exact = jnp.all((diagonal == problem.diagonal) | (problem.lower == problem.upper))
    aim = _aim(tol)
    goal = jnp.where(
        exact, aim, jnp.maximum(aim, jnp.minimum(1e-2 * last.proximal, 1e-3 * last.residual))
    )
    dual, position = Dual(problem, matrix, scales, diagonal), last.values - last.slope / diagonal
    end = minimise(
        dual,
        last.z,
        position,
        goal,
        tol,
        last.iterations,
        jnp.where(last.done, 0, control.max_iter),
    )

    v = respond(problem, end.position, diagonal)[0]
    push = diagonal * (end.position - v)
    if problem.barrier is None:
        near = limits.snap * jnp.max(jnp.abs(v))
        to_lower = (v - problem.lower <= near) & (v < problem.upper)
        v = jnp.where(
            to_lower, problem.lower, jnp.where(problem.upper - v <= near, problem.upper, v)
        )
    slope = _slope(problem, matrix, v, end.z)
    balance = certificate.balance(problem, matrix, scales, v, end.z)
    residual = jnp.maximum(
        balance.residual, certificate.stationarity(problem, scales, v, end.z, slope, push)
    )

    progress = residual < last.best / 2
    lowest = exact | (last.proximal <= limits.least_proximal)
    idle = jnp.where(progress | ~lowest, 0, last.idle + 1)
    spent, certified = end.iterations >= control.max_iter, residual <= tol
    doubtful = ~certified & ~last.done & (end.balance.residual <= jnp.maximum(goal, tol))
    unbounded = _only_if(
        doubtful, lambda: certificate.proves_unbounded(problem, matrix, scales, v - last.values)
    )
    checks = {
        Cause.NONE: certified,
        Cause.CONFLICT: end.infeasible,
        Cause.FREE_LUNCH: unbounded,
        Cause.OUT_OF_ITERATIONS: spent,
    }
    cause = first_cause(checks, otherwise=Cause.STALLED)
    polishing = certified & ~exact & (residual > aim) & (idle == 0)
    hopeless = (idle >= 4) | jnp.isnan(residual)
    return _Round(
        v,
        end.z,
        slope,
        balance.totals[: matrix.q],
        proximal=jnp.maximum(last.proximal * 0.03, limits.least_proximal),
        residual=residual,
        best=jnp.where(progress, residual, last.best),
        idle=idle,
        iterations=end.iterations,
        cause=cause,
        done=spent | jnp.where(cause == Cause.STALLED, hopeless, ~polishing),
    )


def _only_if(wanted: Array, test: Callable[[], Array]) -> Array:
    """``wanted & test()``. Under `vmap`, unlike `cond`, it costs nothing if none is wanted."""
    return lax.while_loop(lambda s: s[0], lambda s: (~s[0], test()), (wanted, jnp.bool_(False)))[1]
