"""The JAX engine: the paper's ψ iteration, safeguarded and generalised, for one scenario.

Given z = (θ, λ), each variable has a closed form, v = clip((gain - Mᵀz) / diagonal). The dual
is convex and piecewise quadratic in z, and ψ is the full Newton step on it. docs/method.md has
the argument. ``native/newton.h`` is the twin of this file.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from factorqp_jax.arrays import finite, matmul
from factorqp_jax.solver import certificate
from factorqp_jax.solver.bounds import respond
from factorqp_jax.solver.certificate import Balance, Scales, first_cause
from factorqp_jax.solver.linalg import inverse, square_root
from factorqp_jax.solver.line_search import step_length
from factorqp_jax.solver.matrix import Matrix, Table
from factorqp_jax.solver.problem import Control, Outcome, Point, Problem, precision
from factorqp_jax.status import Cause, Status


class Iterate(NamedTuple):
    """The state of the Newton loop."""

    z: Array
    # Each variable before clipping. It is updated by increments, not recomputed from z, so the
    # rounding error of Mᵀz is not magnified by a small diagonal.
    position: Array
    balance: Balance
    damping: Array
    best: Array  # the residual at the last real progress
    idle: Array  # steps since then
    iterations: Array
    infeasible: Array


def direction(problem: Problem, hessian: Array, floor: Array, at: Iterate) -> Array:
    """The Newton step, bent so that no inequality's multiplier changes sign."""
    q, side = len(problem.offset), at.balance.side
    equality = problem.row_lower == problem.row_upper
    floor = jnp.where(equality | (side != 0), floor, jnp.inf)
    solver = inverse(hessian, jnp.concatenate([jnp.ones(q, floor.dtype), floor]))
    newton = -matmul(solver, at.balance.gradient)
    sign = jnp.pad(jnp.where(equality, 0, side), (q, 0))

    # Walk toward the model's minimum. Pin the first multiplier to reach zero, and go on toward
    # the minimum over the others. The model falls all the way, so the result is a descent step.
    Walk = tuple[Array, Array, Array, Array]

    def crossing(walk: Walk) -> Array:
        _, step, _, sign = walk
        return sign * (at.z + step) < 0

    def pin(walk: Walk) -> Walk:
        here, step, solver, sign = walk
        share = jnp.where(crossing(walk), (at.z + here) / (here - step), jnp.inf)
        j = jnp.argmin(share)
        here += jnp.clip(share[j], 0, 1) * (step - here)
        pinned = jnp.arange(len(step)) == j
        column = jnp.where(solver[j, j] > 0, solver[j] / solver[j, j], 0)
        step = jnp.where(pinned, -at.z, step - column * (step[j] + at.z[j]))
        solver = jnp.where(
            pinned[:, None] | pinned[None, :], 0, solver - jnp.outer(column, solver[j])
        )
        return here, step, solver, jnp.where(pinned, 0, sign)

    start = jnp.zeros_like(newton), newton, solver, sign
    return lax.while_loop(lambda walk: jnp.any(crossing(walk)), pin, start)[1]


def minimise(
    problem: Problem,
    control: Control,
    matrix: Matrix,
    scales: Scales,
    diagonal: Array,
    goal: Array,
    start: Iterate,
    skip: Array,
) -> Iterate:
    """Safeguarded Newton steps on the dual, until ``goal`` is met or rounding stops progress."""
    q, eps = matrix.q, precision(diagonal.dtype).eps

    def unfinished(at: Iterate) -> Array:
        residual = at.balance.residual
        patience = jnp.where(residual <= control.tol, 1, jnp.where(residual <= eps**0.5, 5, 50))
        going = (residual > goal) & (at.idle < patience) & (at.iterations < control.max_iter)
        return going & ~at.infeasible & ~skip

    def step(at: Iterate) -> Iterate:
        v, free = respond(problem, at.position, diagonal)
        hessian = matrix.hessian(free / diagonal)
        # Where too few variables are free to move a row, a floor on its pivot bounds the step.
        reach = scales.row_size**2 * scales.size / scales.gradient
        floor = at.damping * jnp.minimum(at.balance.residual, 1) * reach
        floor = jnp.maximum(floor, 8 * eps * jnp.diagonal(hessian)[q:])
        dz = direction(problem, hessian, jnp.where(floor > 0, floor, jnp.inf), at)

        scores = matrix.scores(dz)
        move = scores / diagonal
        initial, stiffness = jnp.sum(at.balance.gradient * dz), jnp.sum(dz[:q] ** 2)

        def along(alpha: Array) -> tuple[Array, Array]:
            moved, free = respond(problem, at.position - alpha * move, diagonal)
            slope = initial + alpha * stiffness + jnp.sum(scores * (v - moved))
            return slope, stiffness + jnp.sum(free * scores * move)

        alpha = step_length(along, initial, skip=~unfinished(at) | ~(initial < 0))
        z, position = at.z + alpha * dz, at.position - alpha * move
        balance = certificate.balance(
            problem, matrix, scales, respond(problem, position, diagonal)[0], z
        )
        progress = balance.residual < at.best / 2
        damping = jnp.where(alpha == 1, at.damping / 10, at.damping / jnp.maximum(alpha, 0.1))
        return Iterate(
            z,
            position,
            balance,
            jnp.clip(damping, eps**2, 1e3),
            best=jnp.where(progress, balance.residual, at.best),
            idle=jnp.where(progress, 0, at.idle + 1),
            iterations=at.iterations + 1,
            # `screen` has settled the case of one row.
            infeasible=at.infeasible
            if len(z) == q + 1
            else certificate.proves_infeasible(problem, scales, dz[q:]),
        )

    return lax.while_loop(unfinished, step, start)


class Round(NamedTuple):
    """The state of the proximal loop."""

    values: Array
    z: Array
    slope: Array  # the Lagrangian's gradient at (values, z), without the bounds
    exposures: Array
    proximal: Array
    residual: Array
    best: Array
    idle: Array
    iterations: Array
    cause: Array
    done: Array


def proximal_diagonal(problem: Problem, scales: Scales, level: Array | float) -> Array:
    """The diagonal, raised where it is below ``level`` times the variable's natural curvature."""
    width = problem.upper - problem.lower
    width = jnp.where(width > 0, jnp.minimum(width, scales.size), scales.size)
    curvature = jnp.maximum(scales.factor_vol**2, scales.least_var) + scales.gain / width
    return jnp.maximum(problem.diagonal, level * curvature)


def solve(problem: Problem, control: Control, table: Table | None) -> Outcome:
    """Solves one scenario.

    A variable with too small a diagonal gets a proximal term ½ε(v - centre)². Each round
    minimises, moves the centre to the result and lowers ε. Where no variable needs the term,
    as in the paper's problem, one round does it, and any further one refines rounding error.
    """
    dtype = problem.gain.dtype
    limits, q, m = precision(dtype), len(problem.offset), len(problem.row_lower)
    given = control.start or Point(*(jnp.zeros(n, dtype) for n in (len(problem.gain), q, q, m)))
    root, theta, valid_cov = square_root(problem.factor_cov, given.prices)
    matrix = Matrix(problem, root * jnp.sqrt(problem.aversion), table)
    scales = certificate.measure(problem)
    cause, detail, row = certificate.screen(problem, scales, valid_cov, control.tol)
    cause = jnp.where(control.fault != Cause.NONE, control.fault, cause)
    aim = jnp.maximum(control.tol * limits.polish, limits.eps)

    def slope_at(v: Array, z: Array) -> Array:
        return (matrix.scores(z) - problem.gain) + problem.diagonal * v

    def next_round(last: Round) -> Round:
        diagonal = proximal_diagonal(problem, scales, last.proximal)
        exact = jnp.all(diagonal == problem.diagonal)
        goal = jnp.where(
            exact, aim, jnp.maximum(aim, jnp.minimum(1e-2 * last.proximal, 1e-3 * last.residual))
        )
        position = last.values - last.slope / diagonal
        balance = certificate.balance(
            problem, matrix, scales, respond(problem, position, diagonal)[0], last.z
        )
        start = Iterate(
            last.z,
            position,
            balance,
            jnp.full((), 1, dtype),
            jnp.full((), jnp.inf, dtype),
            jnp.int32(0),
            last.iterations,
            jnp.bool_(False),
        )
        end = minimise(problem, control, matrix, scales, diagonal, goal, start, skip=last.done)

        v = respond(problem, end.position, diagonal)[0]
        push = diagonal * (end.position - v)
        if problem.barrier is None:
            near = limits.snap * jnp.max(jnp.abs(v))
            v = jnp.where(
                (v - problem.lower <= near) & (v < problem.upper),
                problem.lower,
                jnp.where(problem.upper - v <= near, problem.upper, v),
            )
        slope = slope_at(v, end.z)
        balance = certificate.balance(problem, matrix, scales, v, end.z)
        residual = jnp.maximum(
            balance.residual, certificate.stationarity(problem, scales, v, end.z, slope, push)
        )

        progress = residual < last.best / 2
        lowest = exact | (last.proximal <= limits.least_proximal)
        idle = jnp.where(progress | ~lowest, 0, last.idle + 1)
        spent = end.iterations >= control.max_iter
        certified = residual <= control.tol
        checks = {
            Cause.CONFLICT: end.infeasible & ~certified,
            Cause.FREE_LUNCH: (end.balance.residual <= jnp.maximum(goal, control.tol))
            & ~certified
            & certificate.proves_unbounded(problem, matrix, scales, v - last.values),
            Cause.NONE: certified,
            Cause.OUT_OF_ITERATIONS: spent,
        }
        cause = first_cause(checks, Cause.STALLED)
        polishing = certified & ~exact & (residual > aim) & (idle == 0)
        done = spent | jnp.where(
            cause == Cause.STALLED, (idle >= 4) | jnp.isnan(residual), ~polishing
        )
        return Round(
            v,
            end.z,
            slope,
            balance.totals[:q],
            proximal=jnp.maximum(last.proximal * 0.03, limits.least_proximal),
            residual=residual,
            best=jnp.where(progress, residual, last.best),
            idle=idle,
            iterations=end.iterations,
            cause=cause,
            done=done,
        )

    # A multiplier may only push against a finite bound.
    duals = finite(given.duals)
    duals = jnp.where(
        jnp.isfinite(jnp.where(duals > 0, problem.row_upper, problem.row_lower)), duals, 0
    )
    z = jnp.concatenate([finite(theta * lax.rsqrt(problem.aversion)), duals])
    v = jnp.clip(finite(given.values), problem.lower, problem.upper)
    slope = slope_at(v, z) if control.start else problem.diagonal * v - problem.gain
    unknown = jnp.full((), jnp.inf, dtype)
    level = jnp.full((), limits.first_proximal if m == 1 else 1e-1, dtype)
    first = Round(
        v,
        z,
        slope,
        jnp.zeros(q, dtype),
        level,
        unknown,
        unknown,
        jnp.int32(0),
        jnp.int32(0),
        cause,
        cause != Cause.NONE,
    )
    last = lax.while_loop(lambda state: ~state.done, next_round, first)

    failed = last.cause // 10 >= Status.INFEASIBLE
    point = Point(last.values, last.exposures, matrix.prices(last.z), last.z[q:])
    point = Point(*(jnp.where(failed, jnp.nan, part) for part in point))
    return Outcome(
        point, last.cause, detail, row, last.iterations, jnp.where(failed, jnp.nan, last.residual)
    )
