"""Generates, solves and summarises one chunk of scenarios on every device."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from factorqp_jax.inputs.conversion import warn
from factorqp_jax.inputs.records import fields, order_of
from factorqp_jax.scenarios import Generator
from factorqp_jax.solution import Solution
from factorqp_jax.status import is_usable
from factorqp_jax.support.broadcasting import mesh_of
from factorqp_jax.support.machine import require_room
from factorqp_jax.support.programs import Program, calls_out, digest, nested, remembered
from factorqp_jax.sweeps.footprint import peak_bytes
from factorqp_jax.sweeps.moments import SLICES, moments
from factorqp_jax.sweeps.summary import NOTHING, Moments, Part, aligned_mask

Keep = Sequence[str] | Callable[[Any, Solution], Mapping[str, Any]]
_FULL = 0.9  # the share of the memory that a chunk is planned to take
# On a CPU a large chunk is slow: above 32 MB, glibc maps fresh pages for each. The estimate is up
# to twice the truth. A chunk may grow to the second size, for enough scenarios to share a start.
_CPU_CHUNK_BYTES, _CPU_MOST_BYTES, _ENOUGH = 2**26, 2**28, 200
_MANY = 2**14  # scenarios, among which what a chunk shares is as nothing


def _in_turn(draw: Callable[[Array], Any]) -> Callable[[Array], Any]:
    """``draw``, which `vmap` turns into a loop. What does not depend on the index stays shared."""
    varies: list[Any] = []
    one, probe = jax.custom_batching.custom_vmap(draw), jax.custom_batching.custom_vmap(lambda x: x)

    @probe.def_vmap
    def _(size: int, batched: list[Any], scenario: Any) -> Any:
        varies[:] = batched
        return scenario, batched[0]

    @one.def_vmap
    def _(size: int, batched: list[bool], indices: Array) -> Any:
        jax.eval_shape(jax.vmap(lambda index: probe(draw(index))), indices)
        drawn = lax.map(draw, indices)
        return jax.tree.map(lambda a, own: a if own else a[0], drawn, varies[0]), varies[0]

    return one


class Chunks:
    def __init__(
        self,
        generator: Generator,
        solve: Callable[[Any], Solution],
        keep: Keep,
        key: Array,
        count: int,
        devices: Sequence[Any] | None,
    ) -> None:
        self.count = count
        self._key, self._impl = np.asarray(jax.random.key_data(key)), jax.random.key_impl(key)
        self._generator, self._solve, self._keep = generator, solve, keep
        self._mesh = Mesh(np.array(devices or jax.devices()), ("scenario",))
        self._tied = False  # whether the mesh is that of the user's arrays instead
        self._on_either_mesh(self._trace)
        self.figures = {
            name: jax.ShapeDtypeStruct((count, *f.shape), f.dtype)
            for name, f in self._figures.items()
        }
        self.assets = order_of(self._shape).get("asset")

    def _on_either_mesh(self, step: Callable[[], None]) -> None:
        """Takes a step on the sweep's mesh, or else on one that the user's arrays cannot leave."""
        try:
            return step()
        except Exception:
            if self._tied or (mesh := self._users_mesh()) is None:
                raise
        self._mesh = mesh
        self._tied = True
        self._trace()
        step()
        warn(
            "The sweep's functions close over arrays that live on a mesh, so every device solves "
            "every scenario. Make those arrays outside set_mesh to share the work"
        )

    def _users_mesh(self) -> Mesh | None:
        """The mesh of an array that the user's functions close over, or else the mesh in force."""
        try:
            program = jax.make_jaxpr(lambda index: self._scenario(index))(np.int32(0))
        except Exception:  # A mesh is not to blame, so the caller raises the first error.
            return None
        held = (constant for part in nested(program) for constant in getattr(part, "consts", ()))
        return next(filter(None, map(mesh_of, held)), mesh_of(jnp.zeros(())))

    def _trace(self) -> None:
        self._devices = list(self._mesh.devices.flat)
        self._one = jax.jit(lambda index: self._scenario(index))
        with jax.set_mesh(self._mesh):
            traced = jax.make_jaxpr(self._one, return_shape=True)(np.int32(0))
        self.program, (self._figures, self._shape) = traced

    def _draw(self, index: Array) -> Any:
        key = jax.random.wrap_key_data(jnp.asarray(self._key), impl=self._impl)
        return self._generator(jax.random.fold_in(key, index), index)

    def _scenario(self, index: Array) -> tuple[dict[str, Array], Solution]:
        # Under vmap, other kinds of key draw a whole batch's numbers from its first key.
        scenario = (self._draw if "threefry" in str(self._impl) else _in_turn(self._draw))(index)
        solution = self._solve(scenario)
        if not isinstance(solution, Solution):
            raise TypeError(f"solve must return a Solution, but returned {type(solution).__name__}")
        figures = {
            "status": solution.status.astype(jnp.int8),
            "iterations": solution.iterations,
            "volatility": solution.volatility,
            "held": jnp.zeros_like(solution.status, jnp.int32),  # counted with the moments
        }
        if fields(solution).bound is not None:
            figures["gap"] = solution.gap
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
        usable = is_usable(solutions.status)
        for name, values in figures.items():
            if jnp.issubdtype(values.dtype, jnp.floating):
                figures[name] = jnp.where(aligned_mask(usable, values), values, jnp.nan)
        counted = usable & aligned_mask(indices < self.count, usable)
        found, holdings = moments(fields(solutions).weights, counted)
        return figures | {"held": holdings}, found

    def prepare(self, memory: int, chunk_size: int | None) -> None:
        """Compiles for ``chunk_size`` scenarios, or else for as many as fit in ``memory``."""
        self._on_either_mesh(lambda: self._prepare(memory, chunk_size))

    def _prepare(self, memory: int, chunk_size: int | None) -> None:
        share = math.ceil(self.count / len(self._devices))
        if chunk_size is not None:
            weights = fields(self._shape).weights
            each = weights.size * weights.dtype.itemsize
            require_room(
                "chunk_size", chunk_size, min(chunk_size, self.count) * each // len(self._devices)
            )
            self._compile(min(math.ceil(chunk_size / len(self._devices)), share))
            return
        on_cpu = self._devices[0].platform == "cpu"  # where an engine's workspace is a few MB
        known = digest(self.program).evaluated(), on_cpu
        each = remembered(known, lambda: self._bytes_each(not on_cpu))
        best = min(max(_CPU_CHUNK_BYTES, _ENOUGH * each), _CPU_MOST_BYTES)
        room = min(memory, best) if on_cpu else memory
        size = min(max(int(_FULL * room) // each, 1), share)
        unit = SLICES if size >= 10 * SLICES else 1
        even = math.ceil(share / math.ceil(share / size) / unit) * unit
        needed = self._compile(even)
        if needed > memory and size > 1:  # seldom, since the estimate errs high
            self._compile(max(int(_FULL * size * memory / needed), 1))

    def _bytes_each(self, with_workspace: bool) -> int:
        with jax.set_mesh(self._mesh):
            program = jax.make_jaxpr(self._on_device)(jax.ShapeDtypeStruct((_MANY,), np.int32))
        return max(peak_bytes(program, with_workspace) // _MANY, 1)

    def _compile(self, each: int) -> int:
        """Compiles for so many scenarios on each device, and gives the bytes that it will need."""
        mesh, spread = self._mesh, PartitionSpec(self._mesh.axis_names)
        everywhere = NamedSharding(mesh, PartitionSpec())

        def chunk(start: Array) -> Any:
            return self._on_device(
                start + lax.axis_index(mesh.axis_names) * each + jnp.arange(each, dtype=jnp.int32)
            )

        def unsplit(start: Array) -> Any:
            return self._on_device(start + jnp.arange(self.size, dtype=jnp.int32))

        sharded = (
            unsplit
            if self._tied
            else jax.shard_map(
                chunk, mesh=mesh, in_specs=PartitionSpec(), out_specs=spread, check_vma=False
            )
        )
        self.size = each * len(self._devices)
        with jax.set_mesh(mesh):
            whole = jax.jit(sharded, in_shardings=everywhere, out_shardings=everywhere)
            self._compiled = Program(whole, np.int32(0))
            return self._compiled.memory(np.int32(0))

    def run(self, start: int) -> Part:
        return self._read(start, self._launch(start))

    def run_from(self, first: int) -> Iterator[Part]:
        """The remaining chunks. The devices work on the next one while the caller has the last."""
        starts = range(first, self.count, self.size)
        if calls_out(self.program) or jax.process_count() > 1:  # whose order of events matters
            yield from map(self.run, starts)
            return
        launched = itertools.pairwise(itertools.chain(map(self._launch, starts), [None]))
        for start, (results, _) in zip(starts, launched, strict=True):
            yield self._read(start, results)

    def _launch(self, start: int) -> Any:
        with jax.set_mesh(self._mesh):
            return self._compiled(np.int32(start))

    def _read(self, start: int, results: Any) -> Part:
        figures, parts = jax.device_get(results)
        total = functools.reduce(
            Moments.merge, map(Moments._make, zip(*parts, strict=True)), NOTHING
        )
        return Part(
            start, {name: values[: self.count - start] for name, values in figures.items()}, total
        )
