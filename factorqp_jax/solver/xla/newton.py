"""The paper's ψ iteration, safeguarded and generalised. ``kernel/src/solve/newton.h`` is its twin.

Given z = (θ, λ), each weight has a closed form: for the paper's problem, clip(-Mᵢ·z / diagonal).
The dual is convex in z, and ψ is the full Newton step on it. docs/method.md has the argument.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from factorqp_jax.solver import terms
from factorqp_jax.solver.problem import Problem
from factorqp_jax.solver.xla import certificate, direction, line_search
from factorqp_jax.solver.xla.certificate import Feasibility, on_rows
from factorqp_jax.solver.xla.line_search import Bracket
from factorqp_jax.solver.xla.matrix import Matrix
from factorqp_jax.solver.xla.scales import Scales
from factorqp_jax.support.arrays import add, choose, finite, matmul, only_if
from factorqp_jax.support.loops import while_any
from factorqp_jax.support.thresholds import thresholds

_ROUGH_STEPS = 14  # after which the line search is exact
_MANY = 32  # fewer scenarios are solved in a moment, so they keep to the paper's own iterates
PAUSE = 8  # steps without progress, after which the caller looks for a proof of infeasibility


class Dual(NamedTuple):
    """The function to minimise."""

    problem: Problem
    matrix: Matrix
    scales: Scales
    inverse: Array  # 1 over the diagonal, with any proximal term

    def scores(self, z: Array) -> list[Array]:
        """Mᵢ·z on each stretch."""
        problem, prices = self.problem, self.matrix.prices(z)
        common, caps = (
            self.matrix.spread(prices),
            prices[len(problem.offset) + problem.num_linear :],
        )
        return [stretch.scores(common, caps) for stretch in problem.stretches]

    def moved(self, positions: list[Array], scores: list[Array], alpha: Array) -> list[Array]:
        return [p - alpha * s * self.inverse for p, s in zip(positions, scores, strict=True)]

    def respond(self, positions: list[Array]) -> tuple[list[Array], list[Array]]:
        """The parts, and their weights in the Hessian."""
        found = [
            terms.respond(self.problem.curves, stretch, position, self.inverse)
            for stretch, position in zip(self.problem.stretches, positions, strict=True)
        ]
        return [v for v, _ in found], [rate * self.inverse for _, rate in found]


class Caution(NamedTuple):
    """What the steps so far have taught."""

    damping: Array  # of the rows that too few weights are free to move
    jitter: Array  # the share of the Hessian's diagonal that is added against rounding

    @staticmethod
    def first(one: Array) -> "Caution":
        limits = thresholds(one.dtype)
        return Caution(one, one * (limits.least_pivot * limits.eps))

    def after(self, alpha: Array, descends: Array) -> "Caution":
        limits = thresholds(alpha.dtype)
        damping = self.damping * jnp.where(alpha >= 1, 1 / limits.damping_fall, limits.damping_rise)
        jitter = self.jitter * jnp.where(descends, 0.5, limits.jitter_rise)
        return Caution(
            jnp.clip(damping, limits.eps**2, limits.most_damping),
            jnp.clip(jitter, limits.least_pivot * limits.eps, 1),
        )


class Result(NamedTuple):
    """Where steps have led. As a start, its parts are the centre of the proximal term."""

    parts: list[Array]
    z: Array
    dz: Array  # the last step. If the problem is infeasible, it tends to a proof of that
    caution: Caution
    residual: Array  # with the proximal term
    iterations: Array


class _Step(NamedTuple):
    dz: Array
    slope: Array  # the dual's, along dz
    stiffness: Array  # its curvature, but for the weights' part
    longest: Array  # the greatest multiple of dz that may be taken


class _State(NamedTuple):
    z: Array
    # Each part before clipping. It is updated by increments, not recomputed from z, so the
    # rounding error of Mᵀz is not magnified by a small diagonal.
    positions: list[Array]
    step: _Step
    bracket: Bracket  # of the line search, which can take several passes
    caution: Caution
    residual: Array
    best: Array  # the residual at the last real progress
    idle: Array  # steps since then, or -1 before the first pass
    steps: Array
    going: Array


def minimise(
    dual: Dual,
    start: Result,
    goal: Array,
    tol: Array,
    max_iter: Array,
    insist: Array | bool = False,
) -> Result:
    """Steps until the residual reaches ``goal``, progress ends, or ``max_iter`` is reached.

    The first pass moves from zero to the start's z, and counts as no step. A scenario that has
    ended stays exactly as it is while the loop runs on for others. One that is already beyond
    ``max_iter`` is skipped, and its result means nothing. If ``insist``, it takes a step even at
    the goal, since the certificate sees more than the goal does.
    """
    problem, limits, allowed = dual.problem, thresholds(tol.dtype), max_iter - start.iterations
    platform = dual.matrix.layout.platform
    factorises = platform.host and len(start.z) > platform.eliminate

    def advance(at: _State) -> _State:
        scores, opening = dual.scores(at.step.dz), at.idle < 0
        # Most problems end with rough lengths. Where few weights are free, those would zigzag.
        exact = (start.iterations + at.steps >= _ROUGH_STEPS) & (at.residual > tol)
        alpha, will_do, bracket = _length(dual, at, scores, exact)
        stepping = at.going & ~opening & will_do
        searching = at.going & ~opening & ~will_do
        z, positions = at.z + alpha * at.step.dz, dual.moved(at.positions, scores, alpha)
        z = direction.within(z, certificate.penalties_of(problem, len(z)))
        parts, weights = dual.respond(positions)
        x = terms.join(problem.stretches, parts)
        sums = dual.matrix.sums(problem, dual.scales, x, add(weights))
        found = certificate.feasibility(problem, dual.matrix, dual.scales, parts, sums, z)
        caution = choose(stepping, at.caution.after(alpha, at.step.slope < 0), at.caution)

        residual, steps = found.residual, at.steps + stepping.astype(jnp.int32)
        progress = residual < limits.progress * at.best
        best, idle = (
            jnp.where(progress, residual, at.best),
            jnp.where(progress, 0, at.idle + (~searching).astype(jnp.int32)),
        )
        # At a degenerate vertex a step can be spent on reaching a kink, so one that gains nothing
        # is the last only at the level of rounding.
        patience = jnp.where(is_close(residual, tol), limits.patience_when_close, PAUSE)
        patience = jnp.where(residual <= jnp.minimum(tol, limits.settled * limits.eps), 1, patience)
        unfinished = (residual > goal) | (insist & (steps == 0))
        going = at.going & unfinished & (idle < patience) & (steps < allowed)

        def psi() -> _Step:
            hessian = dual.matrix.hessian(weights, [s.signs for s in problem.stretches], sums.gram)
            # With no gradient, a CPU skips the factorisation for a scenario that has ended.
            gradient = jnp.where(going, found.gradient, 0) if factorises else found.gradient
            return _newton_step(dual, hessian, found._replace(gradient=gradient), caution)

        # A CPU skips the last Hessian. An accelerator would wait for the branch in every pass.
        if platform.host:
            step = only_if(going & ~searching, psi, at.step)
        else:
            step = choose(going, psi(), at.step)
        bracket = choose(searching, bracket, Bracket())
        return _State(z, positions, step, bracket, caution, residual, best, idle, steps, going)

    positions = [
        v - (problem.diagonal * v - (problem.gain - stretch.cost)) * dual.inverse
        for stretch, v in zip(problem.stretches, start.parts, strict=True)
    ]
    zero, unknown = jnp.zeros_like(goal), jnp.full_like(goal, jnp.inf)
    first = _State(
        z=jnp.zeros_like(start.z),
        positions=positions,
        step=_Step(start.z, zero, zero, zero + 1),
        bracket=Bracket(*(zero + x for x in Bracket())),
        caution=start.caution,
        residual=unknown,
        best=unknown,
        idle=jnp.int32(-1),
        steps=jnp.int32(0),
        going=allowed >= 0,
    )
    end = while_any(lambda at: at.going, advance, first, goal)
    parts, iterations = dual.respond(end.positions)[0], start.iterations + end.steps
    return Result(parts, end.z, end.step.dz, end.caution, end.residual, iterations)


def is_close(residual: Array, tol: Array) -> Array:
    """Whether it is rounding, if anything, that keeps steps from gaining."""
    return residual <= jnp.maximum(tol, thresholds(tol.dtype).eps ** 0.5)


def _length(
    dual: Dual, at: _State, scores: list[Array], exact: Array
) -> tuple[Array, Array, Bracket]:
    parts, step = dual.respond(at.positions)[0], at.step

    def slope(alpha: Array) -> Array:
        moved = dual.respond(dual.moved(at.positions, scores, alpha))[0]
        change = add(matmul(v - w, s) for s, v, w in zip(scores, parts, moved, strict=True))
        return step.slope + alpha * step.stiffness + change

    longest = jnp.where(at.going, step.longest, 0)
    limits = jnp.where(at.idle < 0, longest, 0), longest  # the first pass goes the whole way
    return line_search.search(slope, step.slope, at.bracket, exact, limits)


def _newton_step(dual: Dual, hessian: Array, found: Feasibility, caution: Caution) -> _Step:
    (problem, matrix, scales, _), z = dual, found.rows.z
    # Where too few weights are free to move a row, a ridge bounds the step. It fades with the
    # residual, so the last step is ψ itself.
    reach = on_rows(matrix, scales.row_size**2 * scales.size / scales.gradient)
    ridge = caution.damping * jnp.minimum(found.residual, 1) * reach
    hessian += jnp.where(
        np.eye(len(z), dtype=bool), jnp.maximum(ridge[None], caution.jitter * hessian), 0
    )
    empty, num_rows = ~matrix.is_factor & (reach == 0), len(problem.row_lower)
    platform, (least, most) = matrix.layout.platform, found.rows.ranges
    dz = finite(direction.bent(hessian, found.gradient, found.rows, empty, num_rows, platform))

    # Many weights leave the free set in an early step, so going beyond it pays, as far as the
    # multipliers have room. Near the end, slopes beyond it are rounding error.
    room = jnp.where(dz != 0, (jnp.where(dz > 0, most, least) - z) / dz, jnp.inf)
    limits = thresholds(z.dtype)
    extends = found.residual > limits.eps**0.5
    beyond = limits.longest_step if matrix.layout.scenarios >= _MANY else 1
    longest = jnp.where(extends, jnp.clip(limits.short_of_edge * jnp.min(room), 1, beyond), 1)
    stiffness = jnp.sum(jnp.where(matrix.is_factor, dz * dz, 0))
    return _Step(dz, jnp.sum(found.gradient * dz), stiffness, longest)
