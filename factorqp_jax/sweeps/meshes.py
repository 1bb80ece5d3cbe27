"""Spreads a chunk's scenarios over a mesh of devices."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from factorqp_jax.support.broadcasting import mesh_of
from factorqp_jax.support.programs import nested


class Placement(NamedTuple):
    """The mesh that a sweep runs on."""

    mesh: Mesh
    splits: bool  # The devices share the work. Otherwise each of them solves every scenario.

    def spread(self, solve_all: Callable[[Array], Any], per_device: int) -> Callable[[Array], Any]:
        """A jitted function that calls ``solve_all`` on the chunk that begins at its argument."""
        mesh = self.mesh

        def own_share(start: Array) -> Any:
            first = start + lax.axis_index(mesh.axis_names) * per_device
            return solve_all(first + jnp.arange(per_device, dtype=jnp.int32))

        def whole_chunk(start: Array) -> Any:
            return solve_all(start + jnp.arange(per_device * mesh.size, dtype=jnp.int32))

        chunk: Callable[[Array], Any] = whole_chunk
        if self.splits:
            split = PartitionSpec(mesh.axis_names)
            chunk = jax.shard_map(
                own_share, mesh=mesh, in_specs=PartitionSpec(), out_specs=split, check_vma=False
            )
        everywhere = NamedSharding(mesh, PartitionSpec())
        return jax.jit(chunk, in_shardings=everywhere, out_shardings=everywhere)


def on_devices(devices: Sequence[Any] | None) -> Placement:
    """A mesh of the sweep's own, on these devices or on all of them."""
    return Placement(Mesh(np.array(devices or jax.devices()), ("scenario",)), splits=True)


def on_users_mesh(study: Callable[[Array], Any]) -> Placement | None:
    """The mesh of an array that ``study`` closes over, or else the mesh in force, if any."""
    try:
        program = jax.make_jaxpr(lambda index: study(index))(np.int32(0))
    except Exception:  # A mesh is not to blame, so the caller raises the first error.
        return None
    constants = (constant for part in nested(program) for constant in getattr(part, "consts", ()))
    mesh = next(filter(None, map(mesh_of, constants)), mesh_of(jnp.zeros(())))
    return None if mesh is None else Placement(mesh, splits=False)
