"""The linear system behind every derivative. ``native/tangent.h`` is the twin of this file."""

import jax.numpy as jnp
from jax import Array, lax

from factorqp_jax.arrays import matmul
from factorqp_jax.linalg import inverse, square_root
from factorqp_jax.solver.certificate import measure
from factorqp_jax.solver.matrix import Matrix, Table
from factorqp_jax.solver.problem import Point, Problem, precision

_MAX_REFINEMENTS = 20


def cov_times(problem: Problem, y: Array) -> Array:
    """γ V y, with V read as symmetric."""
    cov = problem.factor_cov
    return problem.aversion * (cov * y if cov.ndim == 1 else (matmul(cov, y) + matmul(y, cov)) / 2)


def solve(problem: Problem, given: tuple[Array, ...], table: Table | None) -> Array:
    """Solves the optimality conditions, linearised on the free variables and active rows:

        diagonal·v + B prices + Cᵀλ = rhs.values      (v = 0 where not free)
        γVy - prices                = rhs.exposures
        Bᵀv - y                     = rhs.prices
        C v                         = rhs.duals       (λ = 0 where not active)

    Eliminating v leaves the Newton Hessian. A row that depends on earlier ones is left out. A
    zero diagonal is raised, and iterative refinement removes the error of that.
    """
    solved, free, active, rhs = *given[:3], Point.unpack(given[3], problem)
    q, eps = len(problem.offset), precision(rhs.values.dtype).eps
    root = square_root(problem.factor_cov, jnp.zeros_like(problem.offset))[0]
    matrix = Matrix(problem, root * jnp.sqrt(problem.aversion), table)
    scales = measure(problem)
    level = jnp.where(problem.diagonal > 0, precision(rhs.values.dtype).negligible, eps**0.5)
    raised = jnp.maximum(
        problem.diagonal, level * jnp.maximum(scales.factor_vol**2, scales.least_var)
    )
    weights = jnp.where(free, 1 / raised, 0)
    hessian = matrix.hessian(weights)
    drop = jnp.where(active, 64 * eps * jnp.diagonal(hessian)[q:], jnp.inf)
    solver = inverse(
        hessian,
        jnp.pad(jnp.ones_like(problem.offset), (0, len(active))),
        jnp.pad(drop, (q, 0), constant_values=-jnp.inf),
    )

    # With prices = Lθ - rhs.exposures and θ = Lᵀy, the unknowns are v and z = (θ, λ).
    force = rhs.values + matrix.spread(rhs.exposures, jnp.zeros_like(rhs.duals))
    wanted = jnp.concatenate([rhs.prices, rhs.duals])
    is_factor = jnp.arange(len(wanted)) < q
    State = tuple[Array, Array, Array, Array, Array]

    def refine(state: State) -> State:
        v, z, last, count, _ = state
        dv = weights * (force - matrix.scores(z) - problem.diagonal * v)
        dz = matmul(
            solver, matrix.whiten(matrix.totals(v + dv) - wanted) - jnp.where(is_factor, z, 0)
        )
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
    return jnp.where(solved, result.packed(), 0)
