"""Small operations on JAX arrays that stay safe under every transformation."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Accelerators round float32 products to fewer bits unless asked not to.
matmul = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)


def finite(x: Any) -> Array:
    """``x`` with zeros for NaN and infinity, so that a zero cotangent times it stays zero."""
    return jnp.where(jnp.isfinite(x), x, 0)


def divide(x: Array | float, y: Array) -> Array:
    """``x / y``, but zero with a finite derivative where ``y`` is zero."""
    return jnp.where(y != 0, x / jnp.where(y != 0, y, 1), 0)


def root(x: Array) -> Array:
    """The square root, with a zero derivative at zero and at NaN."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), lax.stop_gradient(x) * 0)  # NaN stays


def add(terms: Any) -> Any:
    """The sum of some arrays, without the zero that `sum` begins with."""
    terms = list(terms)
    return sum(terms[1:], terms[0]) if terms else 0


def count(flags: Array, dtype: Any) -> Array:
    """How many are true, as a float, because XLA adds those faster on a CPU."""
    return jnp.sum(jnp.where(flags, jnp.ones((), dtype), 0))


def choose(condition: Array, first: Any, second: Any) -> Any:
    """`where` on pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def first_true(checks: Mapping[Any, Array], otherwise: Array | int = 0) -> Array:
    """The first key, a whole number, whose check holds."""
    found = jnp.asarray(otherwise, jnp.int32)
    for key, holds in reversed(list(checks.items())):
        found = jnp.where(holds, jnp.int32(key), found)
    return found


def only_if(wanted: Array, compute: Callable[[], Any], otherwise: Any) -> Any:
    """A `cond` that costs nothing under `vmap` unless some member of the batch wants it."""
    otherwise = varying_like(otherwise, (wanted, otherwise))

    @jax.jit  # Otherwise `vmap` would trace it twice.
    def chosen() -> Any:
        return varying_like(choose(wanted, compute(), otherwise), otherwise)

    return lax.cond(batch_any(wanted), chosen, lambda: otherwise)


def varying_like(tree: Any, sources: Any) -> Any:
    """``tree``, typed under `shard_map` as varying across devices wherever a source does."""

    def axes(leaf: Any) -> frozenset[Any]:
        kind: Any = jax.typeof(leaf)
        return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma

    def cast(leaf: Any) -> Any:
        if not (missing := tuple(wanted - axes(leaf))):
            return leaf
        ops: Any = lax  # JAX 0.7 has pvary, and later ones have pcast
        if hasattr(ops, "pcast"):
            return ops.pcast(leaf, missing, to="varying")
        return ops.pvary(leaf, missing)

    wanted = frozenset[Any]().union(*map(axes, jax.tree.leaves(sources)))
    return jax.tree.map(cast, tree)


def is_traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def is_eager() -> bool:
    """Whether this call is outside every transformation, even one that traces none of its inputs.

    A user's function may close over traced values, so a call's own arguments cannot tell.
    """
    module: Any = (
        jax.extend.core if hasattr(jax.extend.core, "get_opaque_trace_state") else jax.core
    )
    here = module.get_opaque_trace_state()
    with jax.core.eval_context():
        return here == module.get_opaque_trace_state()


def common_dtype(tree: Any) -> Any:
    """The widest float type among the arrays, at least float32; JAX's default if there is none."""
    types = [jax.typeof(leaf) for leaf in jax.tree.leaves(tree)]
    sizes = [
        t.dtype.itemsize for t in types if jnp.issubdtype(t.dtype, jnp.floating) and not t.weak_type
    ]
    if not sizes:
        return jnp.result_type(float)
    return np.dtype(np.float64 if max(sizes) == 8 else np.float32)


def cast(tree: Any, dtype: Any = None) -> Any:
    """Every leaf as an array of one float type, by default their `common_dtype`."""
    dtype = common_dtype(tree) if dtype is None else dtype
    return jax.tree.map(lambda leaf: jnp.asarray(leaf).astype(dtype), tree)


@jax.custom_batching.custom_vmap
def batch_any(flags: Array) -> Array:
    """Whether any is true, in any enclosing `vmap`. A `cond` on it is a real branch."""
    return jnp.any(flags)


@batch_any.def_vmap
def _(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return batch_any(flags), False


@jax.custom_batching.custom_vmap
def batch_sum(vector: Array) -> Array:
    """Each entry's sum over every enclosing `vmap`."""
    return jnp.sum(vector.reshape(-1, vector.shape[-1]), axis=0)


@batch_sum.def_vmap
def _(size: int, batched: list[bool], vector: Array) -> tuple[Array, bool]:
    return batch_sum(vector), False


def for_whole_batch(flag: Array) -> Array:
    """Whether ``flag`` holds throughout every enclosing `vmap`: a `cond` on it is a branch."""
    return ~batch_any(~flag)
