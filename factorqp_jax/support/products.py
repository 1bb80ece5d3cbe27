"""Products on both sides of a large matrix, whose gradient fills one array of its size, not three.

JAX would transpose each product alone and add the two results. Here a primitive passes both
products through unchanged, and tells the transpose that they belong together.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from factorqp_jax.support.arrays import matmul, varying_like


def on_both_sides(left: Array, right: Array, x: Array) -> tuple[Array, Array]:
    """``left x`` and ``right xᵀ``."""
    left, right, x = varying_like((left, right, x), (left, right, x))
    products = matmul(left, x), jnp.inner(right, x, precision="highest")
    return tuple(_paired.bind(left, right, x, *products))  # type: ignore[return-value]


def _jvp(primals: Any, tangents: Any) -> Any:
    only_x = [isinstance(dot, ad.Zero) for dot in tangents] == [True, True, False, False, False]
    dots = _paired.bind(*primals[:2], *tangents[2:]) if only_x else list(tangents[3:])
    return _paired.bind(*primals), dots


def _transpose(cotangents: Any, left: Array, right: Array, *_: Any) -> list[Any]:
    first, second = map(ad.instantiate_zeros, cotangents)
    rows, columns = jnp.concatenate([left, second], -2), jnp.concatenate([first, right], -2)
    return [
        None,
        None,
        jnp.einsum("...ki,...kj->...ij", rows, columns, precision="highest"),
        None,
        None,
    ]


def _batch(operands: Any, axes: Any) -> Any:
    if None in axes:  # then the gradient is summed over the batch, which is left to JAX
        return _products(*operands), _products(*axes)
    return _paired.bind(*map(jnp.moveaxis, operands, axes, [0] * len(axes))), [0, 0]


def _products(*operands: Any) -> list[Any]:
    return list(operands[3:])


_paired = Primitive("paired")
_paired.multiple_results = True
_paired.def_impl(_products)
_paired.def_abstract_eval(_products)
mlir.register_lowering(_paired, lambda _, *operands: _products(*operands))
ad.primitive_jvps[_paired] = _jvp
ad.primitive_transposes[_paired] = _transpose
batching.primitive_batchers[_paired] = _batch
