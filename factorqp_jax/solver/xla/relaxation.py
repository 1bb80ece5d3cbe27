"""Maximises the dual of a problem in pieces. ``kernel/src/solve/relaxation.h`` is its twin.

These are Newton steps on the soft minimum of ``solver/pieces.py``. The Hessian gains the
covariance of each weight's features across its pieces, over the temperature. When the steps have
settled, the temperature falls, and z moves on along the path that it has taken so far.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from factorqp_jax.solver.pieces import Relaxation, Relaxed, chances, offers, row_terms
from factorqp_jax.solver.problem import Problem
from factorqp_jax.solver.xla import direction
from factorqp_jax.solver.xla.certificate import on_rows, penalties_of
from factorqp_jax.solver.xla.matrix import Layout, Matrix
from factorqp_jax.support.arrays import choose, finite
from factorqp_jax.support.linalg import quick_square_root
from factorqp_jax.support.loops import while_any
from factorqp_jax.support.thresholds import thresholds


class _Soft(NamedTuple):
    """The soft dual at some z."""

    value: Array
    bound: Array  # the dual itself
    regret: Array  # the expected value of the pieces, less the least: what the temperature costs
    rounding: Array
    gradient: Array  # The gradient and the Hessian are those of minus `value`.
    hessian: Array
    rows: direction.Rows


class _State(NamedTuple):
    z: Array
    dz: Array
    before: Array  # where the steps settled at the temperature before
    value: Array  # at z; -∞ if the temperature is new, so that the next step is taken as it is
    slope: Array  # The value's slope along dz.
    length: Array  # The step length to try next.
    temperature: Array
    damping: Array
    passes: Array
    going: Array


def solve(problem: Problem, given: Relaxation, layout: Layout) -> Relaxed:
    limits, q = thresholds(given.size.dtype), len(given.prices)
    cholesky, theta, _ = quick_square_root(problem.factor_cov, given.prices)
    matrix = layout.kind.of(problem, cholesky * jnp.sqrt(problem.aversion), layout)
    start = finite(jnp.concatenate([theta * lax.rsqrt(problem.aversion), given.duals]))
    penalties = penalties_of(problem, len(start))
    reach = on_rows(matrix, given.jumps**2)
    least = jnp.where(
        on_rows(matrix, problem.row_lower) > -jnp.inf, -jnp.inf, jnp.zeros_like(start)
    )
    most = jnp.where(on_rows(matrix, problem.row_upper) < jnp.inf, jnp.inf, jnp.zeros_like(start))

    def in_range(z: Array) -> Array:
        return direction.within(jnp.clip(z, least, most), penalties)

    def advance(at: _State) -> _State:
        z, tau = in_range(at.z + at.length * at.dz), at.temperature
        soft = _soft(problem, given, matrix, z, tau)
        rise, hoped = soft.value - at.value, at.length * at.slope
        taken = rise >= limits.sufficient_rise * hoped - soft.rounding
        damping = at.damping * jnp.where(at.length < 1, 1 / at.length, 1 / limits.damping_fall)
        damping = jnp.clip(damping, limits.eps, 1)
        floor = jnp.maximum(
            damping / tau * reach[None], limits.least_pivot * limits.eps * soft.hessian
        )
        hessian = soft.hessian + jnp.where(np.eye(len(z), dtype=bool), floor, 0)
        empty = ~(matrix.is_factor | (reach > 0))
        dz = finite(
            direction.bent(hessian, soft.gradient, soft.rows, empty, len(z) - q, layout.platform)[0]
        )
        slope = -jnp.sum(soft.gradient * dz)

        size = jnp.maximum(given.size, jnp.abs(soft.bound))
        wanted = jnp.minimum(
            limits.near_cutoff * (given.cutoff - soft.bound), limits.roughest * size
        )
        wanted = jnp.maximum(jnp.maximum(wanted, given.accuracy * size), soft.rounding)
        settled = slope <= limits.settled_slope * tau + soft.rounding
        done = (settled & (soft.regret <= wanted)) | (soft.bound >= given.cutoff)
        passes = at.passes + 1
        going = passes < limits.relaxation_passes
        moved = _State(
            z,
            dz,
            at.before,
            soft.value,
            slope,
            jnp.ones_like(tau),
            tau,
            damping,
            passes,
            going & ~done,
        )
        ahead = dz + jnp.where(jnp.isnan(at.before), 0, limits.cooling * (z + dz - at.before))
        cooled = moved._replace(
            dz=ahead,
            before=z + dz,
            value=jnp.full_like(tau, -jnp.inf),
            temperature=limits.cooling * tau,
        )
        share = jnp.fmin(jnp.fmax(hoped / (hoped - rise) / 2, 0.1), 0.5)  # a parabola's peak
        shortened = at._replace(length=share * at.length, passes=passes, going=going)
        return choose(
            at.going, choose(taken, choose(settled & ~done, cooled, moved), shortened), at
        )

    one, start = jnp.ones_like(given.size), in_range(start)
    first = _State(
        z=start,
        dz=jnp.zeros_like(start),
        before=jnp.full_like(start, jnp.nan),
        value=-jnp.inf * one,
        slope=jnp.zeros_like(one),
        length=one,
        temperature=given.temperature,
        damping=one,
        passes=jnp.int32(0),
        going=given.cutoff > -jnp.inf,
    )
    end = while_any(lambda at: at.going, advance, first, given.cutoff + given.temperature)
    prices, risk = matrix.prices(end.z), jnp.sum(end.z[:q] ** 2) / 2
    return Relaxed(matrix.spread(prices), prices[:q], end.z[q:], risk, end.temperature, end.passes)


def _soft(problem: Problem, given: Relaxation, matrix: Matrix, z: Array, tau: Array) -> _Soft:
    q, prices = len(given.prices), matrix.prices(z)
    found = offers(problem, given.pieces, matrix.spread(prices), z[q:])
    shares, softness = chances(found.values, tau)
    least = jnp.min(found.values, axis=0)
    others = jnp.concatenate(
        [z[:q] ** 2 / 2 + prices[:q] * problem.offset, row_terms(problem, z[q:])]
    )
    bound = given.constant + jnp.sum(least) - jnp.sum(others)
    regret = jnp.sum(shares * finite(found.values - least[None]))
    rounding = thresholds(z.dtype).eps * (jnp.sum(jnp.abs(least)) + jnp.sum(jnp.abs(others)))

    means = jnp.sum(shares[None] * found.features, axis=1)
    totals = jnp.concatenate([matrix.totals(means[0]), jnp.sum(means[1:], axis=1)])
    totals -= jnp.pad(problem.offset, (0, len(z) - q))
    low, high = on_rows(matrix, problem.row_lower), on_rows(matrix, problem.row_upper)
    rows = direction.Rows(totals, low, high, z, penalties_of(problem, len(z)))
    gradient = jnp.where(matrix.is_factor, z - matrix.whiten(totals), rows.gap)

    def products(a: Array, weights: Array) -> Array:
        return jnp.sum(a[:, None] * a[None] * weights[None, None], axis=2)

    weights = products(found.slopes, shares * found.rates)
    weights += products(found.features - means[:, None], shares / tau)
    border = matrix.totals(weights[0, 1:])
    gram = jnp.block(
        [[matrix.gram(weights[0, 0]), border.T], [border, jnp.sum(weights[1:, 1:], axis=-1)]]
    )
    return _Soft(
        bound - jnp.sum(softness), bound, regret, rounding, gradient, matrix.whitened(gram), rows
    )
