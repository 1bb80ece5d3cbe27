"""What earns each status: the optimality residual, and proofs that no optimum exists."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from factorqp_jax.solver import curves
from factorqp_jax.solver.problem import Problem, row_scores, row_values
from factorqp_jax.solver.segments import join, usage
from factorqp_jax.solver.xla.direction import Rows
from factorqp_jax.solver.xla.matrix import Matrix, Sums
from factorqp_jax.solver.xla.scales import Scales
from factorqp_jax.support.arrays import add, divide, matmul, only_if
from factorqp_jax.support.loops import while_any
from factorqp_jax.support.thresholds import thresholds


class Feasibility(NamedTuple):
    """How well z = (θ, λ) agrees with the weights that it produces."""

    rows: Rows  # The first q of its values are the exposures y.
    gradient: Array  # The dual's gradient.
    residual: Array


def on_rows(matrix: Matrix, values: Array) -> Array:
    """The rows' values as a vector like z, with zeros for θ. That saves XLA some kernels."""
    return jnp.pad(values, (len(matrix.is_factor) - len(values), 0))


def penalties_of(problem: Problem, size: int) -> Array | None:
    """The rows' penalties as a vector like z, with infinity for θ."""
    if problem.penalties is None:
        return None
    return jnp.pad(problem.penalties, (size - len(problem.penalties), 0), constant_values=jnp.inf)


def feasibility(
    problem: Problem, matrix: Matrix, scales: Scales, parts: Sequence[Array], sums: Sums, z: Array
) -> Feasibility:
    caps = usage(problem.kinks, problem.segments, parts)
    return feasibility_of(problem, matrix, scales, join(problem.segments, parts), caps, sums, z)


def feasibility_of(
    problem: Problem,
    matrix: Matrix,
    scales: Scales,
    x: Array,
    caps: Sequence[Array],
    sums: Sums,
    z: Array,
) -> Feasibility:
    """The relative error in θ = Lᵀy (the paper's θ = φ(θ)), in the rows and in complementarity.

    ``caps`` has what each asset uses of each cap.
    """
    is_factor, m = matrix.is_factor, len(problem.row_lower)
    places = np.eye(len(z), dtype=z.dtype)[len(z) - len(caps) :]
    totals = jnp.pad(sums.totals, (0, len(caps))) - jnp.pad(problem.offset, (0, m))
    gross = jnp.pad(sums.gross, (0, len(caps)))
    for cap, place in zip(caps, places, strict=True):
        totals += jnp.sum(cap) * place
        gross += (jnp.sum(cap) + jnp.sum(jnp.abs(x))) * place
    low, high = on_rows(matrix, problem.row_lower), on_rows(matrix, problem.row_upper)
    rows = Rows(totals, low, high, z, penalties_of(problem, len(z)))
    gradient = jnp.where(is_factor, z - matrix.whiten(totals), rows.gap)

    def norm(vector: Array) -> Array:
        return jnp.sqrt(jnp.sum(jnp.where(is_factor, vector * vector, 0)))

    # Errors in θ are judged by the gross risk, unless a hedged factor makes that meaningless.
    risk = jnp.minimum(
        sums.risk + norm(z) + scales.least_risk,
        thresholds(z.dtype).hedge_cap * (norm(z) + scales.hedged_risk),
    )
    size = jnp.where(is_factor, 0, gross + on_rows(matrix, scales.least_row))
    breach = jnp.max(divide(jnp.abs(gradient), size))
    return Feasibility(rows, gradient, jnp.maximum(norm(gradient) / risk, breach))


def certify(
    problem: Problem,
    matrix: Matrix,
    scales: Scales,
    parts: list[Array],
    z: Array,
    scores: list[Array],
) -> tuple[list[Array], Array, Array]:
    """The parts to return, their exposures, and their optimality residual."""
    parts, near = _snapped(problem, scales, parts)
    slopes = [
        (score - (problem.gain - segment.cost)) + problem.diagonal * v
        for score, segment, v in zip(scores, problem.segments, parts, strict=True)
    ]
    sums = matrix.sums(problem, scales, join(problem.segments, parts), None)
    found = feasibility(problem, matrix, scales, parts, sums, z)
    error = _stationarity(problem, scales, parts, matrix.prices(z), slopes, near)
    return parts, found.rows.values[: len(problem.offset)], jnp.maximum(found.residual, error)


def _snapped(problem: Problem, scales: Scales, parts: list[Array]) -> tuple[list[Array], Array]:
    """Snaps each part to an edge within rounding of it, and also gives that rounding distance.

    A part stays where the move would change its gradient by more than the gradient's rounding, or
    where its loadings or coefficients are so large that even so small a weight matters.
    """
    snap = thresholds(parts[0].dtype).snap
    sizes = functools.reduce(jnp.maximum, map(jnp.abs, parts))
    gentle = jnp.max(problem.diagonal * sizes) + scales.gain + scales.least_gradient
    near = snap * jnp.max(sizes)
    influence = jnp.maximum(
        divide(scales.factor_vol, jnp.sqrt(scales.variance)),
        row_scores(problem.absolute_rows, divide(1, scales.row_size)) / problem.num_linear,
    )
    snapped = []
    for s, v in zip(problem.segments, parts, strict=True):
        edge = jnp.where(v - s.low <= s.high - v, s.low, s.high)
        gap = jnp.abs(v - edge)
        close = (gap <= near) & (problem.diagonal * gap <= snap * gentle)
        close &= influence <= thresholds(v.dtype).snap_influence
        for curve in problem.curves:
            close &= ~curve.repels(edge)
        snapped.append(jnp.where(close, edge, v))
    return snapped, near


def _stationarity(
    problem: Problem,
    scales: Scales,
    parts: Sequence[Array],
    prices: Array,
    slopes: Sequence[Array],
    near: Array,
) -> Array:
    """The largest relative gradient along which a part could still move.

    ``slopes`` are the Lagrangian's without the bounds and curves. A curve's slope may be steep, so
    it is read on both sides of the rounding of a part, which is ``near`` at an edge.
    """
    q = len(problem.offset)
    limits = thresholds(prices.dtype)
    factor = matmul(jnp.abs(prices[:q]), jnp.abs(problem.loadings).T)
    errors, sizes = [], []
    for s, v, slope in zip(problem.segments, parts, slopes, strict=True):
        falling, rising, can_fall, can_rise = slope, slope, v > s.low, v < s.high
        size = jnp.abs(problem.gain - s.cost) + problem.diagonal * jnp.abs(v) + factor
        if problem.curves:
            step = jnp.maximum(
                limits.weight_rounding * limits.eps * jnp.abs(v),
                jnp.where(can_fall & can_rise, 0, near),
            )
            can_fall, can_rise = v - step > s.low, v + step < s.high
            falling = slope + curves.slope(problem.curves, s, v - step)
            rising = slope + curves.slope(problem.curves, s, v + step)
            size += jnp.abs(curves.slope(problem.curves, s, v))
        errors.append(jnp.maximum(jnp.where(can_fall, falling, 0), jnp.where(can_rise, -rising, 0)))
        sizes.append(size)
    floor, held = scales.least_gradient, list(map(jnp.abs, parts))
    weighted = add(v * size for v, size in zip(held, sizes, strict=True))
    average = divide(jnp.sum(weighted), jnp.sum(add(held))) + floor
    if problem.penalties is not None:  # Penalties may be the whole objective.
        average += scales.gain
    duals = jnp.abs(prices[q:])
    priced = row_scores(problem.absolute_rows, duals) + jnp.sum(duals[problem.num_linear :])
    common = jnp.minimum(priced, limits.multiplier_cap * average) + floor
    relative = [error / (size + common) for error, size in zip(errors, sizes, strict=True)]
    return jnp.max(functools.reduce(jnp.maximum, relative))


def proves_infeasible(problem: Problem, scales: Scales, ray: Array) -> tuple[Array, Array]:
    """Farkas's lemma: whether the rows, combined by ``ray``, ask for what the bounds forbid.

    It also returns the ray without the entries that it left out.
    """
    slack = thresholds(ray.dtype).ray
    segments = problem.segments
    linear = problem.num_linear
    limit = problem.hard(jnp.where(ray > 0, problem.row_upper, problem.row_lower), jnp.inf)
    weight = jnp.abs(ray) * scales.row_size
    keep = jnp.isfinite(limit) & (weight > slack * jnp.max(weight))
    ray, limit = jnp.where(keep, ray, 0), jnp.where(keep, limit, 0)
    combined = row_scores(problem.rows, ray)
    gross = row_scores(problem.absolute_rows, jnp.abs(ray)) + jnp.sum(jnp.abs(ray[linear:]))
    corners, endless = [], []
    for s in segments:
        score = s.scores(combined, ray[linear:])
        wanted = jnp.where(score > 0, s.low, s.high)
        corners.append(jnp.where(jnp.isfinite(wanted), wanted, jnp.clip(0, s.low, s.high)))
        endless.append(jnp.isinf(wanted) & (jnp.abs(score) > slack * gross))
    caps = usage(problem.kinks, segments, corners)
    least = add(
        [
            combined * join(segments, corners),
            *(ray[linear + c] * cap for c, cap in enumerate(caps)),
        ]
    )
    margin = thresholds(ray.dtype).infeasible_margin * slack
    least -= margin * gross * add(map(jnp.abs, corners))
    least = jnp.sum(jnp.where(functools.reduce(jnp.logical_or, endless), -jnp.inf, least))
    most = jnp.sum(ray * limit + margin * jnp.abs(ray * limit))
    return least > most + margin * jnp.max(weight, where=keep, initial=0) * scales.size, ray


def infeasibility(
    proves: Callable[[Array], tuple[Array, Array]], ray: Array, other: Array, wanted: Array
) -> Array:
    """A Farkas ray made from ``ray`` or ``other``, with needless rows dropped; or zeros."""
    if len(ray) == 1:  # `checks.check` has settled this case
        return jnp.zeros_like(ray)

    State = tuple[Array, Array, Array, Array]

    def without(state: State) -> State:
        """The first two passes try the whole rays, and each later one leaves out a row."""
        ray, row, proven, going = state
        left_out = jnp.arange(len(ray), dtype=row.dtype) == row
        holds, shorter = proves(jnp.where(left_out, 0, ray))
        proven |= holds & going
        ray = jnp.where(holds & going, shorter, jnp.where(proven, ray, other))
        return ray, row + 1, proven, going & (proven | (row < -1)) & (row + 1 < len(ray))

    start = ray, jnp.int32(-2), jnp.bool_(False), wanted
    ray, _, holds, _ = while_any(lambda state: state[-1], without, start, ray)
    return jnp.where(holds, ray, 0)


def unboundedness(
    problem: Problem,
    matrix: Matrix,
    scales: Scales,
    parts: Sequence[Array],
    before: Sequence[Array],
    wanted: Array,
) -> Array:
    """Whether the move from ``before`` proves that there is no optimum."""
    if len(problem.gain) < len(problem.specific_var) and not problem.curves:
        return jnp.bool_(False)  # Risk and costs alone are bounded below.
    return only_if(
        wanted, lambda: _proves_unbounded(problem, matrix, scales, parts, before), jnp.bool_(False)
    )


def _proves_unbounded(
    problem: Problem,
    matrix: Matrix,
    scales: Scales,
    parts: Sequence[Array],
    before: Sequence[Array],
) -> Array:
    """Whether going on from ``before`` through ``parts`` is allowed, riskless and profitable."""
    limits = thresholds(problem.gain.dtype)
    steps = []
    profits = []
    slack = limits.unbounded_margin * limits.ray
    for s, v, start in zip(problem.segments, parts, before, strict=True):
        charge = add(curve.far_slope(v) for curve in problem.curves)
        endless = jnp.isinf(jnp.where(v > start, s.high, s.low)) & (problem.diagonal == 0)
        steps.append(jnp.where(endless & (charge < jnp.inf), v - start, 0))
        earned = (problem.gain - s.cost) * steps[-1] - charge * jnp.abs(steps[-1])
        profits.append(jnp.where(steps[-1] != 0, earned, 0))
    ray = add(steps)
    lengths = [jnp.sum(jnp.abs(ray))] * (len(problem.row_lower) - problem.num_linear)
    margin = limits.unbounded_margin * slack * jnp.sum(add(map(jnp.abs, profits)))
    return jnp.sum(add(profits)) - fine_for(problem, matrix, scales, ray, lengths) > margin


def fine_for(
    problem: Problem, matrix: Matrix, scales: Scales, ray: Array, lengths: Sequence[Array]
) -> Array:
    """What the rows charge for each unit of a ray, which uses these ``lengths`` of the caps.

    It is infinite if the ray has factor risk, or passes a hard limit.
    """
    limits, q = thresholds(ray.dtype), len(problem.offset)
    slack, size = limits.unbounded_margin * limits.ray, jnp.abs(ray)
    moved = jnp.concatenate([matrix.totals(ray), *(length[None] for length in lengths)])
    riskless = jnp.linalg.norm(matrix.whiten(moved)[:q]) <= slack * jnp.sum(
        size * scales.factor_vol
    )
    change = moved[q:]
    noise = jnp.pad(slack * row_values(problem.absolute_rows, size), (0, len(lengths)))
    limited = jnp.isfinite(jnp.where(change > 0, problem.row_upper, problem.row_lower))
    prices = jnp.inf if problem.penalties is None else problem.penalties
    fines = jnp.where(limited & (jnp.abs(change) > noise), prices * jnp.abs(change), 0)
    return jnp.where(riskless, jnp.sum(fines), jnp.inf)
