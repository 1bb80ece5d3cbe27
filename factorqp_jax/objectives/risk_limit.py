"""What a volatility target and a tracking cap share: a search for the aversion that meets a limit.

With t = 1/aversion the portfolio is piecewise linear in t, and on each piece its variance is
linear in t². So the search's s is t², in the square of its unit.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from factorqp_jax.constraints import costs_of
from factorqp_jax.model import FactorModel, cov_times, factor_covariance, typical_variance
from factorqp_jax.objectives.mandate import Mandate
from factorqp_jax.objectives.search import Bracket
from factorqp_jax.support.arrays import add, divide, finite


class Sizes(NamedTuple):
    """What a portfolio's variance and gain are judged by: those of its gross positions."""

    variance: Array
    gain: Array

    def is_riskless(self, variance: Array, tol: Array) -> Array:
        return variance <= tol**2 * self.variance

    def scale(self, limit: Array, tol: Array) -> Array:
        """What an error in the variance at a limit is relative to."""
        return jnp.maximum(limit**2, tol * self.variance)

    def unit(self, variance: Array, tol: Array) -> Array:
        """A guess at t, from the least variance."""
        return divide(
            jnp.where(self.is_riskless(variance, tol), self.variance, variance), self.gain
        )


def sizes_per_unit(mandate: Mandate, reward: Array | None) -> Sizes:
    rates = [] if mandate.trading is None else costs_of(mandate.trading)
    gain = add(jnp.mean(jnp.abs(rate)) for rate in [*rates, reward] if rate is not None)
    return Sizes(typical_variance(mandate.model), jnp.asarray(gain, mandate.tol.dtype))


def sizes_of(x: Array, per_unit: Sizes) -> Sizes:
    size = jnp.sum(jnp.abs(x))
    size = jnp.where(size > 0, size, 1)
    return Sizes(per_unit.variance * size**2, per_unit.gain * size)


def doubt(model: FactorModel, exposures: Array, limit: Array) -> Array:
    """What rounding may hide of a variance whose factors hedge each other. A limit leaves room."""
    y, cov = jnp.abs(finite(exposures)), jnp.abs(finite(factor_covariance(model)))
    noise = jnp.finfo(y.dtype).eps / 2 * jnp.sum(y * cov_times(cov, y))
    return lax.stop_gradient(jnp.fmin(noise, 1e-3 * limit**2))


def judge(
    limit: Array, variance: Array, doubt: Array, price: Array, sizes: Sizes, at: Bracket, tol: Array
) -> tuple[Array, Array, Array]:
    """The excess, the error, and whether the limit is out of reach. ``price`` is its aversion."""
    # A limit of zero asks for a riskless portfolio, which is one that is well within this.
    wanted = jnp.maximum(limit**2, tol**2 * sizes.variance / 256) * jnp.where(limit < 0, -1, 1)
    excess = variance + jnp.where(at.first, 0, doubt) - wanted
    miss = jnp.abs(excess) / (2 * sizes.scale(limit, tol))
    # Below the limit, the objective is within this of its best, by weak duality.
    slack = jnp.where(price > 0, divide(-price * excess / 2, sizes.gain), 0)
    error = jnp.where(excess < 0, jnp.fmin(miss, slack), miss)
    unreached = at.first & (excess > 0) & ~(miss <= tol / 2)
    return excess, jnp.where(at.first, jnp.inf, error), unreached


def binding(
    mandate: Mandate, limit: Array, x: Array, exposures: Array, variance: Array, solved: Array
) -> Array:
    """The relative excess if the limit binds, as closely as `judge` asks, or else a constant."""
    scale = sizes_of(x, sizes_per_unit(mandate, None)).scale(limit, mandate.tol)
    room = 2 * doubt(mandate.model, exposures, limit) + 4 * mandate.tol * scale
    binds = solved & jnp.isfinite(limit) & (variance + room >= limit**2)
    return jnp.where(binds, divide(finite(variance), finite(limit) ** 2) - 1, 0)
