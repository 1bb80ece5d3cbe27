"""Reads the arguments that set a study's size and its randomness: counts, seeds and keys."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from factorqp_jax.inputs.conversion import warn
from factorqp_jax.support.arrays import is_traced


def whole_number(name: str, value: Any, least: int, most: int) -> int:
    """A number that fixes a shape or a loop, so it cannot be traced. It may be written as 1e6."""
    if is_traced(value):
        raise ValueError(f"{name} is traced, but expected a static whole number, as it sets shapes")
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if not hasattr(value, "__index__") or not least <= operator.index(value) <= most:
        raise ValueError(
            f"{name} is {value!r}, but expected a whole number from {least} to {most:,}"
        )
    return operator.index(value)


def is_key(value: Any) -> bool:
    """Whether it is an array of JAX's typed random keys."""
    return isinstance(value, Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def as_key(key: Any) -> Array:
    """A typed key, from one of those, from ``jax.random.PRNGKey``'s raw form, or from a seed."""
    if is_key(key):
        return key
    if isinstance(key, int | np.integer):
        if not jax.config.values["jax_enable_x64"] and not -(2**31) <= key < 2**32:
            warn(f"Without jax_enable_x64, the seed {key} draws what {key % 2**32} does")
        return jax.random.key(key)
    if isinstance(key, Array | np.ndarray):
        if key.ndim and key.dtype == np.uint32:
            return jax.random.wrap_key_data(jnp.asarray(key))
        if not key.ndim and key.dtype.kind in "iu":
            return jax.random.key(key)
    raise TypeError(f"key must be a JAX key or a whole number, but got {key!r:.60}")


def one_key(key: Any) -> Array:
    """`as_key`, for a call that has no batch axes."""
    typed = as_key(key)
    if typed.ndim:
        raise ValueError(f"key has shape {typed.shape}, but expected one key")
    return typed
