"""Generates, solves and summarises one chunk of scenarios on every device."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from factorqp_jax.scenarios import Generator
from factorqp_jax.solution import Solution
from factorqp_jax.sweeps.summary import NOTHING, Moments, Part, aligned_mask

Keep = Sequence[str] | Callable[[Any, Solution], Mapping[str, Any]]
_CPU_CHUNK_BYTES = 2**26  # larger chunks only fall out of a CPU's cache


class Chunks:
    def __init__(
        self,
        generator: Generator,
        solve: Callable[[Any], Solution],
        keep: Keep,
        key: Array,
        count: int,
        devices: Sequence[Any],
    ) -> None:
        self.count, self._devices = count, devices
        self._key, self._impl = np.asarray(jax.random.key_data(key)), jax.random.key_impl(key)
        self._generator, self._solve, self._keep = generator, solve, keep
        self._one = jax.jit(self._scenario)
        self.program, (figures, self._shape) = jax.make_jaxpr(self._one, return_shape=True)(
            np.int32(0)
        )
        self.figures = {
            name: jax.ShapeDtypeStruct((count, *f.shape), f.dtype) for name, f in figures.items()
        }
        self.assets = dict(self._shape._order).get("asset")

    def _scenario(self, index: Array) -> tuple[dict[str, Array], Solution]:
        key = jax.random.fold_in(
            jax.random.wrap_key_data(jnp.asarray(self._key), impl=self._impl), index
        )
        scenario = self._generator(key, index)
        solution = self._solve(scenario)
        if not isinstance(solution, Solution):
            raise TypeError(f"solve must return a Solution, but returned {type(solution).__name__}")
        figures = {
            "status": solution.status.astype(jnp.int8),
            "iterations": solution.iterations,
            "volatility": solution.volatility,
            "held": jnp.sum(solution._weights != 0, axis=-1, dtype=jnp.int32)
            * solution.solved.astype(jnp.int32),
        }
        if solution.expected_return is not None:
            figures["expected_return"] = solution.expected_return
        if self._generator.figures:
            figures |= self._generator.figures(solution, index)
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
        else:
            names = [self._keep] if isinstance(self._keep, str) else self._keep
            kept = {name: getattr(solution, name, None) for name in names if name not in figures}
            if unknown := [name for name, value in kept.items() if not isinstance(value, Array)]:
                raise ValueError(f"keep names {unknown}, which are not arrays of this Solution")
        return figures | {name: jnp.asarray(value) for name, value in kept.items()}, solution

    def _on_device(self, indices: Array) -> tuple[dict[str, Array], Moments]:
        figures, solutions = jax.vmap(self._one)(jnp.minimum(indices, self.count - 1))
        for name, values in figures.items():
            if jnp.issubdtype(values.dtype, jnp.floating):
                figures[name] = jnp.where(aligned_mask(solutions.solved, values), values, jnp.nan)
        counted = solutions.solved[..., None] & aligned_mask(
            indices < self.count, solutions._weights
        )
        weights, solved = (
            jnp.where(counted, solutions._weights, 0),
            jnp.sum(counted, 0, jnp.int32, keepdims=True),
        )
        mean = jnp.sum(weights, 0, keepdims=True) / jnp.maximum(solved, 1).astype(weights.dtype)
        squares = jnp.sum(jnp.where(counted, weights - mean, 0) ** 2, 0, keepdims=True)
        return figures, Moments(
            solved, mean, squares, jnp.sum(weights != 0, 0, jnp.int32, keepdims=True)
        )

    def prepare(self, memory: int, chunk_size: int | None) -> None:
        """Compiles for ``chunk_size`` scenarios, or else for as many as fit in ``memory``."""
        share = math.ceil(self.count / len(self._devices))
        if chunk_size is not None:
            self._compile(min(math.ceil(chunk_size / len(self._devices)), share))
            return
        if self._devices[0].platform == "cpu":
            memory = min(memory, _CPU_CHUNK_BYTES)
        # Start from a guess, and let the compiler's own count of bytes correct it.
        size = min(
            max(memory // (8 * self._shape._weights.size * self._shape._weights.dtype.itemsize), 1),
            share,
        )
        for _ in range(3):
            usage = self._compile(size).memory_analysis()
            needed = usage.temp_size_in_bytes + usage.output_size_in_bytes if usage else 0
            if needed <= memory or size == 1:
                break
            size = max(int(0.9 * size * memory / needed), 1)

    def _compile(self, each: int) -> Any:
        mesh, spread = Mesh(np.array(self._devices), ("scenario",)), PartitionSpec("scenario")
        everywhere = NamedSharding(mesh, PartitionSpec())

        def chunk(start: Array) -> Any:
            return self._on_device(
                start + jax.lax.axis_index("scenario") * each + jnp.arange(each, dtype=jnp.int32)
            )

        sharded = jax.shard_map(
            chunk, mesh=mesh, in_specs=PartitionSpec(), out_specs=spread, check_vma=False
        )
        self.size = each * len(self._devices)
        self._compiled = (
            jax.jit(sharded, in_shardings=everywhere, out_shardings=everywhere)
            .lower(np.int32(0))
            .compile()
        )
        self._place = lambda start: jax.make_array_from_callback(
            (), everywhere, lambda _: np.int32(start)
        )
        return self._compiled

    def run(self, start: int) -> Part:
        results = self._compiled(self._place(start))
        figures, moments = jax.tree.map(lambda a: np.asarray(a.addressable_data(0)), results)
        total = functools.reduce(
            Moments.merge, map(Moments._make, zip(*moments, strict=True)), NOTHING
        )
        return Part(
            start, {name: values[: self.count - start] for name, values in figures.items()}, total
        )
