"""Compiles the program that solves one chunk of scenarios, and runs it chunk after chunk."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from factorqp_jax.inputs.conversion import warn
from factorqp_jax.status import has_failed
from factorqp_jax.support.machine import require_room
from factorqp_jax.support.programs import Program, calls_out, digest, remembered
from factorqp_jax.sweeps import meshes, sizing
from factorqp_jax.sweeps.moments import moments
from factorqp_jax.sweeps.study import Study
from factorqp_jax.sweeps.summary import NO_MOMENTS, NO_WEIGHTS, Moments, Part, aligned_mask


class Chunks:
    """The first ``count`` scenarios of a study. Call ``prepare`` before running any.

    Attributes:
        program: the trace of one scenario.
        figures: the shape and type of each figure, over all the scenarios.
        assets: the labels of the weights, if they have any.
        size: the scenarios in a chunk, over all devices.
    """

    def __init__(self, study: Study, count: int, devices: Sequence[Any] | None) -> None:
        self.count = count
        self._study = study
        self._placement = meshes.on_devices(devices)
        self._on_either_mesh(self._trace)
        self.figures = {
            name: jax.ShapeDtypeStruct((count, *f.shape), f.dtype)
            for name, f in self._figures.items()
        }
        self.assets = study.assets

    def _on_either_mesh(self, step: Callable[[], None]) -> None:
        """Takes a step on the sweep's mesh, or else on one that the user's arrays cannot leave."""
        try:
            return step()
        except Exception:
            if not self._placement.splits or (users := meshes.on_users_mesh(self._study)) is None:
                raise
        self._placement = users
        self._trace()
        step()
        warn(
            "The sweep's functions close over arrays that live on a mesh, so every device solves "
            "every scenario. Make those arrays outside set_mesh to share the work"
        )

    def _trace(self) -> None:
        self._solve_one = jax.jit(lambda index: self._study(index))
        with jax.set_mesh(self._placement.mesh):
            traced = jax.make_jaxpr(self._solve_one, return_shape=True)(np.int32(0))
        self.program, (self._figures, self._weights) = traced

    def _solve_all(self, indices: Array) -> tuple[dict[str, Array], Moments | None]:
        """The figures and the weights' moments. Indices past the end repeat the last scenario."""
        figures, weights = jax.vmap(self._solve_one)(jnp.minimum(indices, self.count - 1))
        usable = ~has_failed(figures["status"])
        for name, values in figures.items():
            if jnp.issubdtype(values.dtype, jnp.floating):
                figures[name] = jnp.where(aligned_mask(usable, values), values, jnp.nan)
        if weights is None:
            return figures, None
        counted = usable & aligned_mask(indices < self.count, usable)
        found, holdings = moments(weights, counted)
        return figures | {"held": holdings}, found

    def prepare(self, memory: int, chunk_size: int | None, may_stop: bool) -> None:
        """Compiles for ``chunk_size`` scenarios, or else for as many as fit in ``memory``.

        A sweep that ``may_stop`` after any chunk gets smaller ones, so that it overshoots less.
        """
        self._on_either_mesh(lambda: self._prepare(memory, chunk_size, may_stop))

    def _prepare(self, memory: int, chunk_size: int | None, may_stop: bool) -> None:
        mesh = self._placement.mesh
        share = math.ceil(self.count / mesh.size)
        if chunk_size is not None:
            results = jax.tree.leaves((self._figures, self._weights))
            each = sum(result.size * result.dtype.itemsize for result in results)
            require_room("chunk_size", chunk_size, min(chunk_size, self.count) * each // mesh.size)
            self._compile(min(math.ceil(chunk_size / mesh.size), share))
            return
        on_cpu = mesh.devices.flat[0].platform == "cpu"
        with jax.set_mesh(mesh):
            each = remembered(
                (digest(self.program).evaluated(), on_cpu),
                lambda: sizing.bytes_per_scenario(self._solve_all, on_cpu),
            )
        size = sizing.planned_size(share, each, memory, on_cpu)
        if may_stop:
            size = min(size, sizing.size_between_checks(share, on_cpu))
        needed = self._compile(size)
        if needed > memory and size > 1:  # This is rare, since the estimate errs high.
            self._compile(sizing.reduced_size(size, needed, memory))

    def _compile(self, per_device: int) -> int:
        """Compiles for so many scenarios on each device, and gives the bytes that they need."""
        mesh = self._placement.mesh
        self.size = per_device * mesh.size
        with jax.set_mesh(mesh):
            chunk = self._placement.spread(self._solve_all, per_device)
            self._compiled = Program(chunk, np.int32(0))
            return self._compiled.memory(np.int32(0))

    def run(self, start: int) -> Part:
        """The results of the chunk that begins with scenario ``start``."""
        return self._read(start, self._launch(start))

    def run_from(self, first: int) -> Iterator[Part]:
        """The remaining chunks. The devices work on the next one while the caller has the last."""
        starts = range(first, self.count, self.size)
        # Callbacks, and messages between hosts, must keep their order, so nothing runs ahead.
        if calls_out(self.program) or jax.process_count() > 1:
            yield from map(self.run, starts)
            return
        launched = itertools.pairwise(itertools.chain(map(self._launch, starts), [None]))
        for start, (results, _) in zip(starts, launched, strict=True):
            yield self._read(start, results)

    def _launch(self, start: int) -> Any:
        with jax.set_mesh(self._placement.mesh):
            return self._compiled(np.int32(start))

    def _read(self, start: int, results: Any) -> Part:
        figures, by_device = jax.device_get(results)
        total = NO_WEIGHTS
        if by_device is not None:
            each_device = map(Moments._make, zip(*by_device, strict=True))
            total = functools.reduce(Moments.merge, each_device, NO_MOMENTS)
        return Part(
            start, {name: values[: self.count - start] for name, values in figures.items()}, total
        )
