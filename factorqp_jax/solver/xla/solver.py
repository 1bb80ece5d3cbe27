"""A batch's way through the JAX engine.

Lean steps serve the many: for a rough z, and then on a working set, with the certificate on all the
assets. The scenarios that this leaves are gathered, and get careful steps.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from factorqp_jax.solver import terms
from factorqp_jax.solver.problem import Control, Outcome, Point, Problem
from factorqp_jax.solver.xla import certificate, checks, newton, rounds, working_set
from factorqp_jax.solver.xla.batching import Batch, Context
from factorqp_jax.solver.xla.matrix import Matrix
from factorqp_jax.solver.xla.newton import Dual
from factorqp_jax.solver.xla.working_set import WorkingSet
from factorqp_jax.status import Cause
from factorqp_jax.support.arrays import choose, finite, only_if
from factorqp_jax.support.linalg import quick_square_root

_MANY = 128  # scenarios that pay for compiling the lean steps, however few their assets
_SOME, _MANY_WEIGHTS = 32, 200_000  # or, with a working set, so many scenarios or weights in all
_FOLLOWERS = 64  # scenarios that pay for a pilot
_LEAN_STEPS = 100


class _Pilot(NamedTuple):
    """A solve of the batch's average, for scenarios that differ only in their variances."""

    prices: Array
    duals: Array
    chosen: WorkingSet
    gradient: Array  # the scale of its problem, far from which its z would mislead


def solve(batch: Batch) -> Outcome:
    problem, large = batch.problem, working_set.worthwhile(batch.problem)
    weights = batch.count * problem.specific_var.shape[-1]
    if batch.count < _MANY and not (large and (batch.count >= _SOME or weights >= _MANY_WEIGHTS)):
        return batch.map(_careful)
    pilot, fixed = None, problem._replace(factor_cov=None, specific_var=None)  # type: ignore[arg-type]
    if large and batch.count >= _FOLLOWERS and batch.is_shared(fixed) and batch.given.start is None:
        pilot = _pilot(batch)
    found = batch.map(functools.partial(_lean, pilot))
    unsettled = (found.cause == Cause.STALLED) | (found.cause == Cause.OUT_OF_ITERATIONS)
    return batch.redo(_resume, found, unsettled & (batch.given.fault == Cause.NONE))


def _begin(
    problem: Problem, given: Point | None, context: Context, careful: bool
) -> tuple[Dual, list[Array], Array, Array]:
    """The first round's dual, the parts and z of a start, and whether V is valid."""
    start = given or Point.zeros(problem)
    root, theta, valid_cov = quick_square_root(problem.factor_cov, finite(start.prices))
    packed = len(root) + problem.num_linear <= context.platform.fused_gram
    matrix = Matrix(
        problem, root * jnp.sqrt(problem.aversion), context.platform, context.table, packed
    )
    scales = checks.measure(problem)
    diagonal = rounds.proximal_diagonal(problem, scales, rounds.first_level(problem, careful))
    # A multiplier may only push against a finite bound.
    pushed = jnp.where(start.duals > 0, problem.row_upper, problem.row_lower)
    duals = jnp.where(jnp.isfinite(pushed), start.duals, 0)
    z = finite(jnp.concatenate([theta * lax.rsqrt(problem.aversion), duals]))
    parts = terms.split(problem.stretches, finite(start.values))
    return Dual(problem, matrix, scales, 1 / diagonal, context), parts, z, valid_cov


def _checked(dual: Dual, control: Control, valid_cov: Array) -> tuple[Control, Array, Array]:
    """The control with any fault of the data, and that fault's detail and proof."""
    cause, detail, proof = checks.check(dual.problem, dual.scales, valid_cov, control.tol)
    known = control.fault != Cause.NONE
    return (
        control._replace(fault=jnp.where(known, control.fault, cause)),
        detail,
        jnp.where(known, 0, proof),
    )


def _outcome(dual: Dual, last: rounds.Round, detail: Array, proof: Array) -> Outcome:
    problem, x = dual.problem, terms.join(dual.problem.stretches, last.parts)
    point = Point(x, last.exposures, dual.matrix.prices(last.z), last.z[dual.matrix.q :])
    specific, parts = jnp.sum(problem.specific_var * x**2), tuple(last.parts[: problem.num_parts])
    return Outcome(
        point, last.cause, detail, proof, last.iterations, last.residual, specific, parts
    ).blanked()


def _careful(
    problem: Problem, control: Control, context: Context, taken: Array | None = None
) -> Outcome:
    """Solves with careful steps. If some were ``taken`` before, the data have been checked."""
    dual, parts, z, valid_cov = _begin(problem, control.start, context, True)
    detail, proof = 0 * control.tol, jnp.zeros_like(problem.row_lower)
    if taken is None:
        taken, (control, detail, proof) = jnp.int32(0), _checked(dual, control, valid_cov)
    last = rounds.run(dual, control, parts, z, taken, rounds.on_all(True), True)
    if len(proof) > 1:
        conflict = (last.cause == Cause.CONFLICT) & (control.fault == Cause.NONE)
        proof = only_if(
            conflict, lambda: certificate.sparse_proof(problem, dual.scales, last.proof), proof
        )
    return _outcome(dual, last, detail, proof)


def _resume(problem: Problem, control: Control, lean: Outcome, context: Context) -> Outcome:
    start = choose(lean.residual < 0.3, lean.point, control.start or Point.zeros(problem))
    return _careful(problem, control._replace(start=start), context, lean.iterations)


def _lean(pilot: _Pilot | None, problem: Problem, control: Control, context: Context) -> Outcome:
    start = control.start
    if pilot is not None:
        start = Point.zeros(problem)._replace(prices=pilot.prices, duals=pilot.duals)
    dual, centre, z, valid_cov = _begin(problem, start, context, False)
    control, detail, proof = _checked(dual, control, valid_cov)
    control = control._replace(max_iter=jnp.minimum(control.max_iter // 2, _LEAN_STEPS))
    steps, taken = jnp.where(control.fault == Cause.NONE, control.max_iter, 0), jnp.int32(0)

    if pilot is not None:
        z = jnp.where(jnp.abs(jnp.log10(dual.scales.gradient / pilot.gradient)) < 1, z, 0)
    elif working_set.worthwhile(problem):
        cold = jnp.all(z == 0)
        rough, taken = working_set.rough(dual, centre, jnp.where(cold, steps, 0), start is None)
        z = jnp.where(cold, rough, z)
    narrow = functools.partial(working_set.minimise, pilot and pilot.chosen)
    # A working set of each scenario's own would copy loadings that they share.
    minimise = (
        narrow
        if pilot or (working_set.worthwhile(problem) and not context.table)
        else rounds.on_all(False)
    )
    return _outcome(
        dual, rounds.run(dual, control, centre, z, taken, minimise, False), detail, proof
    )


def _pilot(batch: Batch) -> _Pilot:
    """Solves the mean of the first scenarios, leaving out any that is bad or of another scale."""
    some = batch.take(batch.problem, jnp.arange(32, dtype=jnp.int32), True)
    cov, d = some.factor_cov, some.specific_var
    variances = cov if cov.ndim == 2 else jnp.diagonal(cov, axis1=1, axis2=2)
    usual = jnp.all(jnp.isfinite(cov.reshape(len(cov), -1)), axis=1) & jnp.ones(32, bool)
    for values in (variances, d):
        size = jnp.where(jnp.min(values, axis=1) >= 0, jnp.sum(values, axis=1), jnp.nan)
        peers = (size[:, None] <= 4 * size[None]) & (size[None] <= 4 * size[:, None])
        usual &= jnp.mean(peers, axis=1, dtype=d.dtype) > 0.25

    def mean(values: Array) -> Array:
        chosen = usual.reshape(-1, *[1] * (values.ndim - 1))
        return jnp.sum(jnp.where(chosen, values, 0), axis=0) / jnp.sum(usual, dtype=d.dtype)

    problem = jax.tree.map(lambda leaf: leaf[0], some)._replace(
        factor_cov=mean(cov), specific_var=mean(d)
    )
    dual, centre, z, _ = _begin(problem, None, Context(batch.platform), False)
    start = newton.begin(dual, z, working_set.positions_at(dual, centre), jnp.int32(0))
    end = newton.minimise(
        dual, start, 0.01, 0 * dual.scales.size, jnp.int32(20 + len(problem.row_lower))
    )
    chosen, solved = working_set.choose(dual, end.positions), end.feasibility.residual <= 0.01
    z = jnp.where(solved, end.z, 0)
    chosen = chosen._replace(useful=chosen.useful & solved)
    return _Pilot(finite(dual.matrix.prices(z)), z[dual.matrix.q :], chosen, dual.scales.gradient)
