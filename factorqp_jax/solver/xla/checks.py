"""A problem's natural sizes, its bad data, and rows that the bounds alone rule out."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from factorqp_jax.solver.problem import Problem
from factorqp_jax.status import Cause
from factorqp_jax.support.arrays import add, divide, finite, first_true, matmul
from factorqp_jax.support.thresholds import thresholds


class Scales(NamedTuple):
    """Natural sizes of the problem. They make every threshold free of units."""

    factor_vol: Array  # (n,): |B| √diag(γV), a bound on each asset's factor volatility
    row_size: Array  # (m,): each row's largest coefficient
    size: Array  # a typical Σ|x|
    least_var: Array  # the least variance of an asset that is not as good as riskless
    gain: Array  # a typical |gain|
    gradient: Array  # a generous gradient of the objective


def measure(problem: Problem) -> Scales:
    row_size = jnp.concatenate([jnp.max(jnp.abs(block), axis=1) for block in problem.rows])
    row_size = jnp.pad(row_size, (0, len(problem.row_lower) - len(row_size)), constant_values=1)
    forced = jnp.maximum(
        jnp.max(divide(jnp.abs(jnp.clip(0, problem.row_lower, problem.row_upper)), row_size)),
        jnp.mean(jnp.abs(jnp.clip(0, problem.lower, problem.upper))) * len(problem.specific_var),
    )
    allowed = jnp.max(jnp.maximum(jnp.abs(finite(problem.lower)), jnp.abs(finite(problem.upper))))
    cov = problem.factor_cov
    vols = jnp.sqrt(problem.aversion * (cov if cov.ndim == 1 else jnp.diagonal(cov)))
    factor_vol = matmul(vols, jnp.abs(problem.loadings).T)  # a batch's axis then comes first
    variance = factor_vol**2 + problem.diagonal
    gains = [jnp.abs(problem.gain - stretch.cost) for stretch in problem.stretches]
    gain, mean_var = jnp.mean(add(gains)) / len(gains), jnp.mean(variance)

    # The size that the constraints force, else the size that they or the objective suggest.
    wanted = divide(
        gain + jnp.sqrt(add(c.log_weight() for c in problem.curves) * mean_var), mean_var
    )
    size = jnp.where((wanted > 0) & ((wanted < allowed) | (allowed == 0)), wanted, allowed)
    size = jnp.where(forced > 0, forced, jnp.where(size > 0, size, 1))

    if problem.penalties is not None:  # which may be all that there is to minimise
        gain = jnp.where(gain + mean_var > 0, gain, jnp.max(finite(problem.penalties) * row_size))
    gradient = gain + mean_var * size
    gradient = jnp.where(gradient > 0, gradient, 1)
    real = variance > thresholds(variance.dtype).riskless * mean_var
    least_var = jnp.minimum(jnp.min(jnp.where(real, variance, jnp.inf)), gradient / size)
    return Scales(factor_vol, row_size, size, least_var, gain, gradient)


def _empty(low: Array, high: Array) -> Array:
    return (low > high) | (low == jnp.inf) | (high == -jnp.inf)


def check(
    problem: Problem, scales: Scales, valid_cov: Array, tol: Array
) -> tuple[Array, Array, Array]:
    """The Cause, detail and proof of bad data, or of a row that the bounds alone rule out."""
    d = problem.specific_var
    lower, upper = problem.lower, problem.upper
    # The least that each cap can use is what lies between a kink and the bounds.
    floors = [
        jnp.mean(jnp.abs(jnp.clip(k.at, lower, upper) - k.at))[None] * len(d)
        for k in problem.kinks
        if k.capped
    ]

    def extreme(low: Array, high: Array, caps: list[Array]) -> tuple[Array, Array]:
        """C x at the corner with ``low`` for positive coefficients, and the size of its terms."""
        terms = [
            jnp.where(c == 0, 0, c * jnp.where(c > 0, low[None], high[None])) for c in problem.rows
        ]
        total = jnp.concatenate([*(jnp.sum(t, axis=1) for t in terms), *caps])
        return total, jnp.concatenate([*(jnp.sum(jnp.abs(t), axis=1) for t in terms), *caps])

    least, least_size = extreme(lower, upper, floors)
    most, most_size = extreme(upper, lower, [floor + jnp.inf for floor in floors])
    excess = least - problem.hard(problem.row_upper, jnp.inf)
    shortfall = problem.hard(problem.row_lower, -jnp.inf) - most
    slack = jnp.maximum(tol, thresholds(d.dtype).tol)
    too_high, too_low = excess > slack * least_size, shortfall > slack * most_size
    crossed, crossed_row = _empty(lower, upper), _empty(problem.row_lower, problem.row_upper)
    has_nan = jnp.any(jnp.isnan(lower) | jnp.isnan(upper)) | jnp.any(
        jnp.isnan(problem.row_lower) | jnp.isnan(problem.row_upper)
    )
    for block in problem.rows:
        has_nan |= ~jnp.all(jnp.isfinite(block))
    sound = jnp.where(scales.factor_vol < jnp.inf, ((d >= 0) & (d < jnp.inf)).astype(d.dtype), -1)
    sound = jnp.min(sound)  # one pass over the assets for two checks
    cause = first_true(
        {
            Cause.BAD_FACTOR_COV: ~valid_cov,
            Cause.BAD_LOADINGS: sound < 0,
            Cause.BAD_SPECIFIC_VAR: sound == 0,
            Cause.BAD_RETURNS: ~jnp.isfinite(scales.gain),
            Cause.BAD_CONSTRAINTS: has_nan,
            Cause.CROSSED_BOUNDS: jnp.any(crossed),
            Cause.CROSSED_ROW: jnp.any(crossed_row),
            Cause.ROW_TOO_HIGH: jnp.any(too_high),
            Cause.ROW_TOO_LOW: jnp.any(too_low),
        }
    )
    guilty = jnp.where(
        jnp.any(crossed_row), crossed_row, jnp.where(jnp.any(too_high), too_high, too_low)
    )
    proof = guilty & (jnp.arange(len(guilty)) == jnp.argmax(guilty))
    asset = jnp.min(jnp.where(crossed, jnp.arange(len(crossed), dtype=d.dtype), jnp.inf))
    detail = jnp.sum(jnp.where(proof, jnp.maximum(excess, shortfall), 0))
    return cause, jnp.where(jnp.any(crossed), asset, detail), proof.astype(d.dtype)
