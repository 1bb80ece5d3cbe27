"""Regresses each date's returns on the assets' exposures, which may be collinear.

Of the factor returns that fit equally well it takes those of least Σₖ Gₖₖfₖ², where G = BᵀWB and
the sum leaves out the market: the first factor to which all assets have the same exposure. Beside
a market, a full set of industries then has a weighted mean return of zero, as is the custom.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from factorqp_jax.support.arrays import divide, finite, matmul, varying_like
from factorqp_jax.support.linalg import inverse_root

_DATES_AT_ONCE = 8  # A few dates' exposures stay in a CPU's cache.


class CrossSection(NamedTuple):
    """One date's regression, or every date's along a first axis."""

    factors: Array  # The factors' returns, which are zero for a factor without members.
    residuals: Array  # NaN for an asset without a return or without exposures.
    assets: Array  # How many assets took part.
    members: Array  # How many of those are exposed to each factor.


def regress_dates(returns: Array, exposures: Array, weights: Array) -> CrossSection:
    """The shapes are (dates, p), (dates or 1, p, q) and (dates or 1, p)."""
    arrays = {"returns": returns, "exposures": exposures, "weights": weights}
    dated = {name: a for name, a in arrays.items() if len(a) == len(returns)}
    fixed = {name: a[0] for name, a in arrays.items() if name not in dated}
    return lax.map(lambda row: _regress(**row, **fixed), dated, batch_size=_DATES_AT_ONCE)


def _regress(returns: Array, exposures: Array, weights: Array) -> CrossSection:
    dtype = returns.dtype
    known = jnp.isfinite(returns) & jnp.isfinite(jnp.sum(exposures, axis=1))
    used = known & (weights > 0)
    returns = finite(returns)
    weights = jnp.where(used, weights, 0)
    # One product gives every sum, and it is quickest with the assets along the last axis.
    rows = jnp.where(known[None], exposures.T, 0)
    table = jnp.concatenate([rows, returns[None], jnp.ones_like(returns)[None]])
    sums = jnp.inner(table * weights[None], table, precision="highest")
    gram, cross, total = sums[:-2, :-2], sums[-2, :-2], sums[-1, :-2]
    constant = total**2 > (1 - 256 * jnp.finfo(dtype).eps) * jnp.diagonal(gram) * jnp.sum(weights)
    factors = _least_squares(gram, cross, constant & (jnp.cumsum(constant) == 1))
    return CrossSection(
        factors,
        jnp.where(known, returns - matmul(factors, table[:-2]), jnp.nan),
        jnp.sum(used, dtype=dtype),
        jnp.sum(jnp.where(used[None] & (table[:-2] != 0), jnp.ones((), dtype), 0), axis=1),
    )


def _least_squares(gram: Array, cross: Array, market: Array) -> Array:
    """Solves G f = cross by ridge regressions on what is left, whose bias dies geometrically."""
    if not len(cross):
        return cross
    diagonal, eps = jnp.diagonal(gram), jnp.finfo(gram.dtype).eps
    scale = divide(1, jnp.sqrt(jnp.where(diagonal > 0, diagonal, 1))) * (diagonal > 0)
    gram, cross = gram * jnp.outer(scale, scale), cross * scale
    ridged = gram + jnp.diag(jnp.where(market, 0, eps**0.5).astype(gram.dtype))
    inverse = inverse_root(lax.stop_gradient(ridged))

    def times(matrix: Array, vector: Array) -> Array:
        return jnp.sum(matrix * vector[None], axis=1)

    def solve(_: Any, vector: Array) -> Array:
        return times(inverse.T, times(inverse, vector))

    def refine(_: Array, found: Array) -> Array:
        left = cross - times(gram, found)
        return found + lax.custom_linear_solve(
            lambda f: times(ridged, f), left, solve, symmetric=True
        )

    start = varying_like(jnp.zeros_like(cross), (cross, ridged))
    return lax.fori_loop(0, 3 if gram.dtype == jnp.float64 else 6, refine, start) * scale
