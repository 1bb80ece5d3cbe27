"""A JAX primitive for a routine that has two forms, one in the kernel and one in JAX.

It collects the axes of every enclosing `vmap`, so a routine sees the whole batch and what it
shares. The form is chosen when the program is lowered for a device, and only that one is traced.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jax.sharding import NamedSharding, PartitionSpec

from factorqp_jax.kernel import library
from factorqp_jax.options import Backend
from factorqp_jax.support.arrays import varying_like
from factorqp_jax.support.broadcasting import broadcast_map


class Routine(NamedTuple):
    """All three functions take the call's arguments. The last two also take the batch's rank."""

    results: Callable[..., Any]  # the shapes and types for one scenario
    in_kernel: Callable[..., list[Array]] | None  # also takes the results' shapes
    in_jax: Callable[..., Any]  # also takes "cpu", "cuda", "tpu" or "accelerator"


def twins(job: str, function: Callable[[Any], Any], results: Callable[[Any], Any]) -> Routine:
    """Pairs a job of the kernel with a one-scenario JAX function. Both take one named tuple."""

    def in_jax(given: Any, rank: int, _: str) -> Any:
        return broadcast_map(function, [rank] * len(jax.tree.leaves(given)), given)

    return Routine(results, functools.partial(library.run, job), in_jax)


def like(array: Any, *shape: int) -> Any:
    """Describes a result of this shape and of the array's type."""
    return jax.ShapeDtypeStruct(shape, np.dtype(array.dtype))


_call = Primitive("factorqp")
_call.multiple_results = True


def call(routine: Routine, *arguments: Any, backend: Backend = "auto") -> Any:
    """Runs a routine on one scenario. The arguments may not carry a derivative."""
    obstacle = None if backend == "jax" else library.obstacle()
    if obstacle and backend == "native":
        raise RuntimeError(f"backend='native' cannot serve: {obstacle}. Use backend='auto'")
    leaves, tree = jax.tree.flatten(arguments)
    results = _call.bind(
        *leaves, routine=routine, tree=tree, rank=0, backend="jax" if obstacle else backend
    )
    structure = jax.tree.structure(routine.results(*arguments))
    return varying_like(jax.tree.unflatten(structure, results), leaves)


def _results(routine: Routine, leaves: Any, tree: Any, rank: int) -> Any:
    batch = np.broadcast_shapes(*(a.shape[:rank] for a in leaves))
    one = tree.unflatten(jax.ShapeDtypeStruct(a.shape[rank:], a.dtype) for a in leaves)
    return jax.tree.map(
        lambda a: jax.ShapeDtypeStruct((*batch, *a.shape), a.dtype), routine.results(*one)
    )


@_call.def_abstract_eval
def _abstract(*leaves: Any, routine: Routine, tree: Any, rank: int, backend: Backend) -> list[Any]:
    results = jax.tree.leaves(_results(routine, leaves, tree, rank))
    whole = NamedSharding(leaves[0].sharding.mesh, PartitionSpec())
    return [jax.core.ShapedArray(result.shape, result.dtype, sharding=whole) for result in results]


@_call.def_impl
def _eager(*leaves: Array, **params: Any) -> Any:
    with jax.disable_jit(False):
        return _compiled(*leaves, **params)


_compiled = jax.jit(
    lambda *leaves, **params: _call.bind(*leaves, **params),
    static_argnames=("routine", "tree", "rank", "backend"),
)


def _batch(leaves: Any, axes: Any, *, rank: int, **params: Any) -> tuple[Any, list[int]]:
    moved = [
        a[None] if axis is None else jnp.moveaxis(a, axis, 0)
        for a, axis in zip(leaves, axes, strict=True)
    ]
    results = _call.bind(*moved, rank=rank + 1, **params)
    return results, [0] * len(results)


def _lower(
    device: str, *leaves: Array, routine: Routine, tree: Any, rank: int, backend: Backend
) -> list[Array]:
    arguments, shapes = tree.unflatten(leaves), _results(routine, leaves, tree, rank)
    if jax.tree.leaves(shapes)[0].size == 0:
        return [jnp.zeros(s.shape, s.dtype) for s in jax.tree.leaves(shapes)]
    if device == "cpu" and backend != "jax" and routine.in_kernel:
        return routine.in_kernel(*arguments, rank, shapes)
    if backend == "native":
        raise RuntimeError(
            "backend='native' cannot serve: it runs on CPUs only. Use backend='auto'"
        )
    return jax.tree.leaves(routine.in_jax(*arguments, rank, device))


def _is_split(axes: Any) -> bool:
    """Whether the compiler will partition the program, as it does outside a whole `shard_map`."""
    if hasattr(axes, "manual_axes"):
        return any(
            size > 1 and name not in axes.manual_axes for name, size in axes.mesh.shape.items()
        )
    return getattr(axes, "num_devices", 1) > 1


def _lowering(device: str, context: Any, *operands: Any, backend: Backend, **params: Any) -> Any:
    # An exported program must run where the kernel is not installed.
    exported = context.module_context.lowering_parameters.for_export
    if backend == "auto" and exported:
        backend = "jax"
    # CUDA's own program fixes a layout, which JAX can neither export nor split among devices.
    if device == "cuda" and (exported or _is_split(context.module_context.axis_context)):
        device = "accelerator"
    # A routine sees one device's data, so it is spared the types that shard_map gives that data.
    plain = [jax.core.ShapedArray(a.shape, a.dtype) for a in context.avals_in]
    rule = mlir.lower_fun(functools.partial(_lower, device))
    return rule(context.replace(avals_in=plain), *operands, backend=backend, **params)


batching.primitive_batchers[_call] = _batch
for _name in ("cpu", "cuda", "tpu"):
    mlir.register_lowering(_call, functools.partial(_lowering, _name), platform=_name)
mlir.register_lowering(_call, functools.partial(_lowering, "accelerator"))
