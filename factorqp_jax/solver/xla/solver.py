"""A batch's way through the JAX engine.

Lean steps serve the many, on a working set where there are assets enough. They only ever certify.
The scenarios that they leave are gathered, have their data checked, and get careful steps.
"""

import functools

import jax.numpy as jnp
from jax import Array, lax

from factorqp_jax.solver import terms
from factorqp_jax.solver.problem import Control, Outcome, Point, Problem
from factorqp_jax.solver.xla import certificate, checks, rounds, starts, working_set
from factorqp_jax.solver.xla.batching import Batch, Context
from factorqp_jax.solver.xla.matrix import Matrix
from factorqp_jax.status import Cause
from factorqp_jax.support.arrays import choose, finite, only_if
from factorqp_jax.support.linalg import quick_square_root

_MANY = 128  # scenarios that pay for compiling the lean steps, however few their assets
_SOME, _MANY_WEIGHTS = 32, 200_000  # or, with a working set, so many scenarios or weights in all
_FOLLOWERS = 64  # scenarios that pay for a pilot
_LEAN_STEPS = 100


def solve(batch: Batch) -> Outcome:
    problem, large = batch.problem, working_set.worthwhile(batch.problem)
    weights = batch.count * problem.specific_var.shape[-1]
    if batch.count < _MANY and not (large and (batch.count >= _SOME or weights >= _MANY_WEIGHTS)):
        return batch.map(_careful)
    fixed = problem._replace(factor_cov=None, specific_var=None)  # type: ignore[arg-type]
    alike = batch.shared and batch.is_shared(fixed) and batch.given.start is None
    if large and alike and batch.count >= _FOLLOWERS:
        found = batch.map(functools.partial(_lean_on_some, starts.pilot(batch)), on_all=False)
    elif large and batch.platform.gathers and not batch.shared:  # own sets would copy a shared B
        found = batch.map(functools.partial(_lean_on_some, None), on_all=False)
    else:
        found = batch.map(_lean_on_all)
    return batch.redo(_resume, found, found.cause != batch.given.fault)


def _begin(problem: Problem, given: Point | None) -> tuple[Array, list[Array], Array, Array]:
    """L with L Lᵀ = γ V, the parts and z of a start, and whether V is valid."""
    start = given or Point.zeros(problem)
    root, theta, valid_cov = quick_square_root(problem.factor_cov, finite(start.prices))
    # A multiplier may only push against a finite bound.
    pushed = jnp.where(start.duals > 0, problem.row_upper, problem.row_lower)
    duals = jnp.where(jnp.isfinite(pushed), start.duals, 0)
    z = finite(jnp.concatenate([theta * lax.rsqrt(problem.aversion), duals]))
    parts = terms.split(problem.stretches, finite(start.values))
    return root * jnp.sqrt(problem.aversion), parts, z, valid_cov


def _outcome(problem: Problem, matrix: Matrix, last: rounds.Round) -> Outcome:
    x = terms.join(problem.stretches, last.parts)
    point = Point(x, last.exposures, matrix.prices(last.z), last.z[matrix.q :])
    specific, parts = jnp.sum(problem.specific_var * x**2), tuple(last.parts[: problem.num_parts])
    nothing = jnp.zeros_like(last.residual), jnp.zeros_like(problem.row_lower)
    return Outcome(
        point,
        last.cause,
        *nothing,
        last.iterations,
        last.residual,
        specific,
        problem.aversion,
        parts,
    ).blanked()


def _careful(
    problem: Problem, control: Control, context: Context, taken: Array | int = 0
) -> Outcome:
    """Checks the data, and solves with careful steps after those ``taken`` before."""
    root, parts, z, valid_cov = _begin(problem, control.start)
    dual, known = rounds.dual_of(problem, root, context), control.fault != Cause.NONE
    cause, detail, proof = checks.check(problem, dual.scales, valid_cov, control.tol)
    control = control._replace(fault=jnp.where(known, control.fault, cause))
    taken = jnp.where(control.fault == Cause.NONE, taken, 0).astype(jnp.int32)
    last = rounds.run(dual, control, parts, z, taken, True)
    if len(proof) > 1:
        conflict = (last.cause == Cause.CONFLICT) & (control.fault == Cause.NONE)
        proof = only_if(
            conflict, lambda: certificate.sparse_proof(problem, dual.scales, last.proof), proof
        )
    return _outcome(problem, dual.matrix, last)._replace(
        detail=detail, proof=jnp.where(known, 0, proof)
    )


def _resume(problem: Problem, control: Control, lean: Outcome, context: Context) -> Outcome:
    start = choose(lean.residual < 0.3, lean.point, control.start or Point.zeros(problem))
    return _careful(problem, control._replace(start=start), context, lean.iterations)


def _lean_control(problem: Problem, control: Control, valid_cov: Array) -> Control:
    """Lean steps leave iterations for careful ones, and skip data that those must look at."""
    doubtful = (control.fault == Cause.NONE) & ~(valid_cov & checks.is_sound(problem))
    return control._replace(
        max_iter=jnp.minimum(control.max_iter // 2, _LEAN_STEPS),
        fault=jnp.where(doubtful, jnp.int32(Cause.STALLED), control.fault),
    )


def _lean_on_all(problem: Problem, control: Control, context: Context) -> Outcome:
    root, parts, z, valid_cov = _begin(problem, control.start)
    dual, control = (
        rounds.dual_of(problem, root, context),
        _lean_control(problem, control, valid_cov),
    )
    return _outcome(problem, dual.matrix, rounds.run(dual, control, parts, z, jnp.int32(0), False))


def _lean_on_some(
    pilot: starts.Pilot | None, problem: Problem, control: Control, context: Context
) -> Outcome:
    given, context = control.start, context._replace(piloted=pilot is not None)
    if pilot is not None:
        given = Point.zeros(problem)._replace(prices=pilot.prices, duals=pilot.duals)
    root, parts, z, valid_cov = _begin(problem, given)
    control, taken = _lean_control(problem, control, valid_cov), jnp.int32(0)
    packed = len(root) + problem.num_linear <= context.platform.fused_gram
    matrix, cold = Matrix(problem, root, context.platform, None, packed), jnp.all(z == 0)
    if pilot is not None:
        z = jnp.where(jnp.abs(jnp.log10(starts.typical_risk(problem) / pilot.risk)) < 1, z, 0)
        start = working_set.Start(parts, z, pilot.scores, taken, margin=pilot.margin)
    elif problem.is_least_risk:
        cold &= (control.fault == Cause.NONE) & (control.max_iter > 0)
        first = functools.partial(starts.without_bounds, problem, matrix)
        z = first() if given is None else only_if(cold, first, z)
        start = working_set.Start(parts, z, matrix.scores(z), cold.astype(jnp.int32))
    else:
        scores = jnp.zeros_like(parts[0]) if given is None else matrix.scores(z)
        start = working_set.Start(parts, z, scores, taken, sample=cold)
    return _outcome(problem, matrix, working_set.run(matrix, problem, control, start, context))
