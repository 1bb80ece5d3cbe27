"""A problem's natural sizes, which make every threshold free of units.

An asset that the best portfolio leaves out must not set a scale. So fixed weights do not count, nor
does a variance, gain, coefficient or bound that is far above the ordinary ones.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from factorqp_jax.solver.problem import Problem
from factorqp_jax.solver.segments import strongest_pull
from factorqp_jax.support.arrays import add, choose, divide, finite, matmul
from factorqp_jax.support.outliers import is_ordinary, mean_where, second_least, two_least
from factorqp_jax.support.thresholds import OUTLIER, thresholds


class Scales(NamedTuple):
    factor_vol: Array  # (n,): |B| √diag(γV), a bound on each asset's factor volatility
    row_size: Array  # (m,): each row's largest ordinary coefficient
    size: Array  # a typical Σ|x|
    variance: Array  # a typical variance of an asset
    least_var: Array  # the least variance of an asset that is not as good as riskless
    gain: Array  # a typical |gain|
    gradient: Array  # a generous gradient of the objective

    # The certificate divides by the next four, so they err on the small side.
    least_risk: Array  # the gross factor risk counts as at least this
    least_row: Array  # (m,): the terms of each row count as at least this
    least_gradient: Array  # the terms of a gradient count as at least this
    hedged_risk: Array  # the volatility that matters even when all factors are hedged

    # Several nearly riskless assets can be mistaken for the ordinary ones, and all the others for
    # outliers. `wide` has the `least_var` and `gradient` that result if no asset is an outlier.
    wide: tuple[Array, Array]

    @property
    def wide_differ(self) -> Array:
        return self.wide[0] > OUTLIER * self.least_var

    def widened(self, wanted: Array) -> "Scales":
        least_var, gradient = choose(wanted, self.wide, (self.least_var, self.gradient))
        return self._replace(least_var=least_var, gradient=gradient)


def measure(problem: Problem) -> Scales:
    limits, cov = thresholds(problem.gain.dtype), problem.factor_cov
    vols = jnp.sqrt(problem.aversion * (cov if cov.ndim == 1 else jnp.diagonal(cov)))
    factor_vol = matmul(vols, jnp.abs(problem.loadings).T)  # a batch's axis then comes first
    movable = jnp.broadcast_to(problem.lower < problem.upper, factor_vol.shape)
    variances = jnp.where(movable, factor_vol**2 + problem.diagonal, 0)
    # Cash sets no scale, except that every asset is like cash if there is no aversion to risk.
    counted = movable & ((variances > 0) | (problem.aversion == 0))
    usual = second_least(jnp.where(counted, variances, jnp.inf))
    ordinary = movable & (variances <= OUTLIER * usual)
    variance = mean_where(variances, ordinary)
    specific = mean_where(problem.diagonal, ordinary)

    row_least, row_size, row_largest = row_sizes(problem)
    forced, certain = _forced_size(problem, row_size), _forced_size(problem, row_largest)
    gain = _typical_gain(problem, ordinary, variance * forced)

    # The size that the constraints force, else the size that they or the objective suggest.
    bounds = jnp.maximum(jnp.abs(finite(problem.lower)), jnp.abs(finite(problem.upper)))
    allowed = jnp.max(jnp.where(is_ordinary(bounds), bounds, 0))
    logarithms = add(curve.log_weight() for curve in problem.curves)
    wanted = divide(gain + jnp.sqrt(logarithms * variance), variance)
    size = jnp.where((wanted > 0) & ((wanted < allowed) | (allowed == 0)), wanted, allowed)
    size = jnp.where(forced > 0, forced, jnp.where(size > 0, size, 1))

    if problem.penalties is not None:  # Penalties may be the whole objective.
        fines = finite(problem.penalties) * row_size
        gain = jnp.where(
            gain + variance > 0, gain, jnp.max(jnp.where(is_ordinary(fines), fines, 0))
        )

    def least_var_and_gradient(typical: Array) -> tuple[Array, Array]:
        gradient = gain + typical * size
        gradient = jnp.where(gradient > 0, gradient, 1)
        risky = variances > limits.riskless * typical
        return jnp.minimum(jnp.min(jnp.where(risky, variances, jnp.inf)), gradient / size), gradient

    least_var, gradient = least_var_and_gradient(variance)

    # One factor may be far riskier than the rest, so the floors do not exceed the specific risk.
    specific = jnp.where(specific > 0, specific, least_var)
    certain = jnp.where(certain > 0, certain, size)
    least_size = limits.least_share * certain
    return Scales(
        factor_vol,
        row_size,
        size,
        variance,
        least_var,
        gain,
        gradient,
        least_risk=least_size * jnp.sqrt(least_var),
        least_row=least_size * row_least,
        least_gradient=least_size * jnp.minimum(least_var, specific),
        hedged_risk=jnp.sqrt(certain * (gain + certain * specific)),
        wide=least_var_and_gradient(mean_where(variances, movable)),
    )


def row_sizes(problem: Problem) -> list[Array]:
    """Each row's least coefficient that is not zero, its largest ordinary one, and its largest."""
    banned = (problem.lower == 0) & (problem.upper == 0)
    rows = lax.optimization_barrier(problem.rows)  # The compiler reduces a constant row slowly.
    coefficients = jnp.where(banned[None], 0, jnp.abs(jnp.concatenate(rows)))
    least, second = two_least(jnp.where(coefficients > 0, coefficients, jnp.inf))
    # A row's bound tells the size of the coefficients that matter, unless it is zero.
    bound = finite(jnp.minimum(jnp.abs(problem.row_lower), jnp.abs(problem.row_upper)))
    bound = bound[: problem.num_linear]
    usual = jnp.where(bound > 0, jnp.maximum(bound, least), second)
    ordinary = jnp.where(coefficients <= OUTLIER * usual[:, None], coefficients, 0)
    sizes = least, jnp.max(ordinary, axis=1), jnp.max(coefficients, axis=1)
    caps = len(problem.row_lower) - problem.num_linear
    padded = (jnp.pad(size, (0, caps), constant_values=1) for size in sizes)
    # A row without coefficients needs a size only if it is breached, for its multiplier to move.
    return [jnp.where(size > 0, size, _needed(problem)) for size in padded]


def _needed(problem: Problem) -> Array:
    """How far each row's range is from zero."""
    return jnp.abs(jnp.clip(0, problem.row_lower, problem.row_upper))


def _forced_size(problem: Problem, row_size: Array) -> Array:
    """The Σ|x| that the bounds or a hard row force, if no coefficient exceeds ``row_size``."""
    needed = problem.hard(_needed(problem), 0)
    held = jnp.mean(jnp.abs(jnp.clip(0, problem.lower, problem.upper))) * len(problem.specific_var)
    return jnp.maximum(jnp.max(divide(needed, row_size)), held)


def _typical_gain(problem: Problem, ordinary: Array, risk: Array) -> Array:
    """The mean |gain| less costs, without those that can only keep a weight where it is.

    ``ordinary`` marks the assets of ordinary variance, and ``risk`` is their risk's gradient.
    """
    parts = [
        jnp.where(s.low < s.high, jnp.abs(problem.gain - s.cost), jnp.inf) for s in problem.segments
    ]
    gains = jnp.concatenate(jnp.broadcast_arrays(*parts))
    pull = strongest_pull(jnp.where(ordinary, problem.gain, 0), problem.lower, problem.upper)
    usual = jnp.maximum(jnp.maximum(pull, risk), second_least(gains))
    return mean_where(gains, (gains < jnp.inf) & ((gains <= OUTLIER * usual) | (usual == 0)))
