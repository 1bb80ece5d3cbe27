"""The paper's ψ iteration, safeguarded and generalised. ``kernel/src/solve/newton.h`` is its twin.

ψ is the full Newton step on a convex function of z = (θ, λ), where θ prices the factor exposures
and λ the linear rows. That function is the negative of the Lagrangian dual, and this package calls
it "the dual". ``interface.py`` says what the steps ask of it, and docs/method.md has the proof.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from factorqp_jax.solver.problem import Control
from factorqp_jax.solver.xla import direction, line_search
from factorqp_jax.solver.xla.certificate import Feasibility
from factorqp_jax.solver.xla.interface import Dual, Iterate, Regularisation
from factorqp_jax.solver.xla.line_search import Lengths
from factorqp_jax.support.arrays import choose, finite, only_if
from factorqp_jax.support.loops import while_any
from factorqp_jax.support.thresholds import thresholds

_ROUGH_STEPS = 14  # After so many steps, the line search is exact.
PAUSE = 8  # After so many steps without progress, the caller looks for a proof of infeasibility.


class _Step(NamedTuple):
    dz: Array
    slope: Array  # The dual's slope along dz.
    stiffness: Array  # the dual's curvature along dz, without the assets' part
    longest: Array  # the greatest multiple of dz that may be taken
    cut: Array  # whether dz ends at the first multiplier's edge, for want of a better step


class _Loop(NamedTuple):
    z: Array
    state: Any  # The dual's own state, from which it reads the weights.
    step: _Step
    lengths: Lengths  # The line search's bracket. One search can take several passes of the loop.
    regularisation: Regularisation
    residual: Array
    best: Array  # The residual after the last step that made progress.
    idle: Array  # The steps taken since that one, or -1 before the first pass.
    steps: Array
    going: Array


def minimise(
    dual: Dual, start: Iterate, goal: Array, control: Control, insist: Array | bool = False
) -> Iterate:
    """Steps until the residual reaches ``goal``, progress ends, or the steps run out.

    The first pass moves from zero to the start's z, and counts as no step. A scenario that has
    ended stays exactly as it is while the loop runs on for others. One that is already beyond
    ``control.max_iter`` is skipped, and its result means nothing. If ``insist``, a step is taken
    even at the goal, since the certificate sees more than the goal does.
    """
    tol, platform = control.tol, dual.shape.platform
    limits = thresholds(tol.dtype)
    allowed = control.max_iter - start.iterations

    def advance(at: _Loop) -> _Loop:
        # Move along the last step. An inexact line search suits most problems, but it zigzags where
        # few weights are free, so a long solve turns to an exact one.
        scores = dual.scores(at.step.dz)
        exact = (start.iterations + at.steps >= _ROUGH_STEPS) & (at.residual > tol)
        alpha, will_do, lengths = _length(dual, at, scores, exact)
        stepped = at.going & (at.idle >= 0) & will_do
        searching = at.going & (at.idle >= 0) & ~will_do
        z = direction.within(at.z + alpha * at.step.dz, dual.shape.penalties)
        state = dual.moved(at.state, scores, alpha)
        adapted = at.regularisation.after((alpha >= 1) & ~at.step.cut, at.step.slope < 0)
        regularisation = choose(stepped, adapted, at.regularisation)

        # Decide whether to go on.
        found, hessian = dual.evaluate(state, z)
        residual = found.residual
        steps = at.steps + stepped.astype(jnp.int32)
        progress = residual < limits.progress * at.best
        best = jnp.where(progress, residual, at.best)
        idle = jnp.where(progress, 0, at.idle + (~searching).astype(jnp.int32))
        unfinished = (residual > goal) | (insist & (steps == 0))
        going = at.going & unfinished & (idle < _patience(residual, tol)) & (steps < allowed)

        # Find the next step. A CPU skips the last Hessian, but an accelerator would wait for that
        # branch in every pass.
        def psi() -> _Step:
            return _newton_step(dual, hessian(), found, regularisation, control.longest_step)

        if platform.host:
            step = only_if(going & ~searching, psi, at.step)
        else:
            step = choose(going, psi(), at.step)
        lengths = choose(searching, lengths, Lengths())
        return _Loop(z, state, step, lengths, regularisation, residual, best, idle, steps, going)

    zero, unknown = jnp.zeros_like(goal), jnp.full_like(goal, jnp.inf)
    first = _Loop(
        z=jnp.zeros_like(start.z),
        state=dual.begin(start),
        step=_Step(start.z, zero, zero, zero + 1, zero > 0),
        lengths=Lengths(*(zero + x for x in Lengths())),
        regularisation=start.regularisation,
        residual=unknown,
        best=unknown,
        idle=jnp.int32(-1),
        steps=jnp.int32(0),
        going=allowed >= 0,
    )
    end = while_any(lambda at: at.going, advance, first, goal)
    iterations = start.iterations + end.steps
    parts = dual.parts(end.state)
    return Iterate(parts, end.z, end.step.dz, end.regularisation, end.residual, iterations)


def is_close(residual: Array, tol: Array) -> Array:
    """Whether the residual is so small that only rounding error can stop it from falling."""
    return residual <= jnp.maximum(tol, thresholds(tol.dtype).eps ** 0.5)


def _patience(residual: Array, tol: Array) -> Array:
    """How many steps in a row may make no progress.

    At a degenerate vertex a step can be spent on reaching a kink. So a single step that gains
    nothing ends the loop only at the level of rounding.
    """
    limits = thresholds(tol.dtype)
    patience = jnp.where(is_close(residual, tol), limits.patience_when_close, PAUSE)
    return jnp.where(residual <= jnp.minimum(tol, limits.settled * limits.eps), 1, patience)


def _length(dual: Dual, at: _Loop, scores: Any, exact: Array) -> tuple[Array, Array, Lengths]:
    step = at.step

    def slopes(alphas: Array) -> Array:
        return step.slope + alphas * step.stiffness + dual.slopes(at.state, scores, alphas)

    longest = jnp.where(at.going, step.longest, 0)
    shortest = jnp.where(at.idle < 0, longest, 0)  # the first pass goes the whole way
    return line_search.search(slopes, step.slope, at.lengths, exact, (shortest, longest))


def _newton_step(
    dual: Dual, hessian: Array, found: Feasibility, added: Regularisation, longest: Array | None
) -> _Step:
    z, shape = found.rows.z, dual.shape
    limits = thresholds(z.dtype)
    # Where too few weights are free to move a row, a ridge bounds the step. It fades with the
    # residual, so the last step is ψ itself.
    typical = dual.typical_curvature()
    ridge = added.damping * jnp.minimum(found.residual, 1) * typical
    diagonal = np.eye(len(z), dtype=bool)
    hessian += jnp.where(diagonal, jnp.maximum(ridge[None], added.jitter * hessian), 0)
    empty = ~shape.is_factor & (typical == 0)
    dz, cut = direction.bent(
        hessian, found.gradient, found.rows, empty, shape.num_rows, shape.platform
    )
    dz = finite(dz)

    # Many weights leave the free set in an early step, so a step longer than Newton's pays, as far
    # as the multipliers have room. Near the optimum, the slopes out there are only rounding error.
    least, most = found.rows.ranges
    room = jnp.min(jnp.where(dz != 0, (jnp.where(dz > 0, most, least) - z) / dz, jnp.inf))
    room = jnp.clip(
        limits.short_of_edge * room, 1, limits.longest_step if longest is None else longest
    )
    stiffness = jnp.sum(jnp.where(shape.is_factor, dz * dz, 0))
    extends = found.residual > limits.eps**0.5
    return _Step(dz, jnp.sum(found.gradient * dz), stiffness, jnp.where(extends, room, 1), cut)
