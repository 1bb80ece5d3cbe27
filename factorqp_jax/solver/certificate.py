"""What earns each status: the optimality residual, and proofs that no optimum exists."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from factorqp_jax.arrays import divide, finite, matmul
from factorqp_jax.solver.matrix import Matrix, row_scores, row_values
from factorqp_jax.solver.problem import Problem, precision
from factorqp_jax.status import Cause

# Terms that vanish at the optimum are measured as if this share of the portfolio were behind them.
_GHOST = 1e-3
# Multipliers may raise the scale of a gradient to this multiple of the portfolio's average.
_MULTIPLIER_CAP = 30


class Scales(NamedTuple):
    """Natural sizes of the problem. They make every threshold free of units."""

    factor_vol: Array  # (n,): |B| √diag(γV), a bound on each variable's factor volatility
    row_size: Array  # (m,): each row's largest coefficient
    size: Array  # a typical Σ|v|
    least_var: Array  # the least positive variance of a variable
    gain: Array  # a typical |gain|
    gradient: Array  # a generous gradient of the objective


def measure(problem: Problem) -> Scales:
    cov = problem.factor_cov
    vols = jnp.sqrt(problem.aversion * (cov if cov.ndim == 1 else jnp.diagonal(cov)))
    factor_vol = matmul(jnp.abs(problem.loadings), vols)
    variance = factor_vol**2 + problem.diagonal
    row_size = jnp.concatenate([jnp.max(jnp.abs(block), axis=1) for block in problem.rows])
    gain, mean_var = jnp.mean(jnp.abs(problem.gain)), jnp.mean(variance)

    # The size that the constraints force, else the size that they or the objective suggest.
    forced = jnp.maximum(
        jnp.max(divide(jnp.abs(jnp.clip(0, problem.row_lower, problem.row_upper)), row_size)),
        jnp.sum(jnp.abs(jnp.clip(0, problem.lower, problem.upper))),
    )
    allowed = jnp.max(jnp.maximum(jnp.abs(finite(problem.lower)), jnp.abs(finite(problem.upper))))
    wanted = divide(gain, mean_var)
    size = jnp.where((wanted > 0) & ((wanted < allowed) | (allowed == 0)), wanted, allowed)
    size = jnp.where(forced > 0, forced, jnp.where(size > 0, size, 1))

    gradient = gain + mean_var * size
    gradient = jnp.where(gradient > 0, gradient, 1)
    least_var = jnp.min(variance, where=variance > 0, initial=gradient / size)
    return Scales(factor_vol, row_size, size, least_var, gain, gradient)


def screen(
    problem: Problem, scales: Scales, valid_cov: Array, tol: Array
) -> tuple[Array, Array, Array]:
    """The Cause, detail and row of bad data, or of a row that the bounds alone rule out."""
    lower, upper, d = problem.lower, problem.upper, problem.specific_var

    def extreme(low: Array, high: Array) -> tuple[Array, Array]:
        """C v at the corner with ``low`` for positive coefficients, and the size of its terms."""
        total, size = [], []
        for c in problem.rows:
            terms = jnp.where(c == 0, 0, c * jnp.where(c > 0, low[None, :], high[None, :]))
            total.append(jnp.sum(terms, axis=1))
            size.append(jnp.sum(jnp.abs(terms), axis=1))
        return jnp.concatenate(total), jnp.concatenate(size)

    def empty(low: Array, high: Array) -> Array:
        return (low > high) | (low == jnp.inf) | (high == -jnp.inf)

    (least, least_size), (most, most_size) = extreme(lower, upper), extreme(upper, lower)
    excess, shortfall = least - problem.row_upper, problem.row_lower - most
    slack = jnp.maximum(tol, precision(d.dtype).tol)
    too_high, too_low = excess > slack * least_size, shortfall > slack * most_size
    crossed, crossed_row = empty(lower, upper), empty(problem.row_lower, problem.row_upper)
    has_nan = jnp.any(jnp.isnan(lower) | jnp.isnan(upper)) | jnp.any(
        jnp.isnan(problem.row_lower) | jnp.isnan(problem.row_upper)
    )
    for block in problem.rows:
        has_nan |= ~jnp.all(jnp.isfinite(block))
    checks = {
        Cause.BAD_FACTOR_COV: ~valid_cov,
        Cause.BAD_LOADINGS: ~jnp.all(jnp.isfinite(scales.factor_vol)),
        Cause.BAD_SPECIFIC_VAR: ~jnp.all((d >= 0) & (d < jnp.inf)),
        Cause.BAD_RETURNS: ~jnp.isfinite(scales.gain),
        Cause.BAD_CONSTRAINTS: has_nan,
        Cause.CROSSED_BOUNDS: jnp.any(crossed),
        Cause.CROSSED_ROW: jnp.any(crossed_row),
        Cause.ROW_TOO_HIGH: jnp.any(too_high),
        Cause.ROW_TOO_LOW: jnp.any(too_low),
    }
    cause = first_cause(checks)
    guilty = jnp.where(
        cause == Cause.CROSSED_ROW, crossed_row, jnp.where(jnp.any(too_high), too_high, too_low)
    )
    row = jnp.argmax(guilty).astype(jnp.int32)
    asset = jnp.min(jnp.where(crossed, jnp.arange(len(d), dtype=d.dtype), jnp.inf))
    detail = jnp.where(cause == Cause.CROSSED_BOUNDS, asset, jnp.maximum(excess, shortfall)[row])
    return cause, jnp.where(cause == Cause.NONE, 0, detail), row


def first_cause(checks: dict[Cause, Array], otherwise: Array | int = Cause.NONE) -> Array:
    cause = jnp.asarray(otherwise, jnp.int32)
    for code, found in reversed(checks.items()):
        cause = jnp.where(found, jnp.int32(code), cause)
    return cause


class Balance(NamedTuple):
    """How well z = (θ, λ) agrees with the v that it produces."""

    totals: Array  # (y, C v)
    side: Array  # (m,): +1 for a row held at or pushed over its upper bound, -1 lower, else 0
    gradient: Array  # of the dual, on those sides
    residual: Array


def balance(problem: Problem, matrix: Matrix, scales: Scales, v: Array, z: Array) -> Balance:
    """The relative error in θ = Lᵀy (the paper's θ = φ(θ)), in the rows and in complementarity."""
    q = matrix.q
    totals = matrix.totals(v) - jnp.pad(problem.offset, (0, len(z) - q))
    theta, duals, rows = z[:q], z[q:], totals[q:]
    above, below = rows > problem.row_upper, rows < problem.row_lower
    side = jnp.where(duals != 0, jnp.sign(duals), above.astype(v.dtype) - below.astype(v.dtype))
    gap = (
        jnp.where(side > 0, problem.row_upper, jnp.where(side < 0, problem.row_lower, rows)) - rows
    )
    mismatch = theta - matrix.whiten(totals)[:q]

    size, ghost = jnp.abs(v), _GHOST * scales.size
    risk = jnp.sum(size * scales.factor_vol) + jnp.linalg.norm(theta)
    risk += ghost * jnp.sqrt(scales.least_var)
    terms = row_values(tuple(map(jnp.abs, problem.rows)), size) + ghost * scales.row_size
    residual = jnp.maximum(jnp.linalg.norm(mismatch) / risk, jnp.max(divide(jnp.abs(gap), terms)))
    return Balance(totals, side, jnp.concatenate([mismatch, gap]), residual)


def stationarity(
    problem: Problem, scales: Scales, v: Array, z: Array, slope: Array, push: Array
) -> Array:
    """The largest relative gradient along which a variable could still move.

    ``slope`` is the Lagrangian's gradient without bounds, and ``push`` the barrier's.
    """
    q = len(problem.offset)
    if problem.barrier is not None:
        slope += jnp.where((v > problem.lower) & (v < problem.upper), push, 0)
    error = jnp.where(
        jnp.where(slope > 0, v <= problem.lower, v >= problem.upper), 0, jnp.abs(slope)
    )
    size = jnp.abs(v)
    own = (
        jnp.abs(problem.gain) + problem.diagonal * size + scales.factor_vol * jnp.linalg.norm(z[:q])
    )
    if problem.barrier is not None:
        own += jnp.abs(push)
    floor = _GHOST * scales.size * scales.least_var
    average = divide(jnp.sum(size * own), jnp.sum(size)) + floor
    priced = row_scores(tuple(map(jnp.abs, problem.rows)), jnp.abs(z[q:]))
    return jnp.max(error / (own + jnp.minimum(priced, _MULTIPLIER_CAP * average) + floor))


def proves_infeasible(problem: Problem, scales: Scales, ray: Array) -> Array:
    """Farkas's lemma: whether the rows, combined by ``ray``, ask for what the bounds forbid."""
    slack = precision(ray.dtype).ray
    limit = jnp.where(ray > 0, problem.row_upper, problem.row_lower)
    weight = jnp.abs(ray) * scales.row_size
    keep = jnp.isfinite(limit) & (weight > slack * jnp.max(weight))
    ray, limit = jnp.where(keep, ray, 0), jnp.where(keep, limit, 0)
    combined = row_scores(problem.rows, ray)
    terms = row_scores(tuple(map(jnp.abs, problem.rows)), jnp.abs(ray))
    corner = jnp.where(combined > 0, problem.lower, problem.upper)
    corner = jnp.where(jnp.abs(combined) <= slack * terms, finite(corner), corner)
    noise = jnp.sum(terms * jnp.abs(corner)) + jnp.sum(jnp.abs(ray * limit))
    noise += jnp.max(terms) * scales.size
    return jnp.sum(combined * corner) - jnp.sum(ray * limit) > 4 * slack * noise


def proves_unbounded(problem: Problem, matrix: Matrix, scales: Scales, ray: Array) -> Array:
    """Whether moving along ``ray`` for ever is allowed, riskless and profitable."""
    slack = 10 * precision(ray.dtype).ray
    endless = jnp.isinf(jnp.where(ray > 0, problem.upper, problem.lower))
    ray = jnp.where(endless & (problem.diagonal == 0), ray, 0)
    moved, size = matrix.whiten(matrix.totals(ray)), jnp.abs(ray)
    risk, rows = moved[: matrix.q], moved[matrix.q :]
    riskless = jnp.linalg.norm(risk) <= slack * jnp.sum(size * scales.factor_vol)
    open_ended = jnp.isinf(jnp.where(rows > 0, problem.row_upper, problem.row_lower))
    terms = row_values(tuple(map(jnp.abs, problem.rows)), size)
    allowed = jnp.all(open_ended | (jnp.abs(rows) <= slack * terms))
    profit = problem.gain * ray
    return riskless & allowed & (jnp.sum(profit) > 10 * slack * jnp.sum(jnp.abs(profit)))
