"""The Newton step, bent so that no inequality's multiplier changes sign."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from factorqp_jax.solver.xla.platforms import Platform
from factorqp_jax.support.arrays import matmul
from factorqp_jax.support.linalg import eliminate, solve_definite


def solve(hessian: Array, rhs: Array, stays: Array, platform: Platform) -> Array:
    """The solution in which each unknown that ``stays`` is zero."""
    matrix = jnp.where(stays[:, None] | stays[None], np.eye(len(rhs), dtype=rhs.dtype), hessian)
    method = eliminate if len(rhs) <= platform.eliminate else solve_definite
    return method(matrix, jnp.where(stays, 0, rhs))


def bent(
    hessian: Array,
    gradient: Array,
    z: Array,
    stays: Array,
    sign: Array,
    rows: int,
    platform: Platform,
) -> Array:
    """A descent step after which each unknown still has its ``sign``, if that is not zero."""
    newton = solve(hessian, -gradient, stays, platform)
    crossing = sign * (z + newton) < 0
    # This is always downhill. A multiplier that is zero and would cross goes against its own
    # gradient, so it is left out. The step then stops where the first of the others crosses.
    shares = jnp.where(crossing & (z != 0), -z / newton, 1)
    share = shares[-1] if rows == 1 else jnp.min(shares)
    first = crossing & ((z == 0) | (shares == share))
    short = jnp.where(first, -z, share * newton)
    if rows == 1:
        return short
    # This is usually better: those stop at zero whose own gradient leads there, and the others
    # adapt. Where rows repeat each other the step is huge, and many more cross without cause.
    stops = first | (crossing & (sign * gradient > 0))
    forced = jnp.where(stops, -z, 0)
    step = forced + solve(hessian, -gradient - matmul(hessian, forced), stays | stops, platform)
    step = jnp.where(sign * (z + step) < 0, -z, step)

    def gain(step: Array) -> Array:
        """How far the quadratic model can fall along a step."""
        slope, curvature = jnp.sum(gradient * step), jnp.sum(hessian * jnp.outer(step, step))
        length = jnp.clip(-slope / curvature, 0, 1)
        return -length * (slope + length * curvature / 2)

    return jnp.where(gain(step) > gain(short) / 4, step, short)
