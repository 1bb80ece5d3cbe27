"""Sums a chunk's weights on its device. The kernel's twin reads them once."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from factorqp_jax.kernel import primitive
from factorqp_jax.kernel.primitive import like
from factorqp_jax.support.arrays import divide, finite
from factorqp_jax.sweeps.summary import Moments

SLICES = 16  # that threads can share, where they divide the chunk


class _Slice(NamedTuple):
    weights: Array  # scenarios × assets
    counted: Array
    centre: Array


class _Sums(NamedTuple):
    total: Array  # of each asset's deviations from the centre
    squares: Array
    held: Array
    holdings: Array  # of each scenario


def moments(weights: Array, counted: Array) -> tuple[Moments, Array]:
    """Of the ``counted`` scenarios along the first axis, and how many assets each of them holds."""
    if counted.ndim > 1:
        return jax.vmap(moments, 1, 1)(weights, counted)
    # Deviations from one of the scenarios cancel few digits.
    weights = lax.stop_gradient(weights)
    centre = finite(weights[jnp.argmax(counted)])
    shape = math.gcd(len(counted), SLICES), -1
    slices = weights.reshape(*shape, len(centre)), counted.reshape(shape)
    sums = jax.vmap(lambda x, use: primitive.call(_ROUTINE, _Slice(x, use, centre)))(*slices)
    total, squares, held = (jnp.sum(a, 0, a.dtype, keepdims=True) for a in sums[:3])
    solved = jnp.broadcast_to(jnp.sum(counted, dtype=jnp.int32), total.shape)
    shift = divide(total, solved.astype(total.dtype))
    mean = jnp.where(solved > 0, centre[None] + shift, 0)
    found = Moments(solved, mean, jnp.maximum(squares - shift * total, 0), held)
    return found, sums.holdings.reshape(-1)


def _in_jax(given: _Slice) -> _Sums:
    counted = given.counted[:, None]
    deviations = jnp.where(counted, given.weights - given.centre[None], 0)
    held = counted & (given.weights != 0)
    return _Sums(
        jnp.sum(deviations, 0),
        jnp.sum(deviations**2, 0),
        *(jnp.sum(held, axis, jnp.int32) for axis in (0, 1)),
    )


def _results(given: _Slice) -> _Sums:
    (count, p), whole = given.weights.shape, np.int32(0)
    return _Sums(like(given.weights, p), like(given.weights, p), like(whole, p), like(whole, count))


_ROUTINE = primitive.twins("moments", _in_jax, _results)
