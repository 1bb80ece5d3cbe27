"""What a volatility target and a tracking cap share: a search for the aversion that meets a limit.

With t = 1/aversion the portfolio is piecewise linear in t, and on each piece its variance is
linear in t². So the variable s of ``search.py`` is (t/unit)², where `Sizes.unit` estimates t.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from factorqp_jax.constraints import costs_of
from factorqp_jax.model import FactorModel, cov_times, factor_covariance, typical_variances
from factorqp_jax.objectives.mandate import Mandate
from factorqp_jax.objectives.search import Bracket
from factorqp_jax.solver.segments import strongest_pull
from factorqp_jax.support.arrays import divide, finite, root
from factorqp_jax.support.outliers import mean_where, second_least
from factorqp_jax.support.thresholds import OUTLIER


class Sizes(NamedTuple):
    """The variance and gain of a portfolio's gross positions, which scale the errors."""

    variance: Array
    specific: Array  # the part of that variance which no hedge removes
    gain: Array

    def is_riskless(self, variance: Array, tol: Array) -> Array:
        return variance <= tol**2 * self.variance

    def at_limit(self, limit: Array, tol: Array) -> Array:
        """The gross variance, unless a hedged factor would make a sizeable limit look like zero."""
        sizeable = (self.specific > 0) & (limit**2 > tol * self.specific)
        return jnp.where(sizeable, jnp.minimum(self.variance, limit**2 / tol), self.variance)

    def scale(self, limit: Array, tol: Array) -> Array:
        """What an error in the variance at a limit is relative to."""
        return jnp.maximum(limit**2, tol * self.at_limit(limit, tol))

    def unit(self, variance: Array, tol: Array) -> Array:
        """A guess at t, from the least variance."""
        return divide(
            jnp.where(self.is_riskless(variance, tol), self.variance, variance), self.gain
        )


def sizes_per_unit(mandate: Mandate, reward: Array | None) -> Sizes:
    """The sizes for one unit of ordinary assets. Prohibitive returns and costs do not count."""
    model, (lower, upper) = mandate.model, mandate.bounds
    factor, specific = typical_variances(model, lower < upper)
    variance = factor + specific
    ordinary = model.specific_var <= OUTLIER * variance
    gain, usual = jnp.zeros_like(variance), variance
    if reward is not None:
        sizes = jnp.where(lower < upper, jnp.abs(reward), jnp.inf)
        pull = strongest_pull(jnp.where(ordinary, reward, 0), lower, upper)
        usual = jnp.maximum(pull, second_least(sizes))
        usual = jnp.where(usual > 0, usual, variance)
        gain = mean_where(sizes, sizes <= OUTLIER * usual)
    for cost in [] if mandate.trading is None else costs_of(mandate.trading):
        counted = (cost <= OUTLIER * usual) & (lower < upper)
        gain += mean_where(cost, counted)
    return Sizes(variance, specific, gain)


def sizes_of(mandate: Mandate, x: Array, per_unit: Sizes) -> Sizes:
    size = jnp.sum(jnp.abs(x))
    size = jnp.where(size > 0, size, 1)
    # Beside several nearly riskless assets, those that are held may all count as outliers.
    held = jnp.sum(jnp.abs(x) * root(mandate.model.specific_var)) ** 2
    variance = jnp.maximum(per_unit.variance * size**2, held)
    return Sizes(variance, jnp.maximum(per_unit.specific * size**2, held), per_unit.gain * size)


def rounding_bound(model: FactorModel, exposures: Array, limit: Array) -> Array:
    """A bound on the rounding error of a hedged variance, which a limit leaves room for."""
    y, cov = jnp.abs(finite(exposures)), jnp.abs(finite(factor_covariance(model)))
    noise = jnp.finfo(y.dtype).eps / 2 * jnp.sum(y * cov_times(cov, y))
    return lax.stop_gradient(jnp.fmin(noise, 1e-3 * limit**2))


def judge(
    limit: Array,
    variance: Array,
    rounding_bound: Array,
    price: Array,
    sizes: Sizes,
    at: Bracket,
    tol: Array,
) -> tuple[Array, Array, Array]:
    """The excess, the error, and whether the limit is out of reach. ``price`` is its aversion."""
    # A limit of zero asks for a riskless portfolio, so it is raised to a negligible variance.
    wanted = jnp.maximum(limit**2, tol**2 * sizes.at_limit(limit, tol) / 256)
    wanted *= jnp.where(limit < 0, -1, 1)
    excess = variance + jnp.where(at.first, 0, rounding_bound) - wanted
    miss = jnp.abs(excess) / (2 * sizes.scale(limit, tol))
    # Below the limit, the objective is within `slack` of its best, by weak duality.
    slack = jnp.where(price > 0, divide(-price * excess / 2, sizes.gain), 0)
    error = jnp.where(excess < 0, jnp.fmin(miss, slack), miss)
    unreached = at.first & (excess > 0) & ~(miss <= tol / 2)
    return excess, jnp.where(at.first, jnp.inf, error), unreached


def binding(
    mandate: Mandate, limit: Array, x: Array, exposures: Array, variance: Array, solved: Array
) -> Array:
    """The relative excess if the limit binds, as closely as `judge` asks, or else a constant."""
    scale = sizes_of(mandate, x, sizes_per_unit(mandate, None)).scale(limit, mandate.tol)
    room = 2 * rounding_bound(mandate.model, exposures, limit) + 4 * mandate.tol * scale
    binds = solved & jnp.isfinite(limit) & (variance + room >= limit**2)
    return jnp.where(binds, divide(finite(variance), finite(limit) ** 2) - 1, 0)
