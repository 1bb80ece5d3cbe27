"""What earns each status: the optimality residual, and proofs that no optimum exists."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from factorqp_jax.solver import terms
from factorqp_jax.solver.problem import Problem, precision, row_scores, row_values
from factorqp_jax.solver.xla.checks import Scales
from factorqp_jax.solver.xla.matrix import Matrix
from factorqp_jax.support.arrays import add, divide

# Terms that vanish at the optimum are measured as if this share of the portfolio were behind them.
_LEAST_SHARE = 1e-3
# Multipliers may raise the scale of a gradient to this multiple of the portfolio's average.
_MULTIPLIER_CAP = 30


class Feasibility(NamedTuple):
    """How well z = (θ, λ) agrees with the weights that it produces."""

    exposures: Array  # y
    side: Array  # (m,): +1 for a row held at or pushed over its upper bound, -1 lower, else 0
    gradient: Array  # of the dual, on those sides
    residual: Array


def totals(
    problem: Problem, matrix: Matrix, parts: Sequence[Array], counted: Array | None = None
) -> tuple[Array, Array]:
    """The weights, and Bᵀx with the values of all the rows, from the ``counted`` assets."""
    stretches = problem.stretches
    x, caps = terms.join(stretches, parts), terms.usage(problem.kinks, stretches, parts)
    if counted is not None:
        x, *caps = (jnp.where(counted, v, 0) for v in (x, *caps))
    return x, jnp.concatenate([matrix.totals(x), *(jnp.sum(cap)[None] for cap in caps)])


def least_gradient(scales: Scales) -> Array:
    return _LEAST_SHARE * scales.size * scales.least_var


def _absolute(problem: Problem) -> tuple[Array, ...]:
    return tuple(map(jnp.abs, problem.rows))


def feasibility(
    problem: Problem, matrix: Matrix, scales: Scales, parts: Sequence[Array], z: Array
) -> Feasibility:
    """The relative error in θ = Lᵀy (the paper's θ = φ(θ)), in the rows and in complementarity."""
    q, (x, values) = matrix.q, totals(problem, matrix, parts)
    theta, duals, exposures, rows = z[:q], z[q:], values[:q] - problem.offset, values[q:]
    above, below = rows > problem.row_upper, rows < problem.row_lower
    side = jnp.where(duals != 0, jnp.sign(duals), above.astype(x.dtype) - below.astype(x.dtype))
    gap = (
        jnp.where(side > 0, problem.row_upper, jnp.where(side < 0, problem.row_lower, rows)) - rows
    )
    mismatch = theta - matrix.whiten(exposures)

    size, least = jnp.abs(x), _LEAST_SHARE * scales.size
    risk = jnp.sum(size * scales.factor_vol) + jnp.linalg.norm(theta)
    risk += least * jnp.sqrt(scales.least_var)
    gross = jnp.concatenate(
        [row_values(_absolute(problem), size), rows[problem.num_linear :] + jnp.sum(size)]
    )
    residual = jnp.max(divide(jnp.abs(gap), gross + least * scales.row_size))
    residual = jnp.maximum(jnp.linalg.norm(mismatch) / risk, residual)
    return Feasibility(exposures, side, jnp.concatenate([mismatch, gap]), residual)


def stationarity(
    problem: Problem,
    scales: Scales,
    parts: Sequence[Array],
    z: Array,
    slopes: Sequence[Array],
    near: Array,
) -> Array:
    """The largest relative gradient along which a part could still move.

    ``slopes`` are the Lagrangian's without the bounds and curves. A curve's slope may be steep, so
    it is read on both sides of the rounding of a part, which is ``near`` at an edge.
    """
    q, eps, curves = len(problem.offset), precision(z.dtype).eps, problem.curves
    factor = scales.factor_vol * jnp.linalg.norm(z[:q])
    errors, sizes = [], []
    for s, v, slope in zip(problem.stretches, parts, slopes, strict=True):
        falling, rising, can_fall, can_rise = slope, slope, v > s.low, v < s.high
        size = jnp.abs(problem.gain - s.cost) + problem.diagonal * jnp.abs(v) + factor
        if curves:
            step = jnp.maximum(4 * eps * jnp.abs(v), jnp.where(can_fall & can_rise, 0, near))
            can_fall, can_rise = v - step > s.low, v + step < s.high
            falling = slope + terms.slope(curves, s, v - step)
            rising = slope + terms.slope(curves, s, v + step)
            size += jnp.abs(terms.slope(curves, s, v))
        errors.append(jnp.maximum(jnp.where(can_fall, falling, 0), jnp.where(can_rise, -rising, 0)))
        sizes.append(size)
    floor, held = least_gradient(scales), list(map(jnp.abs, parts))
    weighted = add(v * size for v, size in zip(held, sizes, strict=True))
    average = divide(jnp.sum(weighted), jnp.sum(add(held))) + floor
    duals = jnp.abs(z[q:])
    priced = row_scores(_absolute(problem), duals) + jnp.sum(duals[problem.num_linear :])
    common = jnp.minimum(priced, _MULTIPLIER_CAP * average) + floor
    relative = [error / (size + common) for error, size in zip(errors, sizes, strict=True)]
    return jnp.max(jnp.stack([jnp.max(error) for error in relative]))


def proves_infeasible(problem: Problem, scales: Scales, ray: Array) -> tuple[Array, Array]:
    """Farkas's lemma: whether the rows, combined by ``ray``, ask for what the bounds forbid.

    It also returns the ray without the entries that it left out.
    """
    slack, stretches, linear = precision(ray.dtype).ray, problem.stretches, problem.num_linear
    limit = jnp.where(ray > 0, problem.row_upper, problem.row_lower)
    weight = jnp.abs(ray) * scales.row_size
    keep = jnp.isfinite(limit) & (weight > slack * jnp.max(weight))
    ray, limit = jnp.where(keep, ray, 0), jnp.where(keep, limit, 0)
    combined = row_scores(problem.rows, ray)
    gross = row_scores(_absolute(problem), jnp.abs(ray)) + jnp.sum(jnp.abs(ray[linear:]))
    corners, endless = [], jnp.bool_(False)
    for s in stretches:
        score = s.scores(combined, ray[linear:])
        wanted = jnp.where(score > 0, s.low, s.high)
        corners.append(jnp.where(jnp.isfinite(wanted), wanted, jnp.clip(0, s.low, s.high)))
        endless |= jnp.any(jnp.isinf(wanted) & (jnp.abs(score) > slack * gross))
    caps = terms.usage(problem.kinks, stretches, corners)
    least = add(
        [
            combined * terms.join(stretches, corners),
            *(ray[linear + c] * cap for c, cap in enumerate(caps)),
        ]
    )
    noise = jnp.sum(gross * add(map(jnp.abs, corners))) + jnp.sum(jnp.abs(ray * limit))
    noise += jnp.max(gross) * scales.size
    return ~endless & (jnp.sum(least) - jnp.sum(ray * limit) > 4 * slack * noise), ray


def sparse_proof(problem: Problem, scales: Scales, ray: Array) -> Array:
    """A proof of infeasibility without the rows that it can do without."""

    def without(j: Array, ray: Array) -> Array:
        holds, shorter = proves_infeasible(problem, scales, ray.at[j].set(0))
        return jnp.where(holds, shorter, ray)

    return lax.fori_loop(0, len(ray), without, ray)


def proves_unbounded(
    problem: Problem,
    matrix: Matrix,
    scales: Scales,
    parts: Sequence[Array],
    before: Sequence[Array],
) -> Array:
    """Whether going on from ``before`` through ``parts`` is allowed, riskless and profitable."""
    slack, steps, profits = 10 * precision(problem.gain.dtype).ray, [], []
    for s, v, start in zip(problem.stretches, parts, before, strict=True):
        charge = add(curve.far_slope(v) for curve in problem.curves)
        endless = jnp.isinf(jnp.where(v > start, s.high, s.low)) & (problem.diagonal == 0)
        steps.append(jnp.where(endless & (charge < jnp.inf), v - start, 0))
        earned = (problem.gain - s.cost) * steps[-1] - charge * jnp.abs(steps[-1])
        profits.append(jnp.where(steps[-1] != 0, earned, 0))
    ray, linear = add(steps), problem.num_linear
    moved, size = matrix.whiten(matrix.totals(ray)), jnp.abs(ray)
    risk, rows = moved[: matrix.q], moved[matrix.q :]
    riskless = jnp.linalg.norm(risk) <= slack * jnp.sum(size * scales.factor_vol)
    open_ended = jnp.isinf(
        jnp.where(rows > 0, problem.row_upper[:linear], problem.row_lower[:linear])
    )
    allowed = jnp.all(open_ended | (jnp.abs(rows) <= slack * row_values(_absolute(problem), size)))
    allowed &= jnp.all(jnp.isinf(problem.row_upper[linear:]))
    return (
        riskless
        & allowed
        & (jnp.sum(add(profits)) > 10 * slack * jnp.sum(add(map(jnp.abs, profits))))
    )
