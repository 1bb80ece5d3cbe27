"""Regresses each date's returns on the assets' exposures, which may be collinear.

Of the factor returns that fit equally well it takes those of least Σₖ Gₖₖfₖ², where G = BᵀWB and
the sum leaves out the market: the first factor to which all assets have the same exposure. Beside
a market, a full set of industries then has a weighted mean return of zero, as is the custom.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from factorqp_jax.kernel import primitive
from factorqp_jax.kernel.primitive import like, twins
from factorqp_jax.support.arrays import divide, finite, matmul, varying_like
from factorqp_jax.support.implicit import attach
from factorqp_jax.support.linalg import inverse_root
from factorqp_jax.support.thresholds import thresholds

_EXPOSURES_AT_ONCE = 2**22  # JAX regresses as many dates together as have so many exposures.


class CrossSection(NamedTuple):
    """One date's regression, or every date's along a first axis."""

    residuals: Array  # NaN for an asset without a return or without exposures.
    factors: Array  # The factors' returns, which are zero for a factor without members.
    assets: Array  # How many assets took part.
    members: Array  # How many of those are exposed to each factor.
    rank: Array  # How many numbers were fitted, which is less than q if exposures are collinear.


class _Dates(NamedTuple):
    returns: Array
    exposures: Array
    weights: Array


def regress_dates(returns: Array, exposures: Array, weights: Array) -> CrossSection:
    """The shapes are (dates, p), (dates or 1, p, q) and (dates or 1, p).

    On a CPU the kernel's twin gives the values. The derivatives are always those of the code below.
    """
    given = _Dates(returns, exposures, weights)
    found = primitive.call(_REGRESS, lax.stop_gradient(given))
    return attach(lambda _given, _found, change: change.push(_regress_dates), given, found)


def _results(given: _Dates) -> CrossSection:
    (dates, p), q = given.returns.shape, given.exposures.shape[-1]
    shapes = (dates, p), (dates, q), (dates,), (dates, q), (dates,)
    return CrossSection(*(like(given.returns, *shape) for shape in shapes))


def _regress_dates(given: _Dates) -> CrossSection:
    dated = {name: a for name, a in given._asdict().items() if len(a) == len(given.returns)}
    fixed = {name: a[0] for name, a in given._asdict().items() if name not in dated}
    each = given.exposures[0].size
    together = min(1 + _EXPOSURES_AT_ONCE // each, len(given.returns)) if each else None
    return lax.map(lambda row: _regress(**row, **fixed), dated, batch_size=together)


def _regress(returns: Array, exposures: Array, weights: Array) -> CrossSection:
    dtype, limits = returns.dtype, thresholds(returns.dtype)
    known = jnp.isfinite(returns) & jnp.isfinite(jnp.sum(exposures, axis=1))
    used = known & (weights > 0)
    returns = finite(returns)
    weights = jnp.where(used, weights, 0)
    # One product gives every sum, and it is quickest with the assets along the last axis.
    rows = jnp.where(known[None], exposures.T, 0)
    table = jnp.concatenate([rows, returns[None], jnp.ones_like(returns)[None]])
    sums = jnp.inner(table * weights[None], table, precision="highest")
    gram, cross, total = sums[:-2, :-2], sums[-2, :-2], sums[-1, :-2]
    nearly = 1 - limits.constant_exposure * limits.eps
    constant = total**2 > nearly * jnp.diagonal(gram) * jnp.sum(weights)
    factors, rank = _least_squares(gram, cross, constant & (jnp.cumsum(constant) == 1))
    return CrossSection(
        jnp.where(known, returns - matmul(factors, table[:-2]), jnp.nan),
        factors,
        jnp.sum(used, dtype=dtype),
        jnp.sum(jnp.where(used[None] & (table[:-2] != 0), jnp.ones((), dtype), 0), axis=1),
        rank,
    )


def _least_squares(gram: Array, cross: Array, market: Array) -> tuple[Array, Array]:
    """Solves G f = cross by ridge regressions on what is left, whose bias dies geometrically.

    It also gives the rank of G, which is near the trace of a ridge regression's hat matrix.
    """
    if not len(cross):
        return cross, jnp.zeros((), cross.dtype)
    diagonal, limits = jnp.diagonal(gram), thresholds(gram.dtype)
    scale = divide(1, jnp.sqrt(jnp.where(diagonal > 0, diagonal, 1))) * (diagonal > 0)
    gram, cross = gram * jnp.outer(scale, scale), cross * scale
    ridge = jnp.where(market, 0, limits.eps**0.5).astype(gram.dtype)
    ridged = gram + jnp.diag(ridge)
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
    rank = jnp.round(len(cross) - jnp.sum(inverse**2 * ridge[None]))
    return lax.fori_loop(0, limits.ridge_passes, refine, start) * scale, rank


_REGRESS = twins("regress", _regress_dates, _results)
