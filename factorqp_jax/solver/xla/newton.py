"""The paper's ψ iteration, safeguarded and generalised. ``native/newton.h`` is its twin.

Given z = (θ, λ), each weight has a closed form: for the paper's problem, clip(-Mᵢ·z / diagonal).
The dual is convex in z, and ψ is the full Newton step on it. docs/method.md has the argument.

A *lean* step has no inner loop, so an accelerator's host waits once for it. A *careful* step is
sure to descend, and looks for a proof of infeasibility.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from factorqp_jax.solver import terms
from factorqp_jax.solver.problem import Problem, precision
from factorqp_jax.solver.xla import certificate, direction, line_search
from factorqp_jax.solver.xla.batching import Context
from factorqp_jax.solver.xla.certificate import Feasibility
from factorqp_jax.solver.xla.checks import Scales
from factorqp_jax.solver.xla.matrix import Matrix
from factorqp_jax.support.arrays import add, batch_total, finite, matmul

_GRACE = 2  # the lean steps that a batch takes for its last few scenarios
# The shares of a lean step that are tried. For least risk, the full step is seldom too long.
_LENGTHS, _FEW_LENGTHS = (1 / 64, 1 / 8, 1 / 2, 1, 2, 4), (1, 2)


class Dual(NamedTuple):
    """The function to minimise. ``mobility`` is 1 over the diagonal, with any proximal term."""

    problem: Problem
    matrix: Matrix
    scales: Scales
    mobility: Any
    context: Context

    def scores(self, z: Array) -> list[Array]:
        """Mᵢ·z on each stretch."""
        common, caps = self.matrix.scores(z), z[self.matrix.q + self.problem.num_linear :]
        return [stretch.scores(common, caps) for stretch in self.problem.stretches]

    def slopes(self, parts: list[Array], z: Array | None) -> list[Array]:
        """The Lagrangian's gradient, without the bounds and curves. None is a z of zero."""
        problem = self.problem
        scores: list[Any] = [0] * len(parts) if z is None else self.scores(z)
        return [
            (score - (problem.gain - stretch.cost)) + problem.diagonal * v
            for score, stretch, v in zip(scores, problem.stretches, parts, strict=True)
        ]

    def moved(
        self, positions: list[Array], scores: list[Array], alpha: Array | int = 1
    ) -> list[Array]:
        return [p - alpha * (s * self.mobility) for p, s in zip(positions, scores, strict=True)]

    def respond(self, positions: list[Array]) -> tuple[list[Array], list[Array]]:
        """The parts, and their weights in the Hessian."""
        found = [
            terms.respond(self.problem.curves, stretch, position, self.mobility)
            for stretch, position in zip(self.problem.stretches, positions, strict=True)
        ]
        return [v for v, _ in found], [rate * self.mobility for _, rate in found]

    def feasibility(self, parts: list[Array], z: Array) -> Feasibility:
        return certificate.feasibility(self.problem, self.matrix, self.scales, parts, z)


class Iterate(NamedTuple):
    z: Array
    # Each part before clipping. It is updated by increments, not recomputed from z, so the
    # rounding error of Mᵀz is not magnified by a small diagonal.
    positions: list[Array]
    feasibility: Feasibility
    damping: Array
    best: Array  # the residual at the last real progress
    idle: Array  # steps since then
    iterations: Array
    proof: Array  # of infeasibility; zeros if there is none


def begin(dual: Dual, z: Array, positions: list[Array], iterations: Array) -> Iterate:
    one, found = jnp.ones((), z.dtype), dual.feasibility(dual.respond(positions)[0], z)
    return Iterate(
        z, positions, found, one, one * jnp.inf, jnp.int32(0), iterations, 0 * found.side
    )


def step(dual: Dual, at: Iterate, going: Array, careful: bool) -> Iterate:
    """One step. A scenario that is not ``going`` stays as it is."""
    problem, matrix, scales, _, context = dual
    q, eps, (_, side, gradient, residual) = matrix.q, precision(at.z.dtype).eps, at.feasibility
    parts, weights = dual.respond(at.positions)
    hessian = matrix.hessian(weights, [stretch.signs for stretch in problem.stretches])

    # Where too few weights are free to move a row, a floor on its curvature bounds the step.
    equality = problem.row_lower == problem.row_upper
    reach = scales.row_size**2 * scales.size / scales.gradient
    floor = at.damping * jnp.minimum(residual, 1) * reach
    floor = jnp.maximum(floor, 8 * eps * jnp.diagonal(hessian)[q:])
    floor = jnp.where((floor > 0) & (equality | (side != 0)), floor, jnp.inf)
    floor, sign = (
        jnp.pad(floor, (q, 0), constant_values=1),
        jnp.pad(jnp.where(equality, 0, side), (q, 0)),
    )
    bent = direction.bent_in_turn if careful else direction.bent_at_once
    dz = bent(
        hessian, jnp.where(going, gradient, 0), at.z, floor, sign, len(side), context.platform
    )
    dz = jnp.where(going, finite(dz), 0)
    scores, initial, stiffness = dual.scores(dz), jnp.sum(gradient * dz), jnp.sum(dz[:q] ** 2)

    def along(alpha: Array) -> tuple[Array, Array]:
        moved, weights = dual.respond(dual.moved(at.positions, scores, alpha))
        change = add(matmul(v - w, s) for s, v, w in zip(scores, parts, moved, strict=True))
        curvature = add(s * w * s for s, w in zip(scores, weights, strict=True))
        return initial + alpha * stiffness + change, stiffness + jnp.sum(curvature)

    if careful:
        alpha = line_search.by_bracketing(along, initial, ~(initial < 0))
    elif context.piloted and problem.is_least_risk:  # so near, ψ itself seldom cycles
        alpha = jnp.ones_like(initial)
    else:
        lengths = _FEW_LENGTHS if problem.is_least_risk else _LENGTHS
        alpha = line_search.from_several(
            lambda a: along(a)[0], initial, jnp.all(sign * dz >= 0), lengths
        )
    z, positions = at.z + alpha * dz, dual.moved(at.positions, scores, alpha)
    reached = dual.feasibility(dual.respond(positions)[0], z)
    progress = reached.residual < at.best / 2
    proof = at.proof
    if careful and len(side) > 1:  # `check` has settled the case of one row
        holds, ray = certificate.proves_infeasible(problem, scales, dz[q:])
        proof = jnp.where(holds, ray, proof)
    return Iterate(
        z,
        positions,
        reached,
        damping=jnp.clip(jnp.where(alpha >= 1, at.damping / 10, at.damping * 2), eps**2, 1e3),
        best=jnp.where(progress, reached.residual, at.best),
        idle=jnp.where(progress & going, 0, at.idle + going.astype(jnp.int32)),
        iterations=at.iterations + going.astype(jnp.int32),
        proof=proof,
    )


def minimise(
    dual: Dual, start: Iterate, goal: Array | float, tol: Array, last: Array, careful: bool = False
) -> Iterate:
    """Steps until ``goal``, the end of progress or the iteration numbered ``last``."""
    eps, context = precision(tol.dtype).eps, dual.context

    def unfinished(at: Iterate) -> Array:
        residual = at.feasibility.residual
        # At a degenerate vertex a step can be spent on reaching a kink, so one that gains nothing
        # is the last only at the level of rounding.
        settled, close = (
            residual <= jnp.minimum(tol, 64 * eps),
            residual <= jnp.maximum(tol, eps**0.5),
        )
        patience = jnp.where(settled, 1, jnp.where(close, 5, 50 if careful else 8))
        return (
            (residual > goal)
            & (at.idle < patience)
            & (at.iterations < last)
            & jnp.all(at.proof == 0)
        )

    def body(state: tuple[Iterate, Array, Array, Array]) -> tuple[Iterate, Array, Array, Array]:
        at, going, grace, _ = state
        return looked_at(step(dual, at, going, careful), grace)

    def looked_at(at: Iterate, grace: Array) -> tuple[Iterate, Array, Array, Array]:
        going = unfinished(at)
        count = batch_total(going)
        grace -= 0 if careful else (count <= context.few).astype(grace.dtype)
        return at, going, grace, (count > 0) & (grace >= 0)

    return lax.while_loop(lambda state: state[-1], body, looked_at(start, jnp.int32(_GRACE)))[0]
