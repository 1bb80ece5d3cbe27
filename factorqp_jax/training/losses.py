"""What a portfolio is judged by, once the returns that followed it are known."""

import jax.numpy as jnp
from jax import Array


def _realised(weights: Array, returns: Array) -> Array:
    return jnp.einsum("...p,p->...", returns, weights, precision="highest")


def variance_loss(weights: Array, returns: Array) -> Array:
    """Realised variance: the mean square of the portfolio's return over ``(..., p)`` returns."""
    return jnp.mean(_realised(weights, returns) ** 2)


def utility_loss(weights: Array, returns: Array, risk_aversion: Array | float = 1.0) -> Array:
    """Minus realised utility, ``mean(r - (γ/2) r²)`` of the portfolio's return r.

    It penalises the second moment, which is the variance plus the squared mean. So without
    limits, the means that it teaches are the true ones over 1 + S², where S is the best Sharpe
    ratio for one row of ``returns``.
    """
    realised = _realised(weights, returns)
    return jnp.mean(risk_aversion / 2 * realised**2 - realised)
