"""The linear system behind a plan's derivatives. It serves the kernel's plans too."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from factorqp_jax.solver.plan.chain import Springs
from factorqp_jax.solver.plan.horizon import PlanSystem, less_next, trades_of
from factorqp_jax.solver.problem import Point, Problem
from factorqp_jax.solver.xla import tangent
from factorqp_jax.solver.xla.matrix import Layout, Matrix
from factorqp_jax.solver.xla.periods import Periods
from factorqp_jax.solver.xla.scales import measure
from factorqp_jax.solver.xla.solver import read_start
from factorqp_jax.support.arrays import matmul
from factorqp_jax.support.linalg import bordered_inverse
from factorqp_jax.support.thresholds import thresholds


def solve(problem: Problem, system: PlanSystem, layout: Layout) -> Point:
    horizon, held, traded, free, moving, curvature, active, rhs = system
    count = len(free)
    q = len(problem.offset)
    limits = thresholds(curvature.dtype)
    matrix = Matrix.of(problem, read_start(problem, None)[0], layout)
    periods = Periods(problem, horizon, matrix, measure(problem))
    own = problem._replace(ridge=None)
    inverse = 1 / tangent.raised_diagonal(own, periods.scales)[None]
    stiffness = jnp.maximum(curvature * inverse, limits.eps**2)
    springs = Springs.of(free.astype(inverse.dtype), jnp.where(moving, 1 / stiffness, 0))

    # The inverse wants every θ before every multiplier.
    is_factor = np.tile(matrix.is_factor, count)
    order = np.argsort(~is_factor, kind="stable")
    hessian = periods.hessian(springs, inverse, held, traded)[order][:, order]
    drop = limits.dependent_row * limits.eps * jnp.diagonal(hessian)[count * q :]
    drop = jnp.where(active.reshape(-1), drop, jnp.inf)
    back = np.argsort(order)
    solver = bordered_inverse(hessian, jnp.zeros_like(drop), drop)[back][:, back]

    force = rhs.values + matmul(rhs.exposures, problem.loadings.T)
    wanted = jnp.concatenate([rhs.prices, rhs.duals], axis=1)

    def correction(v: Array, z: Array) -> tuple[Array, Array]:
        trades = trades_of(v)
        slope = own.diagonal[None] * v + less_next(curvature * trades)
        dv = inverse * springs.move(force - periods.forces(z, held, traded) - slope)
        error = jax.vmap(matrix.whiten)(periods.totals(v + dv, held, traded) - wanted)
        dz = matmul(solver, error.reshape(-1) - jnp.where(is_factor, z, 0))
        return dv - inverse * springs.move(periods.forces(dz, held, traded)), dz

    v, z = tangent.refined(correction, jnp.zeros_like(force), jnp.zeros_like(wanted).reshape(-1))
    prices = periods.prices(z)
    exposures = matrix.totals(v)[:, :q] - rhs.prices
    return Point(v, exposures, prices[:, :q] - rhs.exposures, prices[:, q:])
