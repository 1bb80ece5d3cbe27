"""The dual of a one-period problem. ``kernel/src/solve/dual.h`` is its twin.

Given z = (θ, λ), each weight has a closed form. For the paper's problem it is clip(-Mᵢ·z / D),
where D is its diagonal. The dual is convex in z.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from factorqp_jax.solver import curves
from factorqp_jax.solver.problem import Problem
from factorqp_jax.solver.segments import join, split
from factorqp_jax.solver.xla import certificate
from factorqp_jax.solver.xla.certificate import Feasibility, on_rows
from factorqp_jax.solver.xla.interface import Iterate, Shape
from factorqp_jax.solver.xla.matrix import Matrix
from factorqp_jax.solver.xla.scales import Scales
from factorqp_jax.support.arrays import add, count, matmul
from factorqp_jax.support.thresholds import thresholds

Parts = list[Array]  # one array for each segment


class PeriodDual(NamedTuple):
    """An `interface.Dual`, which explains the methods. Its state is each part before clipping."""

    problem: Problem
    matrix: Matrix
    scales: Scales
    inverse: Array  # 1 over the diagonal, with any proximal term

    @property
    def shape(self) -> Shape:
        problem, matrix = self.problem, self.matrix
        penalties = certificate.penalties_of(problem, len(matrix.is_factor))
        return Shape(matrix.is_factor, penalties, matrix.layout.platform)

    def begin(self, start: Iterate) -> Parts:
        problem = self.problem
        return [
            v - (problem.diagonal * v - (problem.gain - segment.cost)) * self.inverse
            for segment, v in zip(problem.segments, start.parts, strict=True)
        ]

    def scores(self, z: Array) -> Parts:
        problem, prices = self.problem, self.matrix.prices(z)
        common = self.matrix.spread(prices)
        caps = prices[len(problem.offset) + problem.num_linear :]
        return [segment.scores(common, caps) for segment in problem.segments]

    def moved(self, unclipped: Parts, scores: Parts, alpha: Array) -> Parts:
        return [v - alpha * s * self.inverse for v, s in zip(unclipped, scores, strict=True)]

    def parts(self, unclipped: Parts) -> Parts:
        return self._respond(unclipped)[0]

    def slopes(self, unclipped: Parts, scores: Parts, alphas: Array) -> Array:
        before = self.parts(unclipped)

        def at(alpha: Array) -> Array:
            after = self.parts(self.moved(unclipped, scores, alpha))
            return add(matmul(v - w, s) for s, v, w in zip(scores, before, after, strict=True))

        return jax.vmap(at)(alphas)

    def evaluate(self, unclipped: Parts, z: Array) -> tuple[Feasibility, Callable[[], Array]]:
        problem, matrix, scales, _ = self
        parts, weights = self._respond(unclipped)
        sums = matrix.sums(problem, scales, join(problem.segments, parts), add(weights))
        found = certificate.feasibility(problem, matrix, scales, parts, sums, z)
        signs = [segment.signs for segment in problem.segments]
        return found, lambda: matrix.hessian(weights, signs, sums.gram)

    def typical_curvature(self) -> Array:
        return typical_curvature(self.matrix, self.scales)

    def _respond(self, unclipped: Parts) -> tuple[Parts, Parts]:
        """The parts, and each part's coefficient of MᵢMᵢᵀ in the Hessian."""
        found = [
            curves.respond(self.problem.curves, segment, v, self.inverse)
            for segment, v in zip(self.problem.segments, unclipped, strict=True)
        ]
        return [v for v, _ in found], [rate * self.inverse for _, rate in found]

    def for_round(self, start: Iterate, level: Array, wide: Array) -> tuple["PeriodDual", Array]:
        problem = self.problem
        scales = self.scales.widened(wide) if self.shape.num_rows > 1 else self.scales
        diagonal = proximal_diagonal(problem, scales, level)
        raised = (diagonal != problem.diagonal) & (problem.lower != problem.upper)
        return self._replace(scales=scales, inverse=1 / diagonal), count(raised, level.dtype) == 0

    def wide_scales_differ(self) -> Array:
        return self.scales.wide_differ

    def nothing_held(self) -> Parts:
        return split(self.problem.segments, jnp.zeros_like(self.problem.specific_var))

    def certify(self, end: Iterate) -> tuple[Parts, Array, Array]:
        problem, matrix, scales, _ = self
        return certificate.certify(problem, matrix, scales, end.parts, end.z, self.scores(end.z))

    def infeasibility(self, end: Iterate, wanted: Array) -> Array:
        q = len(self.problem.offset)
        proves = functools.partial(certificate.proves_infeasible, self.problem, self.scales)
        return certificate.infeasibility(proves, end.dz[q:], end.z[q:], wanted)

    def unboundedness(self, parts: Parts, before: Parts, wanted: Array) -> Array:
        problem, matrix, scales, _ = self
        return certificate.unboundedness(problem, matrix, scales, parts, before, wanted)


def typical_curvature(matrix: Matrix, scales: Scales) -> Array:
    return on_rows(matrix, scales.row_size**2 * scales.size / scales.gradient)


def proximal_diagonal(problem: Problem, scales: Scales, level: Array) -> Array:
    """The diagonal, raised where it is too small for the Hessian or for the line search.

    The Hessian cannot resolve a diagonal far below the factor variance. And where the gain
    dominates, as in a linear program, few weights are free at once and steps are short.
    """
    width, limits = problem.upper - problem.lower, thresholds(level.dtype)
    width = jnp.where(width > 0, jnp.minimum(width, scales.size), scales.size)
    variance = jnp.maximum(scales.factor_vol**2, scales.least_var)
    negligible = problem.diagonal < limits.negligible * variance
    least = jnp.where(negligible, jnp.minimum(level, limits.first_proximal) * variance, 0)
    return jnp.maximum(problem.diagonal, least + level * scales.gain / width)
