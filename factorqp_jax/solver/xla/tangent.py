"""The linear system behind every derivative. ``kernel/src/solve/tangent.h`` is its twin."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from factorqp_jax.solver.problem import Point, Problem, System
from factorqp_jax.solver.xla.matrix import Layout
from factorqp_jax.solver.xla.scales import Scales, measure
from factorqp_jax.support.arrays import matmul
from factorqp_jax.support.linalg import bordered_inverse, quick_square_root
from factorqp_jax.support.thresholds import thresholds


def solve(problem: Problem, system: System, layout: Layout) -> Point:
    """Solves a `System`, in which eliminating x leaves the Newton Hessian.

    A zero diagonal is raised, and iterative refinement removes the error of that.
    """
    solved, free, active, softness, rhs = system
    q, limits = len(problem.offset), thresholds(rhs.values.dtype)
    cholesky = quick_square_root(problem.factor_cov, jnp.zeros_like(problem.offset))[0]
    matrix = layout.kind.of(problem, cholesky * jnp.sqrt(problem.aversion), layout)
    scales = measure(problem)
    weights = jnp.where(free, 1 / raised_diagonal(problem, scales), 0)
    hessian = matrix.hessian([weights])
    if softness is not None:
        softness = jnp.pad(softness, (len(hessian) - len(softness), 0))
        hessian += softness
    drop = jnp.where(active, limits.dependent_row * limits.eps * jnp.diagonal(hessian)[q:], jnp.inf)
    solver = bordered_inverse(hessian, jnp.zeros_like(drop), drop)

    # With prices = Lθ - rhs.exposures and θ = Lᵀy, the unknowns are v and z = (θ, λ).
    force = rhs.values + matrix.spread(jnp.pad(rhs.exposures, (0, len(rhs.duals))))
    wanted = jnp.concatenate([rhs.prices, rhs.duals])

    def correction(v: Array, z: Array) -> tuple[Array, Array]:
        dv = weights * (force - matrix.spread(matrix.prices(z)) - problem.diagonal * v)
        error = matrix.whiten(matrix.totals(v + dv) - wanted) - jnp.where(matrix.is_factor, z, 0)
        dz = matmul(solver, error if softness is None else error - matmul(softness, z))
        return dv - weights * matrix.spread(matrix.prices(dz)), dz

    v, z = refined(correction, jnp.zeros_like(force), jnp.zeros_like(wanted))
    result = Point(
        v, matrix.totals(v)[:q] - rhs.prices, matrix.prices(z)[:q] - rhs.exposures, z[q:]
    )
    return Point(*(jnp.where(solved, part, 0) for part in result))


def raised_diagonal(problem: Problem, scales: Scales) -> Array:
    limits = thresholds(scales.size.dtype)
    level = jnp.where(problem.diagonal > 0, limits.negligible, limits.eps**0.5)
    variance = jnp.maximum(scales.factor_vol**2, scales.least_var)
    return jnp.maximum(problem.diagonal, level * variance)


def refined(
    correction: Callable[[Array, Array], tuple[Array, Array]], v: Array, z: Array
) -> tuple[Array, Array]:
    """Adds corrections to the weights v and to z, for as long as they matter and shrink."""
    limits = thresholds(v.dtype)
    State = tuple[Array, Array, Array, Array, Array]

    def refine(state: State) -> State:
        v, z, last, count, _ = state
        dv, dz = correction(v, z)
        change = jnp.max(jnp.abs(dv))
        matters = change > limits.eps**limits.refined * jnp.max(jnp.abs(v + dv))
        going = (matters & (change < limits.refinement_stall * last)) | (count == 0)
        return v + dv, z + dz, change, count + 1, going & (count < limits.max_refinements)

    start = v, z, jnp.full((), jnp.inf, v.dtype), jnp.int32(0), jnp.bool_(True)
    return lax.while_loop(lambda state: state[-1], refine, start)[:2]
