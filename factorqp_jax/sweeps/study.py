"""One scenario of a sweep: it is drawn from its number, solved, and reduced to figures."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from factorqp_jax.inputs.records import fields
from factorqp_jax.scenarios import Generator
from factorqp_jax.solution import Solution

Keep = Sequence[str] | Callable[[Any, Solution], Mapping[str, Any]]


class Study:
    """The user's functions, joined into one function of a scenario's number."""

    def __init__(
        self, generator: Generator, solve: Callable[[Any], Solution], keep: Keep, key: Array
    ) -> None:
        self._generator = generator
        self._solve = solve
        self._keep = keep
        # As a NumPy array, the key is tied to no mesh.
        self._key_data = np.asarray(jax.random.key_data(key))
        self._key_kind = jax.random.key_impl(key)

    def __call__(self, index: Array) -> tuple[dict[str, Array], Solution]:
        # Under vmap, keys other than Threefry's draw a whole batch's numbers from its first key.
        draw = self._draw if "threefry" in str(self._key_kind) else _one_by_one(self._draw)
        scenario = draw(index)
        solution = self._solve(scenario)
        if not isinstance(solution, Solution):
            raise TypeError(f"solve must return a Solution, but returned {type(solution).__name__}")
        figures = _default_figures(solution)
        if self._generator.figures:
            figures |= self._generator.figures(solution, index)
        kept = self._kept(scenario, solution, figures)
        return figures | {name: jnp.asarray(value) for name, value in kept.items()}, solution

    def _draw(self, index: Array) -> Any:
        key = jax.random.wrap_key_data(jnp.asarray(self._key_data), impl=self._key_kind)
        return self._generator(jax.random.fold_in(key, index), index)

    def _kept(self, scenario: Any, solution: Solution, figures: dict[str, Array]) -> Any:
        """The figures that ``keep`` adds to the default ``figures``."""
        if callable(self._keep):
            kept = self._keep(scenario, solution)
            if not isinstance(kept, Mapping) or not all(
                isinstance(n, str) and n.isidentifier() for n in kept
            ):
                raise TypeError("keep must return a dict of arrays whose keys are identifiers")
            if taken := kept.keys() & figures.keys():
                raise ValueError(
                    f"keep returned {sorted(taken)}, which the sweep keeps anyway. Use another name"
                )
            return kept
        names = [self._keep] if isinstance(self._keep, str) else self._keep
        kept = {name: getattr(solution, name, None) for name in names if name not in figures}
        if unknown := [name for name, value in kept.items() if not isinstance(value, Array)]:
            raise ValueError(f"keep names {unknown}, which are not arrays of this Solution")
        return kept


def _default_figures(solution: Solution) -> dict[str, Array]:
    figures = {
        "status": solution.status.astype(jnp.int8),
        "iterations": solution.iterations,
        "volatility": solution.volatility,
        "held": jnp.zeros_like(solution.status, jnp.int32),  # `moments` fills this in.
    }
    if fields(solution).bound is not None:
        figures["gap"] = solution.gap
    if solution.expected_return is not None:
        figures["expected_return"] = solution.expected_return
    return figures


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
