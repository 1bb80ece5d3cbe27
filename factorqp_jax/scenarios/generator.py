"""The type of a sweep's source of scenarios."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ParamSpec

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from factorqp_jax.inputs.labels import Labels
from factorqp_jax.support.arrays import is_eager
from factorqp_jax.support.broadcasting import gathered, mesh_of

P = ParamSpec("P")


@dataclasses.dataclass(frozen=True)
class Generator:
    """Scenarios that may depend on their number as well as their key.

    Attributes:
        draw: ``draw(key, index)`` returns a scenario.
        count: the number of scenarios, if it is finite.
        figures: ``figures(result, index)`` returns a dict of figures that a sweep always keeps.
        assets: the labels of a scenario's columns, if it is a path of returns. A backtest of the
            path in a sweep aligns labelled arguments with them.
    """

    draw: Callable[[Array, Any], Any]
    count: int | None = None
    figures: Callable[[Any, Any], dict[str, Array]] | None = None
    assets: Labels | None = None

    def __call__(self, key: Array, index: Any = 0) -> Any:
        return self.draw(key, index)


def off_mesh(make: Callable[P, Generator]) -> Callable[P, Generator]:
    """Keeps a generator's arrays off the caller's mesh, since a sweep has a mesh of its own."""

    def freed(argument: Any) -> Any:
        if not any(map(mesh_of, jax.tree.leaves(argument))):
            return argument
        return jax.tree.map(lambda a: np.asarray(gathered(a)) if mesh_of(a) else a, argument)

    @functools.wraps(make)
    def without_mesh(*arguments: P.args, **keywords: P.kwargs) -> Generator:
        if not is_eager():
            return make(*arguments, **keywords)
        plain, named = list(map(freed, arguments)), {n: freed(v) for n, v in keywords.items()}
        in_force = jax.sharding.get_abstract_mesh().axis_names
        with jax.set_mesh(Mesh(np.empty((), object), ())) if in_force else contextlib.nullcontext():
            return make(*plain, **named)

    return without_mesh
