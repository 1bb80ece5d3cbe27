"""Implicit differentiation at the solution.

Hold fixed which variables are free and which rows are active. The solution then solves
G(point, problem) = 0, where G is the gradient of the Lagrangian

    ½ γ yᵀVy + ½ Σ diagonal·v² - gainᵀv + pricesᵀ(Bᵀv - offset - y) + λᵀ(C v - bound)

so its tangent solves K dpoint = -∂G/∂problem · dproblem with the symmetric K = ∂G/∂point.
V enters G as it is, never factorised or inverted, so singular V needs no special care.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from factorqp_jax.arrays import divide, finite, matmul, varying_like
from factorqp_jax.implicit import Change, attach
from factorqp_jax.options import Backend
from factorqp_jax.solver import engine
from factorqp_jax.solver.matrix import row_scores, row_values
from factorqp_jax.solver.problem import Point, Problem
from factorqp_jax.solver.tangent import cov_times


def differentiable(backend: Backend, problem: Problem, point: Point, solved: Array) -> Point:
    """``point``, as a function of the problem that it solves. Constant unless ``solved``."""
    return attach(functools.partial(_tangent, backend), (problem, solved), point)


def _linear_part(problem: Problem, point: Point) -> Point:
    """K times a point, before bounds and barrier."""
    v, y, prices, duals = point
    scores = matmul(problem.loadings, prices) + row_scores(problem.rows, duals)
    return Point(
        problem.diagonal * v + scores,
        cov_times(problem, y) - prices,
        matmul(v, problem.loadings) - y,
        row_values(problem.rows, v),
    )


def _nearness(problem: Problem, v: Array, free: Array) -> tuple[Array, Array]:
    """The reciprocal distances of the free variables to their bounds."""
    return tuple(  # type: ignore[return-value]
        divide(1, jnp.where(free & jnp.isfinite(gap), gap, 0))
        for gap in (v - problem.lower, problem.upper - v)
    )


def _tangent(
    backend: Backend, inputs: tuple[Problem, Array], result: Point, change: Change
) -> Point:
    problem, solved = varying_like(inputs, result)
    at = Point(*(jnp.where(solved, part, 0) for part in result))
    free = solved & (at.values > problem.lower) & (at.values < problem.upper)
    equality = problem.row_lower == problem.row_upper
    active = solved & (equality | (at.duals != 0))

    def cleaned(problem: Problem) -> Problem:
        """Without the NaNs of failed scenarios, which would reach the shared inputs."""
        return jax.tree.map(finite, problem)._replace(lower=problem.lower, upper=problem.upper)

    def masked(point: Point) -> Point:
        v, y, prices, duals = point
        return Point(
            jnp.where(free, v, 0),
            jnp.where(solved, y, 0),
            jnp.where(solved, prices, 0),
            jnp.where(active, duals, 0),
        )

    moving = change.tangents[0]
    bounds_move = moving.lower is not None or moving.upper is not None

    def conditions(inputs: tuple[Problem, Array]) -> tuple[Point, Array]:
        """G and the variables, of which those at a bound follow it."""
        new = cleaned(inputs[0])
        v = at.values
        if bounds_move:
            pressed_down = _linear_part(new, at).values >= new.gain
            at_lower = jnp.where(new.lower == new.upper, pressed_down, v <= new.lower)
            v = jnp.where(free | ~solved, v, jnp.where(at_lower, new.lower, new.upper))
        g = _linear_part(new, at._replace(values=v))
        slope = g.values - new.gain
        if new.barrier is not None:
            below, above = _nearness(new, v, free)
            slope += new.barrier * (above - below)
        bound = jnp.where(at.duals > 0, new.row_upper, new.row_lower)
        return masked(Point(slope, g.exposures, g.prices - new.offset, g.duals - bound)), v

    rhs, pinned = change.push(conditions)

    local = problem._replace(barrier=None)
    if problem.barrier is not None:
        below, above = _nearness(problem, at.values, free)
        curvature = (
            finite(problem.barrier) * below * below + finite(problem.barrier) * above * above
        )
        local = local._replace(
            ridge=curvature if problem.ridge is None else problem.ridge + curvature
        )

    def times(packed: Array) -> Array:
        return masked(_linear_part(cleaned(local), masked(Point.unpack(packed, problem)))).packed()

    def solve(_: Any, packed: Array) -> Array:
        return engine.solve_tangent(local, solved, free, active, packed, backend)

    # One array, because JAX cannot transpose a solve whose right-hand side is partly constant.
    packed = lax.custom_linear_solve(times, -rhs.packed(), solve, symmetric=True)
    dot = masked(Point.unpack(packed, problem))
    return dot._replace(values=dot.values + pinned) if bounds_move else dot
