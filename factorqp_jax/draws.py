"""The random numbers behind the scenario generators, which the kernel draws faster than XLA.

They are JAX's own for the key: the same bits, and normals that differ only by rounding. On a CPU,
XLA's Threefry passes over its arrays ten times, and its normals take half a second to compile.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from factorqp_jax.kernel import primitive
from factorqp_jax.support.arrays import is_traced

SIZE = 2**16  # The table that `multiples` picks from has this many entries.
_THREEFRY = "threefry2x32"


class _Key(NamedTuple):
    key: Array  # The key's two 32-bit words.


class _Draw(NamedTuple):
    key: Array
    table: Array
    base: Array


def normal(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """`jax.random.normal`, in float32 or float64."""
    size = math.prod(shape)
    if not _kernel_can_draw(key) or size >= 2**32:
        return jax.random.normal(key, shape, dtype)
    return primitive.call(_normals(size, dtype), _Key(jax.random.key_data(key))).reshape(shape)


def multiples(key: Array, table: Array, base: Array) -> Array:
    """Each entry of ``base`` times an entry of ``table``, chosen by 16 of the key's random bits."""
    if not _kernel_can_draw(key):
        return _multiples(key, table, base)
    draw = functools.partial(_Draw, jax.random.key_data(key), table)
    if is_traced(base):  # A traced array may carry a derivative, which the kernel lacks.
        return base * primitive.call(_MULTIPLES, draw(jnp.ones(base.shape, base.dtype)))
    return primitive.call(_MULTIPLES, draw(base))


def _kernel_can_draw(key: Array) -> bool:
    """Whether the kernel can draw for ``key``, which must be one key of JAX's default kind."""
    usual = jax.config.values.get("jax_threefry_partitionable", True)
    return (
        usual and str(jax.random.key_impl(key)) == _THREEFRY and jax.random.key_data(key).ndim == 1
    )


def _as_key(words: Array) -> Array:
    return jax.random.wrap_key_data(words, impl=_THREEFRY)


@functools.cache
def _normals(size: int, dtype: Any) -> primitive.Routine:
    return primitive.twins(
        "normals",
        lambda given: jax.random.normal(_as_key(given.key), (size,), dtype),
        lambda _: jax.ShapeDtypeStruct((size,), dtype),
    )


def _multiples(key: Array, table: Array, base: Array) -> Array:
    bits = jax.random.bits(key, ((len(base) + 1) // 2,), jnp.uint32)
    picks = lax.bitcast_convert_type(bits, jnp.uint16).reshape(-1)[: len(base)].astype(jnp.int32)
    return base * table.at[picks].get(mode="promise_in_bounds", wrap_negative_indices=False)


_MULTIPLES = primitive.twins(
    "multiples",
    lambda given: _multiples(_as_key(given.key), given.table, given.base),
    lambda given: primitive.like(given.base, *given.base.shape),
)
