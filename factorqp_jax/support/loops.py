"""A `while_loop` for small states under `vmap`, which is quick to compile and to launch."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from factorqp_jax.support.arrays import batch_any

State = TypeVar("State")


@jax.custom_batching.custom_vmap
def _batched_like(tree: Any, source: Any) -> Any:
    """``tree``, batched along each enclosing `vmap` along which either argument is."""
    return tree


@_batched_like.def_vmap
def _(size: int, batched: list[Any], tree: Any, source: Any) -> tuple[Any, Any]:
    def whole(leaf: Array, mapped: bool) -> Array:
        return leaf if mapped else jnp.broadcast_to(leaf, (size, *leaf.shape))

    tree = _batched_like(jax.tree.map(whole, tree, batched[0]), source)
    return tree, jax.tree.map(lambda _: True, tree)


def while_any(
    going: Callable[[State], Array], body: Callable[[State], State], start: State, like: Array
) -> State:
    """Repeats ``body`` while any member of the batch is ``going``.

    The body must leave the others as they are. The state's numbers travel as one vector of the
    type of ``like``, since each array of a state costs kernels of its own. The vector is batched
    as ``like`` is from the start. Otherwise `vmap` would trace the body again for each array that
    it finds to be batched. Whole numbers in the state are exact up to 2²⁴.
    """
    leaves, tree = jax.tree.flatten(start)
    numbers = [i for i, leaf in enumerate(leaves) if leaf.ndim == 0]

    def pack(state: State) -> tuple[Array, list[Array]]:
        flat = jax.tree.leaves(state)
        # A concatenation would be compiled with a copy, for each entry, of all that leads to it.
        vector = jnp.zeros(len(numbers), like.dtype)
        places = np.arange(len(numbers))
        for place, i in enumerate(numbers):
            vector = lax.select(
                places == place, lax.broadcast(flat[i].astype(like.dtype), vector.shape), vector
            )
        return vector, [leaf for leaf in flat if leaf.ndim]

    def unpack(packed: tuple[Array, list[Array]]) -> State:
        scalars, arrays = iter(jnp.unstack(packed[0])), iter(packed[1])
        return jax.tree.unflatten(
            tree, [next(arrays) if a.ndim else next(scalars).astype(a.dtype) for a in leaves]
        )

    return unpack(
        lax.while_loop(
            lambda packed: batch_any(going(unpack(packed))),
            lambda packed: pack(body(unpack(packed))),
            _batched_like(pack(start), like),
        )
    )
