"""Solves one plan. ``kernel/src/plan/plan.cc`` is the twin of this file."""

import jax
import jax.numpy as jnp

from factorqp_jax.solver.plan.horizon import Planning, zero_point
from factorqp_jax.solver.problem import Outcome, Point, Problem
from factorqp_jax.solver.xla import checks, rounds
from factorqp_jax.solver.xla.matrix import Layout, Matrix
from factorqp_jax.solver.xla.periods import Periods
from factorqp_jax.solver.xla.plan_dual import PlanDual
from factorqp_jax.solver.xla.scales import measure
from factorqp_jax.solver.xla.solver import read_start
from factorqp_jax.status import Cause
from factorqp_jax.support.arrays import finite


def solve(problem: Problem, given: Planning, layout: Layout) -> Outcome:
    horizon, control = given
    count, q = len(horizon.gain), len(problem.offset)
    cholesky, _, valid_cov = read_start(problem, None)
    periods = Periods(problem, horizon, Matrix.of(problem, cholesky, layout), measure(problem))
    cause, detail, proof = checks.check(problem, periods.scales, valid_cov, control.tol)
    known = control.fault != Cause.NONE
    fault = jnp.where(known, control.fault, cause)
    control = control._replace(max_iter=jnp.where(fault == Cause.NONE, control.max_iter, -1))

    dual, zeros = PlanDual(periods), zero_point(problem, count)
    parts = dual.nothing_held()
    z = jnp.concatenate([zeros.prices, zeros.duals], axis=1)
    if control.start is not None:
        each = jax.vmap(lambda start, upper: read_start(problem._replace(row_upper=upper), start))
        z = each(control.start, horizon.row_upper)[1]
        parts = [jnp.clip(finite(control.start.values), horizon.lower, horizon.upper)]
    start = rounds.first(dual, parts, z.reshape(-1), zeros.exposures, jnp.int32(0))
    # A row that the bounds alone rule out fails in the first period.
    proof = jnp.pad(jnp.where(known, 0, proof), (0, (count - 1) * len(proof)))
    start = rounds.failed_if(fault, proof, start._replace(warm=jnp.any(z != 0)))

    found, verdict, *_ = rounds.run(dual, start, control, periods.scales.size + control.tol)
    prices = periods.prices(found.z)
    return Outcome(
        Point(found.parts[0], verdict.exposures, prices[:, :q], prices[:, q:]),
        cause=verdict.cause,
        detail=detail,
        proof=verdict.proof.reshape(count, -1),
        iterations=found.iterations,
        residual=verdict.residual,
        specific=jnp.zeros_like(detail),
        aversion=problem.aversion,
        parts=(),
    ).blanked()
