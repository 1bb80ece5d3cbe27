"""Implicit differentiation at the solution.

Hold fixed which parts of the weights are free and which rows are active. The solution then solves
G(point, problem) = 0, where G is the gradient of the Lagrangian

    ½ γ yᵀVy + ½ Σ diagonal·x² - gainᵀx + terms + pricesᵀ(Bᵀx - offset - y) + λᵀ(rows - bound)

so its tangent solves K dpoint = -∂G/∂problem · dproblem with the symmetric K = ∂G/∂point.
V enters G as it is, never factorised or inverted, so singular V needs no special care.
"""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from factorqp_jax.model import cov_times
from factorqp_jax.options import Backend
from factorqp_jax.solver import curves, dispatch
from factorqp_jax.solver.problem import Outcome, Point, Problem, System, row_scores, row_values
from factorqp_jax.solver.segments import split, usage
from factorqp_jax.status import Cause
from factorqp_jax.support.arrays import add, divide, finite, matmul, varying_like
from factorqp_jax.support.implicit import Change, attach


class _Unknowns(NamedTuple):
    """A `Point` with the weights in their parts."""

    parts: list[Array]
    exposures: Array
    prices: Array
    duals: Array


def differentiable(backend: Backend, problem: Problem, outcome: Outcome) -> Point:
    """The outcome's point, as a function of the problem. It is constant unless solved."""
    x, *rest = outcome.point
    parts = list(outcome.parts) or (split(problem.segments, x) if problem.kinks else [x])
    rule = functools.partial(_tangent, backend)
    solved = outcome.cause == Cause.NONE
    x, unknowns = attach(rule, (problem, solved), (x, _Unknowns(parts, *rest)))
    return Point(x, *unknowns[1:])


def _linear_part(problem: Problem, at: _Unknowns, x: Array, caps: list[Array]) -> _Unknowns:
    """G without constants and terms, given the weights and each asset's use of the caps."""
    common = matmul(problem.loadings, at.prices) + row_scores(problem.rows, at.duals)
    return _Unknowns(
        [
            problem.diagonal * v + segment.scores(common, at.duals[problem.num_linear :])
            for segment, v in zip(problem.segments, at.parts, strict=True)
        ],
        problem.aversion * cov_times(problem.factor_cov, at.exposures) - at.prices,
        matmul(x, problem.loadings) - at.exposures,
        jnp.concatenate([row_values(problem.rows, x), *(jnp.sum(c)[None] for c in caps)]),
    )


def _conditions(problem: Problem, at: _Unknowns) -> tuple[_Unknowns, Array]:
    """G, and the weights."""
    segments = problem.segments
    x = add([*at.parts, *(-segment.low for segment in segments[1:])])
    g = _linear_part(problem, at, x, usage(problem.kinks, segments, at.parts))
    slopes = [
        part - problem.gain + segment.cost + curves.slope(problem.curves, segment, v)
        for part, segment, v in zip(g.parts, segments, at.parts, strict=True)
    ]
    bound = jnp.where(at.duals > 0, problem.row_upper, problem.row_lower)
    return _Unknowns(slopes, g.exposures, g.prices - problem.offset, g.duals - bound), x


def cleaned(problem: Problem) -> Problem:
    """The problem without the NaNs of failed scenarios, which would reach the shared inputs."""
    return jax.tree.map(finite, problem)._replace(lower=problem.lower, upper=problem.upper)


def active_rows(problem: Problem, duals: Array, solved: Array) -> tuple[Array, Array]:
    """Which rows stay at their bound, and which are passed, so that λ follows their penalty."""
    active = solved & ((problem.row_lower == problem.row_upper) | (duals != 0))
    if problem.penalties is None:
        return active, jnp.zeros_like(active)
    paid = solved & (jnp.abs(duals) >= problem.penalties)
    return active & ~paid, paid


def _tangent(backend: Backend, inputs: Any, result: Any, change: Change) -> Any:
    given, solved = varying_like(inputs, result)
    problem = cleaned(given)
    at = jax.tree.map(lambda a: jnp.where(solved, a, 0), result[1])
    segments = problem.segments
    pairs = list(zip(segments, at.parts, strict=True))
    active, paid = active_rows(given, at.duals, solved)
    moves = _Unknowns(
        [solved & (v > s.low) & (v < s.high) for s, v in pairs], solved, solved, active
    )

    def masked(unknowns: _Unknowns) -> _Unknowns:
        return jax.tree.map(lambda keep, a: jnp.where(keep, a, 0), moves, unknowns)

    moving = change.tangents[0]
    edges_move = bool(jax.tree.leaves((moving.lower, moving.upper, [k.at for k in moving.kinks])))

    def conditions(inputs: Any) -> tuple[_Unknowns, tuple[list[Array], Array, Array]]:
        """G, the parts, the weights and λ. Parts that are at an end of their segment follow it."""
        new = cleaned(inputs[0])
        parts = at.parts
        duals = at.duals
        if new.penalties is not None:
            duals = jnp.where(paid, jnp.copysign(1, duals) * new.penalties, duals)
        if edges_move:
            slopes, parts = _conditions(problem, at)[0].parts, []
            for s, v, slope, free in zip(new.segments, at.parts, slopes, moves.parts, strict=True):
                at_low = jnp.where(s.low == s.high, slope >= 0, v <= s.low)
                parts.append(jnp.where(free | ~solved, v, jnp.where(at_low, s.low, s.high)))
        g, x = _conditions(new, at._replace(parts=parts, duals=duals))
        return masked(g), (parts, jnp.where(solved, x, 0), duals)

    rhs, (pinned, pinned_x, pinned_duals) = change.push(conditions)
    curvatures = [finite(curves.curvature(problem.curves, s, v)) for s, v in pairs]
    leaves, tree = jax.tree.flatten(rhs)
    cuts = list(itertools.pairwise(np.cumsum([0, *map(len, leaves)])))

    def pack(unknowns: _Unknowns) -> Array:
        return jnp.concatenate(jax.tree.leaves(unknowns))

    def unpack(packed: Array) -> _Unknowns:
        return masked(jax.tree.unflatten(tree, [packed[a:b] for a, b in cuts]))

    def times(packed: Array) -> Array:
        d = unpack(packed)
        signs = zip(*(segment.signs for segment in segments), strict=True)
        caps = [add(s * v for s, v in zip(row, d.parts, strict=True)) for row in signs]
        g = _linear_part(problem, d, add(d.parts), caps)
        if problem.curves:
            g.parts[:] = (a + h * v for a, h, v in zip(g.parts, curvatures, d.parts, strict=True))
        return pack(masked(g))

    def solve(_: Any, packed: Array) -> Array:
        return pack(_solve(backend, given, curvatures, moves, unpack(packed)))

    # One array, because JAX cannot transpose a solve whose right-hand side is partly constant.
    dot = unpack(lax.custom_linear_solve(times, -pack(rhs), solve, symmetric=True))
    if given.penalties is not None:
        dot = dot._replace(duals=dot.duals + pinned_duals)
    if not edges_move:
        return add(dot.parts), dot
    parts = [a + b for a, b in zip(dot.parts, pinned, strict=True)]
    return add(dot.parts) + pinned_x, dot._replace(parts=parts)


def _solve(
    backend: Backend, problem: Problem, curvatures: list[Array], moves: _Unknowns, rhs: _Unknowns
) -> _Unknowns:
    """K⁻¹ rhs, by an engine, which sees one unknown for each asset and the caps as plain rows."""
    segments, caps = problem.segments, range(len(problem.segments[0].signs))
    # Free parts share a move of their weight in inverse proportion to their curvature.
    # Only a barrier frees several.
    shares = [free.astype(problem.gain.dtype) for free in moves.parts]
    if problem.num_parts:
        inverses = [
            divide(s, problem.diagonal + h) for s, h in zip(shares, curvatures, strict=True)
        ]
        shares = [
            divide(w, add(inverses)) + s * (add(inverses) == 0)
            for w, s in zip(inverses, shares, strict=True)
        ]

    def mean(values: Any) -> Array:
        return add(share * value for share, value in zip(shares, values, strict=True))

    signs = [mean(segment.signs[c] for segment in segments) for c in caps]
    force = mean(rhs.parts)
    ridge = problem.ridge
    duals = rhs.duals
    softness = None
    if problem.curves:
        extra = mean(s * h for s, h in zip(shares, curvatures, strict=True))
        extra -= problem.diagonal * (add(shares) - mean(shares))
        ridge = extra if ridge is None else ridge + extra
    if problem.num_parts and signs:
        spread = [jnp.stack([s.signs[c] - signs[c] for c in caps]) for s in segments]
        softness = add(matmul(a * w[None], a.T) for a, w in zip(spread, inverses, strict=True))
        shift = add(matmul(a, w * r) for a, w, r in zip(spread, inverses, rhs.parts, strict=True))
        duals = duals.at[problem.num_linear :].add(-shift)

    rows = (*problem.rows, *(sign[None] for sign in signs))
    plain = problem._replace(ridge=ridge, rows=rows, kinks=(), curves=(), penalties=None)
    free = functools.reduce(jnp.logical_or, moves.parts)
    wanted = Point(force, rhs.exposures, rhs.prices, duals)
    system = System(moves.prices, free, moves.duals, softness, wanted)
    x, *rest = dispatch.solve_tangent(plain, system, backend)
    parts = [share * x for share in shares]
    for j in range(problem.num_parts):
        own = rhs.parts[j] - force
        if signs:
            own -= matmul(rest[-1][problem.num_linear :], spread[j])
        parts[j] += inverses[j] * own
    return _Unknowns(parts, *rest)
