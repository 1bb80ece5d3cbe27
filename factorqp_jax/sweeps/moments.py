"""Sums a chunk's weights on its device, in one pass if the C++ kernel is there."""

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

# A chunk is summed in up to this many equal slices, which threads can share.
SLICES = 16


class _Slice(NamedTuple):
    weights: Array  # scenarios × assets
    counted: Array
    centre: Array


class _Sums(NamedTuple):
    total: Array  # For each asset, the sum of its deviations from the centre.
    squares: Array  # For each asset, the sum of their squares.
    held: Array  # For each asset, the scenarios that hold it.
    holdings: Array  # For each scenario, the assets that it holds.


def moments(weights: Array, counted: Array) -> tuple[Moments, Array]:
    """The moments of the ``counted`` scenarios, and how many assets each scenario holds."""
    if counted.ndim > 1:
        return jax.vmap(moments, 1, 1)(weights, counted)
    # The sums are of deviations from one scenario's weights, so that few digits cancel.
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
