"""Runs a function of one scenario over a batch, without copying what the batch shares."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec


def broadcast_batches(batches: Mapping[str, tuple[int, ...]]) -> tuple[int, ...]:
    if symbolic := [n for n, shape in batches.items() if not all(type(s) is int for s in shape)]:
        raise TypeError(
            f"{symbolic[0]} has the symbolic batch shape {batches[symbolic[0]]}, but the program "
            "depends on the batch's size. Export one function for each size"
        )
    try:
        return np.broadcast_shapes(*batches.values())
    except ValueError:
        found = ", ".join(f"{name} {shape}" for name, shape in batches.items() if shape)
        raise ValueError(f"The leading (batch) axes do not broadcast: {found}") from None


def broadcast_map(function: Callable[..., Any], ranks: Sequence[int], *arguments: Any) -> Any:
    """``function`` mapped over the leading axes of each leaf, which broadcast as in NumPy.

    ``ranks`` lists how many leading axes each leaf has. Unlike broadcasting, this leaves a leaf
    unmapped along the axes where it is shared.
    """
    leaves, tree = jax.tree.flatten(arguments)

    def one(*leaves: Array) -> Any:
        return function(*jax.tree.unflatten(tree, leaves))

    def local(*leaves: Array) -> Any:
        shapes = [leaf.shape[:rank] for leaf, rank in zip(leaves, ranks, strict=True)]
        batch, mapped = np.broadcast_shapes(*shapes), one
        for axis in range(1, len(batch) + 1):
            axes = tuple(0 if len(s) >= axis and s[-axis] != 1 else None for s in shapes)
            mapped = jax.vmap(mapped, axes, axis_size=batch[-axis])
        return mapped(
            *(
                lax.squeeze(leaf, [i for i, size in enumerate(shape) if size == 1])
                for leaf, shape in zip(leaves, shapes, strict=True)
            )
        )

    return on_each_device(local, ranks, leaves)


def on_each_device(function: Callable[..., Any], ranks: Sequence[int], leaves: list[Any]) -> Any:
    """``function(*leaves)``. On a mesh with explicit axes, each device takes its own scenarios.

    The batch is split as the first leaf to split each of its axes is. Other axes are gathered.
    """
    shardings = [jax.typeof(leaf).sharding for leaf in leaves]
    mesh = next((s.mesh for s in shardings if s.mesh.explicit_axes), None)
    if mesh is None:
        return function(*leaves)
    if not any(any(sharding.spec) for sharding in shardings):
        # An enclosing vmap may split it, and shard_map cannot take that axis over.
        with jax.sharding.use_abstract_mesh(mesh):
            whole = NamedSharding(mesh, PartitionSpec())
            return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=whole)(
                *leaves
            )
    split: list[Any] = [None] * max(ranks)
    free = set(mesh.explicit_axes)
    for sharding, rank in zip(shardings, ranks, strict=True):
        for axis, entry in zip(range(-rank, 0), sharding.spec, strict=False):
            used = set(entry if isinstance(entry, tuple) else (entry,))
            if split[axis] is None and used <= free:
                split[axis], free = entry, free - used
    specs = tuple(
        PartitionSpec(*(split[i - rank] if leaf.shape[i] > 1 else None for i in range(rank)))
        for leaf, rank in zip(leaves, ranks, strict=True)
    )
    with jax.sharding.use_abstract_mesh(mesh):
        placed = [
            jax.sharding.reshard(leaf, NamedSharding(mesh, spec))
            for leaf, spec in zip(leaves, specs, strict=True)
        ]
        return jax.shard_map(
            function,
            mesh=mesh,
            in_specs=specs,
            out_specs=PartitionSpec(*split),
            axis_names=frozenset(mesh.explicit_axes),
            check_vma=False,
        )(*placed)


def gathered(array: Any) -> Any:
    """An array that is whole on every device, so that any index into it is unambiguous."""
    sharding = jax.typeof(array).sharding
    if not any(sharding.spec):
        return array
    mesh = sharding.mesh if isinstance(array, jax.core.Tracer) else array.sharding.mesh
    return jax.sharding.reshard(array, NamedSharding(mesh, PartitionSpec()))


def mesh_of(value: Any) -> Mesh | None:
    """The mesh that a concrete array lives on, if it lives on one."""
    if not isinstance(value, Array) or isinstance(value, jax.core.Tracer):
        return None
    mesh = getattr(value.sharding, "mesh", None)
    return mesh if mesh is not None and mesh.axis_names else None
