"""The paper's ψ iteration, safeguarded and generalised. ``native/newton.h`` is its twin.

Given z = (θ, λ), each variable has a closed form, v = clip((gain - Mᵀz) / diagonal). The dual
is convex and piecewise quadratic in z, and ψ is the full Newton step on it. docs/method.md has
the argument.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from factorqp_jax.arrays import matmul
from factorqp_jax.linalg import inverse
from factorqp_jax.solver import certificate
from factorqp_jax.solver.bounds import respond
from factorqp_jax.solver.certificate import Balance, Scales
from factorqp_jax.solver.line_search import step_length
from factorqp_jax.solver.matrix import Matrix
from factorqp_jax.solver.problem import Problem, precision


class Dual(NamedTuple):
    """The function to minimise. ``diagonal`` is the problem's, with any proximal term."""

    problem: Problem
    matrix: Matrix
    scales: Scales
    diagonal: Array


class Iterate(NamedTuple):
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


def minimise(
    dual: Dual,
    z: Array,
    position: Array,
    goal: Array | float,
    tol: Array,
    first: Array,
    last: Array,
) -> Iterate:
    """Takes steps numbered from ``first``, until ``last``, ``goal`` or the end of progress."""
    problem, matrix, scales, diagonal = dual
    q, eps, mobility = matrix.q, precision(z.dtype).eps, 1 / diagonal

    # Many variables leave the free set in an early step, so going further along it pays. With
    # inequality rows it could carry a multiplier past zero.
    many = len(position) >= 64 and len(z) == q + 1
    extend = problem.row_lower[0] == problem.row_upper[0] if many else None

    def balance(position: Array, z: Array) -> Balance:
        return certificate.balance(
            problem, matrix, scales, respond(problem, position, diagonal)[0], z
        )

    def unfinished(at: Iterate) -> Array:
        residual = at.balance.residual
        # At a degenerate vertex a step can be spent on reaching a kink, so one that gains nothing
        # is the last only at the level of rounding.
        settled = residual <= jnp.minimum(tol, 64 * eps)
        patience = jnp.where(settled, 1, jnp.where(residual <= jnp.maximum(tol, eps**0.5), 5, 50))
        return (residual > goal) & (at.idle < patience) & (at.iterations < last) & ~at.infeasible

    def step(at: Iterate) -> Iterate:
        v, free = respond(problem, at.position, diagonal)
        dz = _direction(dual, matrix.hessian(free * mobility), at)
        scores = matrix.scores(dz)
        move = scores * mobility
        initial, stiffness = jnp.sum(at.balance.gradient * dz), jnp.sum(dz[:q] ** 2)

        def slope(alpha: Array) -> Array:
            moved = respond(problem, at.position - alpha * move, diagonal)[0]
            return initial + alpha * stiffness + jnp.sum(scores * (v - moved))

        def curvature(alpha: Array) -> Array:
            free = respond(problem, at.position - alpha * move, diagonal)[1]
            return stiffness + jnp.sum(scores * free * move)

        # Under vmap a finished scenario still takes steps, which are discarded. It must not search.
        alpha = step_length(slope, curvature, initial, ~unfinished(at) | ~(initial < 0), extend)
        z, position = at.z + alpha * dz, at.position - alpha * move
        reached = balance(position, z)
        progress = reached.residual < at.best / 2
        infeasible = at.infeasible
        if len(z) > q + 1:  # `screen` has settled the case of one row
            infeasible = certificate.proves_infeasible(problem, scales, dz[q:])
        return Iterate(
            z,
            position,
            reached,
            damping=jnp.clip(jnp.where(alpha >= 1, at.damping / 10, at.damping * 2), eps**2, 1e3),
            best=jnp.where(progress, reached.residual, at.best),
            idle=jnp.where(progress, 0, at.idle + 1),
            iterations=at.iterations + 1,
            infeasible=infeasible,
        )

    one = jnp.ones((), z.dtype)
    start = Iterate(
        z, position, balance(position, z), one, one * jnp.inf, jnp.int32(0), first, jnp.bool_(False)
    )
    return lax.while_loop(unfinished, step, start)


def _direction(dual: Dual, hessian: Array, at: Iterate) -> Array:
    """The Newton step, bent so that no inequality's multiplier changes sign."""
    problem, scales, q, side = dual.problem, dual.scales, dual.matrix.q, at.balance.side
    equality = problem.row_lower == problem.row_upper
    # Where too few variables are free to move a row, a floor on its pivot bounds the step.
    reach = scales.row_size**2 * scales.size / scales.gradient
    floor = at.damping * jnp.minimum(at.balance.residual, 1) * reach
    floor = jnp.maximum(floor, 8 * precision(side.dtype).eps * jnp.diagonal(hessian)[q:])
    floor = jnp.where((floor > 0) & (equality | (side != 0)), floor, jnp.inf)
    solver = inverse(hessian, jnp.pad(floor, (q, 0), constant_values=1))
    newton = -matmul(solver, at.balance.gradient)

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

    start = jnp.zeros_like(newton), newton, solver, jnp.pad(jnp.where(equality, 0, side), (q, 0))
    return lax.while_loop(lambda walk: jnp.any(crossing(walk)), pin, start)[1]
