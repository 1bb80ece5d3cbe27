"""Solves one scenario: checks its data, runs the rounds, and gathers the result.

``kernel/src/solve/solver.h`` is the twin of this file.
"""

import jax.numpy as jnp
from jax import Array, lax

from factorqp_jax.solver.problem import Control, Outcome, Point, Problem
from factorqp_jax.solver.segments import join, split
from factorqp_jax.solver.xla import checks, direction, rounds, working_set
from factorqp_jax.solver.xla.dual import PeriodDual
from factorqp_jax.solver.xla.matrix import Layout
from factorqp_jax.solver.xla.scales import measure
from factorqp_jax.status import Cause
from factorqp_jax.support.arrays import finite
from factorqp_jax.support.linalg import quick_square_root


def solve(problem: Problem, control: Control, layout: Layout) -> Outcome:
    cholesky, z, valid_cov = read_start(problem, control.start)
    matrix, scales = layout.kind.of(problem, cholesky, layout), measure(problem)
    cause, detail, proof = checks.check(problem, scales, valid_cov, control.tol)
    known = control.fault != Cause.NONE
    fault = jnp.where(known, control.fault, cause)
    control = control._replace(max_iter=jnp.where(fault == Cause.NONE, control.max_iter, -1))

    dual = PeriodDual(problem, matrix, scales, 1 / problem.diagonal)
    parts = split(problem.segments, finite((control.start or Point.zeros(problem)).values))
    start = rounds.first(dual, parts, z, problem.offset, jnp.int32(0))
    start = rounds.failed_if(fault, jnp.where(known, 0, proof), start)
    if control.start is not None:
        start = start._replace(warm=jnp.any(z != 0))
    if has_set := working_set.pays(problem, layout):
        rough = dual.for_round(start.found, start.level, start.wide)[0]
        found = working_set.minimise(rough, start.found, rounds.aim_for(control.tol), control)
        start = start._replace(found=found, unchecked=found.residual <= control.tol)

    found, verdict, *_ = rounds.run(dual, start, control, scales.size + control.tol, has_set)
    x, q = join(problem.segments, found.parts), len(cholesky)
    return Outcome(
        Point(x, verdict.exposures, matrix.prices(found.z)[:q], found.z[q:]),
        cause=verdict.cause,
        detail=detail,
        proof=verdict.proof,
        iterations=found.iterations,
        residual=verdict.residual,
        specific=jnp.sum(problem.specific_var * x**2),
        aversion=problem.aversion,
        parts=tuple(found.parts[: problem.num_parts]),
    ).blanked()


def read_start(problem: Problem, given: Point | None) -> tuple[Array, Array, Array]:
    """The Cholesky factor L of γ V, the z of a start, and whether V is valid."""
    start = given or Point.zeros(problem)
    cholesky, theta, valid_cov = quick_square_root(problem.factor_cov, finite(start.prices))
    # A multiplier may only act on a finite bound.
    bound = jnp.where(start.duals > 0, problem.row_upper, problem.row_lower)
    duals = direction.within(jnp.where(jnp.isfinite(bound), start.duals, 0), problem.penalties)
    z = finite(jnp.concatenate([theta * lax.rsqrt(problem.aversion), duals]))
    return cholesky * jnp.sqrt(problem.aversion), z if given else jnp.zeros_like(z), valid_cov
