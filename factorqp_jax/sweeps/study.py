"""One scenario of a sweep: it is drawn from its number, solved, and reduced to figures."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from factorqp_jax.inputs import setting
from factorqp_jax.inputs.labels import Labels
from factorqp_jax.scenarios import Generator
from factorqp_jax.sweeps.results import Reading, as_figures, read

Keep = Sequence[str] | Callable[[Any, Any], Mapping[str, Any]]


class Study:
    """The user's functions, joined into one function of a scenario's number.

    Attributes:
        assets: the labels of the result's assets. They are known once a scenario has been traced.
    """

    def __init__(
        self, generator: Generator, solve: Callable[[Any], Any], keep: Keep, key: Array
    ) -> None:
        self.assets: Labels | None = None
        self._generator = generator
        self._solve = solve
        self._keep = keep
        # As a NumPy array, the key is tied to no mesh.
        self._key_data = np.asarray(jax.random.key_data(key))
        self._key_kind = jax.random.key_impl(key)

    def __call__(self, index: Array) -> tuple[dict[str, Array], Array | None]:
        """A scenario's figures, with ``status`` among them, and its weights if it has any."""
        # Under vmap, keys other than Threefry's draw a whole batch's numbers from its first key.
        draw = self._draw if "threefry" in str(self._key_kind) else _one_by_one(self._draw)
        scenario = draw(index)
        with setting.within(path_assets=self._generator.assets):
            result = self._solve(scenario)
        reading = read(result)
        self.assets = reading.assets
        figures = {"status": reading.status.astype(jnp.int8)} | reading.figures
        if self._generator.figures:
            figures |= self._generator.figures(result, index)
        return figures | self._kept(scenario, result, reading, figures), reading.weights

    def _draw(self, index: Array) -> Any:
        key = jax.random.wrap_key_data(jnp.asarray(self._key_data), impl=self._key_kind)
        return self._generator(jax.random.fold_in(key, index), index)

    def _kept(
        self, scenario: Any, result: Any, reading: Reading, figures: dict[str, Array]
    ) -> dict[str, Array]:
        """The figures that ``keep`` adds to the default ``figures``."""
        if callable(self._keep):
            kept = as_figures("keep", self._keep(scenario, result))
            if taken := kept.keys() & figures.keys():
                raise ValueError(
                    f"keep returned {sorted(taken)}, which the sweep keeps anyway. Use another name"
                )
            return kept
        names = [self._keep] if isinstance(self._keep, str) else self._keep
        named = {
            name: reading.extras.get(name, getattr(result, name, None))
            for name in names
            if name not in figures
        }
        if unknown := [name for name, value in named.items() if not isinstance(value, Array)]:
            raise ValueError(
                f"keep names {unknown}, which are not arrays of this {type(result).__name__}"
            )
        return as_figures("keep", named)


def _one_by_one(draw: Callable[[Array], Any]) -> Callable[[Array], Any]:
    """Makes `vmap` run ``draw`` in a loop. Arrays that do not depend on the index stay shared."""
    varies: list[Any] = []
    looped = jax.custom_batching.custom_vmap(draw)
    probe = jax.custom_batching.custom_vmap(lambda scenario: scenario)

    @probe.def_vmap
    def _(size: int, batched: list[Any], scenario: Any) -> Any:
        varies[:] = batched
        return scenario, batched[0]

    @looped.def_vmap
    def _(size: int, batched: list[bool], indices: Array) -> Any:
        jax.eval_shape(jax.vmap(lambda index: probe(draw(index))), indices)
        drawn = lax.map(draw, indices)
        return jax.tree.map(lambda a, own: a if own else a[0], drawn, varies[0]), varies[0]

    return looped
