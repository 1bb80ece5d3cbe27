"""Rough values of z, from which a first working set is chosen."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from factorqp_jax.solver import terms
from factorqp_jax.solver.problem import Problem
from factorqp_jax.solver.xla import direction, newton, rounds, working_set
from factorqp_jax.solver.xla.batching import Batch, Context
from factorqp_jax.solver.xla.matrix import Matrix
from factorqp_jax.support.arrays import finite
from factorqp_jax.support.linalg import quick_square_root


def without_bounds(problem: Problem, matrix: Matrix) -> Array:
    """The paper's first step, ψ(0). For least risk, it ranks the assets better than any sample."""
    diagonal = problem.diagonal
    hessian = matrix.hessian([1 / jnp.maximum(diagonal, 1e-4 * jnp.mean(diagonal))])
    wanted = jnp.pad(jnp.clip(0, problem.row_lower, problem.row_upper), (matrix.q, 0))
    return finite(direction.solve(hessian, -wanted, matrix.platform))


class Pilot(NamedTuple):
    """A solve of the batch's average, for scenarios that differ only in their variances."""

    prices: Array
    duals: Array
    scores: Array
    margin: Array
    risk: Array  # the scale of its problem, far from which its z would mislead


def typical_risk(problem: Problem) -> Array:
    cov = problem.factor_cov
    return jnp.sum(cov if cov.ndim == 1 else jnp.diagonal(cov)) + jnp.mean(problem.specific_var)


def pilot(batch: Batch) -> Pilot:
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
    root = quick_square_root(problem.factor_cov, problem.offset)[0] * jnp.sqrt(problem.aversion)
    dual = rounds.dual_of(problem, root, Context(batch.platform))
    dual = dual._replace(
        mobility=1
        / rounds.proximal_diagonal(problem, dual.scales, rounds.first_level(problem, False))
    )
    centre = terms.split(problem.stretches, jnp.zeros_like(problem.specific_var))
    z = jnp.zeros(len(root) + len(problem.row_lower), root.dtype)
    start = newton.begin(dual, z, dual.moved(centre, dual.slopes(centre, None)), jnp.int32(0))
    end = newton.minimise(dual, start, 0.01, 0 * z[0], jnp.int32(20 + len(problem.row_lower)))
    z = jnp.where(end.feasibility.residual <= 0.01, end.z, 0)
    scores = dual.matrix.scores(z)
    margin = working_set.hold(problem, scores, z)[1]
    return Pilot(
        finite(dual.matrix.prices(z)), z[len(root) :], scores, margin, typical_risk(problem)
    )
