"""The Newton step, bent so that no inequality's multiplier changes sign.

Both ways take the Hessian, the gradient and z; ``floor``, the least curvature along each unknown,
which is infinite for one that stays; and ``sign``, the side that each must keep, or zero.
"""

import jax.numpy as jnp
from jax import Array, lax

from factorqp_jax.solver.xla.platforms import Platform
from factorqp_jax.support.arrays import matmul
from factorqp_jax.support.linalg import bordered_inverse, eliminate, inverse, solve_definite


def solve(matrix: Array, vector: Array, platform: Platform) -> Array:
    """For a positive definite matrix."""
    return (eliminate if len(vector) <= platform.eliminate else solve_definite)(matrix, vector)


def bent_at_once(
    hessian: Array,
    gradient: Array,
    z: Array,
    floor: Array,
    sign: Array,
    rows: int,
    platform: Platform,
) -> Array:
    """Without a loop: all multipliers that the full step would carry past zero stop there."""

    def without(stays: Array, rhs: Array) -> Array:
        ridge = jnp.where(stays, 1, jnp.where(jnp.arange(len(z)) < len(z) - rows, 0, floor))
        matrix = jnp.where(stays[:, None] | stays[None], 0, hessian) + jnp.diag(ridge)
        return solve(matrix, jnp.where(stays, 0, rhs), platform)

    newton = without(jnp.isinf(floor), -gradient)
    crossing = sign * (z + newton) < 0
    # This is always downhill: it leaves out uphill parts, and stops where the first one crosses.
    shares = jnp.where(crossing & (z != 0), -z / newton, 1)
    share = shares[-1] if rows == 1 else jnp.min(shares)
    short = jnp.where(crossing & ((z == 0) | (shares == share)), -z, share * newton)
    if rows == 1:
        return short
    forced = jnp.where(crossing, -z, 0)
    step = forced + without(jnp.isinf(floor) | crossing, -gradient - matmul(hessian, forced))
    step = jnp.where(sign * (z + step) < 0, -z, step)
    return jnp.where(jnp.sum(gradient * step) < 0, step, short)


def bent_in_turn(
    hessian: Array,
    gradient: Array,
    z: Array,
    floor: Array,
    sign: Array,
    rows: int,
    platform: Platform,
) -> Array:
    """Walks toward the model's minimum, pins the first multiplier to reach zero, and goes on.

    The model falls all the way, so the result is a descent step.
    """
    small = len(z) <= platform.eliminate
    solver = inverse(hessian, floor) if small else bordered_inverse(hessian, floor[-rows:])
    newton = -matmul(solver, gradient)
    Walk = tuple[Array, Array, Array, Array]

    def crossing(walk: Walk) -> Array:
        _, step, _, sign = walk
        return sign * (z + step) < 0

    def pin(walk: Walk) -> Walk:
        here, step, solver, sign = walk
        share = jnp.where(crossing(walk), (z + here) / (here - step), jnp.inf)
        j = jnp.argmin(share)
        here += jnp.clip(share[j], 0, 1) * (step - here)
        pinned = jnp.arange(len(step)) == j
        column = jnp.where(solver[j, j] > 0, solver[j] / solver[j, j], 0)
        step = jnp.where(pinned, -z, step - column * (step[j] + z[j]))
        solver = jnp.where(
            pinned[:, None] | pinned[None, :], 0, solver - jnp.outer(column, solver[j])
        )
        return here, step, solver, jnp.where(pinned, 0, sign)

    start = jnp.zeros_like(newton), newton, solver, sign
    if rows == 1:
        return jnp.where(jnp.any(crossing(start)), pin(start)[1], newton)
    return lax.while_loop(lambda walk: jnp.any(crossing(walk)), pin, start)[1]
