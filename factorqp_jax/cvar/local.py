"""States the mean-variance problem that matches a CVaR problem near one portfolio.

The scenarios' mean is a linear term, which joins the reward. What is left, ρ, is never negative, so
γρ = min over κ of γ(ρ²/κ + κ)/2. Near a portfolio, ρ²/2 is about half a variance under the same B
and d, with another factor covariance. For normal factors it is exactly that.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from factorqp_jax.cvar.tail import Tail, tail_of
from factorqp_jax.objectives.mandate import Goal, Mandate
from factorqp_jax.support.arrays import divide, finite, matmul, root


class TailProblem(NamedTuple):
    """One scenario's arguments. Those beside the mandate and ``returns`` are finite."""

    mandate: Mandate
    returns: Array  # μ
    aversion: Array  # γ
    share: Array  # α = 1 - level
    scenarios: Array  # The factor returns less their mean, (q, S).
    chances: Array  # They are equal, but 0 for a missing scenario.
    mean: Array

    def active(self, x: Array) -> Array:
        benchmark = self.mandate.benchmark
        return finite(x) if benchmark is None else finite(x) - finite(benchmark)

    def position(self, active: Array) -> Array:
        """(y, σ): the exposures and the specific volatility, on which alone ρ depends."""
        model = self.mandate.model
        sigma = root(jnp.sum(finite(model.specific_var) * active**2))
        return jnp.append(matmul(active, finite(model.loadings)), sigma)

    def tail(self, position: Array, guess: Array) -> Tail:
        return tail_of(self.scenarios, self.chances, self.share, position[:-1], position[-1], guess)

    def terms(self, x: Array, position: Array, tail: Tail, costs: Array) -> Array:
        """The objective's risk, return and costs."""
        risk = self.aversion * (tail.cvar - jnp.sum(self.mean * position[:-1]))
        return jnp.stack([risk, -jnp.sum(finite(self.returns) * finite(x)), costs])

    def goal(self, position: Array, tail: Tail, scale: Array, tilted: Array | float = 1) -> Goal:
        """The goal whose gradient at ``position`` is the problem's own, if κ = ``scale`` is ρ."""
        prices = self.aversion * (self.mean - tilted * tilt(position, tail))
        return Goal(
            divide(self.aversion * tail.by_specific, scale),
            self.returns + matmul(finite(self.mandate.model.loadings), prices),
            self.returns,
            factor_cov=tail.hessian / tail.by_specific,
        )


def tilt(position: Array, tail: Tail) -> Array:
    """The part of ∂ρ/∂y that the variance leaves out, since it does not couple y with σ."""
    return tail.by_exposures - divide(matmul(tail.hessian, position[:-1]), tail.cvar)
