"""Finds a problem's bad data, and rows that the bounds alone rule out."""

import jax.numpy as jnp
from jax import Array

from factorqp_jax.solver.problem import Problem
from factorqp_jax.solver.xla.scales import Scales
from factorqp_jax.status import Cause
from factorqp_jax.support.arrays import first_true
from factorqp_jax.support.thresholds import thresholds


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
            Cause.BAD_RETURNS: ~jnp.all(jnp.isfinite(problem.gain)),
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
