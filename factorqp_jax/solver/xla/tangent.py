"""The linear system behind every derivative. ``native/tangent.h`` is the twin of this file."""

import jax.numpy as jnp
from jax import Array, lax

from factorqp_jax.solver.problem import Point, Problem, System, precision
from factorqp_jax.solver.xla.batching import Context
from factorqp_jax.solver.xla.checks import measure
from factorqp_jax.solver.xla.matrix import Matrix
from factorqp_jax.support.arrays import matmul
from factorqp_jax.support.linalg import bordered_inverse, quick_square_root

_MAX_REFINEMENTS = 20


def solve(problem: Problem, system: System, context: Context) -> Point:
    """Solves a `System`, in which eliminating x leaves the Newton Hessian.

    A zero diagonal is raised, and iterative refinement removes the error of that.
    """
    solved, free, active, softness, rhs = system
    q, eps = len(problem.offset), precision(rhs.values.dtype).eps
    root = quick_square_root(problem.factor_cov, jnp.zeros_like(problem.offset))[0]
    matrix = Matrix(problem, root * jnp.sqrt(problem.aversion), context.platform, context.table)
    scales = measure(problem)
    level = jnp.where(problem.diagonal > 0, precision(rhs.values.dtype).negligible, eps**0.5)
    raised = jnp.maximum(
        problem.diagonal, level * jnp.maximum(scales.factor_vol**2, scales.least_var)
    )
    weights = jnp.where(free, 1 / raised, 0)
    hessian = matrix.hessian([weights])
    if softness is not None:
        softness = jnp.pad(softness, (len(hessian) - len(softness), 0))
        hessian += softness
    drop = jnp.where(active, 64 * eps * jnp.diagonal(hessian)[q:], jnp.inf)
    solver = bordered_inverse(hessian, jnp.zeros_like(drop), drop)

    # With prices = Lθ - rhs.exposures and θ = Lᵀy, the unknowns are v and z = (θ, λ).
    force = rhs.values + matrix.spread(rhs.exposures, jnp.zeros_like(rhs.duals))
    wanted = jnp.concatenate([rhs.prices, rhs.duals])
    is_factor = jnp.arange(len(wanted)) < q
    State = tuple[Array, Array, Array, Array, Array]

    def refine(state: State) -> State:
        v, z, last, count, _ = state
        dv = weights * (force - matrix.scores(z) - problem.diagonal * v)
        error = matrix.whiten(matrix.totals(v + dv) - wanted) - jnp.where(is_factor, z, 0)
        dz = matmul(solver, error if softness is None else error - matmul(softness, z))
        dv -= weights * matrix.scores(dz)
        change = jnp.max(jnp.abs(dv))
        going = (change > eps**0.75 * jnp.max(jnp.abs(v + dv))) & (change < 0.9 * last)
        return (
            v + dv,
            z + dz,
            change,
            count + 1,
            (going | (count == 0)) & (count < _MAX_REFINEMENTS),
        )

    start = (
        jnp.zeros_like(force),
        jnp.zeros_like(wanted),
        jnp.full((), jnp.inf, force.dtype),
        jnp.int32(0),
        jnp.bool_(True),
    )
    v, z, *_ = lax.while_loop(lambda state: state[-1], refine, start)
    result = Point(v, matrix.totals(v)[:q] - rhs.prices, matrix.prices(z) - rhs.exposures, z[q:])
    return Point(*(jnp.where(solved, part, 0) for part in result))
