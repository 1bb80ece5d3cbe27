"""The JAX engine for one scenario: screen the data, minimise the dual, and certify the result.

A variable with too small a diagonal gets a proximal term ½ε(v - centre)². Each round minimises,
moves the centre to the result and lowers ε. Where no variable needs the term, as in the paper's
problem, one round does it, and any further one refines rounding error.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from factorqp_jax.arrays import finite
from factorqp_jax.linalg import square_root
from factorqp_jax.solver import certificate
from factorqp_jax.solver.bounds import respond
from factorqp_jax.solver.certificate import Scales, first_cause
from factorqp_jax.solver.matrix import Matrix, Table
from factorqp_jax.solver.newton import Dual, minimise
from factorqp_jax.solver.problem import Control, Outcome, Point, Problem, precision
from factorqp_jax.status import Cause

_STRIDE = 6  # the widest spacing of the sample that gives the first z
_ROUGH = 0.2  # the residual to which it is solved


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


def solve(problem: Problem, control: Control, table: Table | None) -> Outcome:
    dtype, q, m = problem.gain.dtype, len(problem.offset), len(problem.row_lower)
    given = control.start or Point.zeros(problem)
    root, theta, valid_cov = square_root(problem.factor_cov, given.prices)
    matrix = Matrix(problem, root * jnp.sqrt(problem.aversion), table)
    scales = certificate.measure(problem)
    cause, detail, row = certificate.screen(problem, scales, valid_cov, control.tol)
    cause = jnp.where(control.fault != Cause.NONE, control.fault, cause)
    skipped = cause != Cause.NONE

    # A multiplier may only push against a finite bound.
    pushed = jnp.where(given.duals > 0, problem.row_upper, problem.row_lower)
    duals = jnp.where(jnp.isfinite(pushed), given.duals, 0)
    z, count = finite(jnp.concatenate([theta * lax.rsqrt(problem.aversion), duals])), jnp.int32(0)
    v = jnp.clip(finite(given.values), problem.lower, problem.upper)
    level = jnp.full((), precision(dtype).first_proximal if m == 1 else 0.1, dtype)
    if control.start is None:
        dual = Dual(problem, matrix, scales, _proximal_diagonal(problem, scales, level))
        z, count = _estimate(
            dual, v, z, jnp.where(skipped, 0, jnp.minimum(control.max_iter // 2, 6 + m // 3))
        )

    unknown, slope = jnp.full((), jnp.inf, dtype), _slope(problem, matrix, v, z)
    first = _Round(v, z, slope, z[:q], level, unknown, unknown, jnp.int32(0), count, cause, skipped)
    last = lax.while_loop(
        lambda at: ~at.done, lambda at: _next(problem, control, matrix, scales, at), first
    )

    point = Point(last.values, last.exposures, matrix.prices(last.z), last.z[q:])
    specific = jnp.sum(problem.specific_var * last.values**2)
    return Outcome(
        point, last.cause, detail, row, last.iterations, last.residual, specific
    ).blanked()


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


def _estimate(dual: Dual, v: Array, z: Array, steps: Array) -> tuple[Array, Array]:
    """A rough z from every few variables, each standing for its neighbours too."""
    problem, matrix, scales, diagonal = dual
    stride = min(len(v) // (12 * len(z)), _STRIDE)
    if stride < 3 or problem.barrier is not None:
        return z, jnp.int32(0)
    multiple = len(v) / len(v[::stride])
    sample = problem._replace(
        loadings=problem.loadings[::stride],
        lower=problem.lower[::stride] * multiple,
        upper=problem.upper[::stride] * multiple,
        rows=tuple(block[:, ::stride] for block in problem.rows),
    )
    table = matrix.table and matrix.table.sample(stride)
    scales = scales._replace(factor_vol=scales.factor_vol[::stride])
    dual = Dual(sample, Matrix(sample, matrix.root, table), scales, diagonal[::stride] / multiple)
    position = (v + (problem.gain - problem.diagonal * v) / diagonal)[::stride] * multiple
    end = minimise(dual, z, position, _ROUGH, jnp.zeros((), z.dtype), jnp.int32(0), steps)
    return jnp.where(end.infeasible, 0, finite(end.z)), end.iterations


def _next(
    problem: Problem, control: Control, matrix: Matrix, scales: Scales, last: _Round
) -> _Round:
    limits, tol = precision(last.z.dtype), control.tol
    diagonal = _proximal_diagonal(problem, scales, last.proximal)
    exact = jnp.all((diagonal == problem.diagonal) | (problem.lower == problem.upper))
    aim = jnp.maximum(tol * limits.polish, limits.eps)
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
