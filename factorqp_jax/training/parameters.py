"""Separates the numbers that training changes from the rest of the user's parameters.

Equinox and Flax are never imported here. Whoever has one of their networks has imported it.
"""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from factorqp_jax.inputs.scalars import is_key


class Parameters(NamedTuple):
    """The arrays that change. Each field has the structure of the user's pytree."""

    trained: Any  # The optimiser changes these.
    statistics: Any  # A network changes these itself, as batch normalisation does its averages.


class _Part:
    """A leaf of the user's pytree that is never changed, such as a function or a name."""

    def __init__(self, node: Any) -> None:
        self.node = node
        self.first = Parameters(None, None)

    def joined(self, trained: Any, statistics: Any) -> Any:
        """The node as the user wrote it, with these values."""
        return self.node

    def in_use(self, trained: Any, statistics: Any, key: Array, training: bool) -> Any:
        """The node as one period's prediction sees it."""
        return self.joined(trained, statistics)

    def statistics(self, used: Any) -> Any:
        """The statistics that a prediction has left in the node."""
        return None


class _Floats(_Part):
    def __init__(self, node: Any) -> None:
        array = jnp.asarray(node)
        # A Python float's type would change at the first step, which a loop does not allow.
        self.first = Parameters(array.astype(array.dtype), None)

    def joined(self, trained: Any, statistics: Any) -> Any:
        return trained


class _Equinox(_Part):
    """Its arrays of floats are trained. Python numbers, such as a dropout rate, are not."""

    def __init__(self, node: Any) -> None:
        self._library = sys.modules["equinox"]
        trained, self._fixed = self._library.partition(node, self._library.is_inexact_array)
        self.first = Parameters(trained, None)

    def joined(self, trained: Any, statistics: Any) -> Any:
        return self._library.combine(trained, self._fixed)

    def in_use(self, trained: Any, statistics: Any, key: Array, training: bool) -> Any:
        network = self.joined(trained, statistics)
        return network if training else self._library.nn.inference_mode(network)


class _Flax(_Part):
    """Its `Param` variables are trained, and its random streams start anew for each prediction."""

    def __init__(self, node: Any) -> None:
        self._nnx = nnx = sys.modules["flax.nnx"]
        self._graph, trained, statistics, self._keys, self._fixed = nnx.split(
            node, nnx.Param, nnx.BatchStat, nnx.RngKey, ...
        )
        self.first = Parameters(trained, statistics)

    def _merged(self, *states: Any) -> Any:
        # Mapping makes new variables, so that a call of the network changes none of the old ones.
        return self._nnx.merge(self._graph, *jax.tree.map(lambda a: a, (*states, self._fixed)))

    def joined(self, trained: Any, statistics: Any) -> Any:
        return self._merged(trained, statistics, self._keys)

    def in_use(self, trained: Any, statistics: Any, key: Array, training: bool) -> Any:
        def renewed(own: Array) -> Array:
            bits = jax.random.bits(key, (), np.uint32)
            keys = jax.vmap(jax.random.fold_in, (0, None))(own.reshape(-1), bits)
            return keys.reshape(own.shape)

        network = self._merged(trained, statistics, jax.tree.map(renewed, self._keys))
        if not training:
            network.eval()
        return network

    def statistics(self, used: Any) -> Any:
        return self._nnx.state(used, self._nnx.BatchStat)


_NETWORKS = {"equinox": _Equinox, "flax.nnx": _Flax}


def _network_kind(node: Any) -> Callable[[Any], _Part] | None:
    for name, kind in _NETWORKS.items():
        if isinstance(node, getattr(sys.modules.get(name), "Module", ())):
            return kind
    return None


def _part(path: Any, node: Any) -> _Part:
    if (network := _network_kind(node)) is not None:
        return network(node)
    if is_key(node) or not isinstance(node, int | float | np.number | np.ndarray | Array):
        if hasattr(node, "to_numpy"):
            raise TypeError(
                f"params{jax.tree_util.keystr(path)} is a {type(node).__name__}, but expected "
                "arrays. Pass its .to_numpy(), in the order in which predict uses it"
            )
        return _Part(node)
    dtype = jnp.result_type(node)
    if jnp.issubdtype(dtype, jnp.integer):
        raise TypeError(
            f"params{jax.tree_util.keystr(path)} holds whole numbers, which cannot be trained. "
            "Write floats, such as 0.0, or let predict close over a number that is fixed"
        )
    return _Part(node) if dtype == np.bool_ else _Floats(node)


class Template:
    """The user's parameters, into which other values of the changing arrays can be put."""

    def __init__(self, params: Any) -> None:
        self._tree: Any
        nodes, self._tree = jax.tree.flatten_with_path(
            params, is_leaf=lambda node: _network_kind(node) is not None
        )
        self._parts = [_part(path, node) for path, node in nodes]
        self.first = Parameters(
            self._tree.unflatten(part.first.trained for part in self._parts),
            self._tree.unflatten(part.first.statistics for part in self._parts),
        )
        if not jax.tree.leaves(self.first.trained):
            raise ValueError("params has no floats to train. Pass a pytree of arrays, or a network")

    def _each(self, values: Parameters) -> list[tuple[_Part, Any, Any]]:
        by_part = map(self._tree.flatten_up_to, values)
        return list(zip(self._parts, *by_part, strict=True))

    def joined(self, values: Parameters) -> Any:
        return self._tree.unflatten(part.joined(*own) for part, *own in self._each(values))

    def in_use(self, values: Parameters, key: Array, training: bool) -> Any:
        """The parameters for one prediction. Unless it is for ``training``, dropout is off."""
        return self._tree.unflatten(
            part.in_use(trained, statistics, key, training)
            for part, trained, statistics in self._each(values)
        )

    def statistics(self, used: Any) -> Any:
        nodes = self._tree.flatten_up_to(used)
        return self._tree.unflatten(
            part.statistics(node) for part, node in zip(self._parts, nodes, strict=True)
        )
