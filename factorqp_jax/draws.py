"""Random multiples from a table, which are most of the work of drawing a shock.

The kernel's twin draws the same bits as JAX, whose Threefry on a CPU passes over memory ten times.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from factorqp_jax.solver import primitive
from factorqp_jax.support.arrays import is_traced

SIZE = 2**16  # of a table
_THREEFRY = "threefry2x32"


class _Draw(NamedTuple):
    key: Array  # its two words
    table: Array
    base: Array


def multiples(key: Array, table: Array, base: Array) -> Array:
    """Each entry of ``base`` times an entry of ``table``, chosen by 16 of the key's random bits."""
    usual = jax.config.values["jax_threefry_partitionable"]
    if not usual or str(jax.random.key_impl(key)) != _THREEFRY:
        return _drawn(key, table, base)
    draw = functools.partial(_Draw, jax.random.key_data(key), table)
    if is_traced(base):  # and so may carry a derivative
        return base * primitive.call(_ROUTINE, draw(jnp.ones(base.shape, base.dtype)))
    return primitive.call(_ROUTINE, draw(base))


def _drawn(key: Array, table: Array, base: Array) -> Array:
    bits = jax.random.bits(key, ((len(base) + 1) // 2,), jnp.uint32)
    picks = lax.bitcast_convert_type(bits, jnp.uint16).reshape(-1)[: len(base)].astype(jnp.int32)
    return base * table.at[picks].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _in_jax(given: _Draw) -> Array:
    return _drawn(jax.random.wrap_key_data(given.key, impl=_THREEFRY), given.table, given.base)


_ROUTINE = primitive.twins(
    "draws", _in_jax, lambda given: primitive.like(given.base, *given.base.shape)
)
