"""The public call: it checks its arguments, opens any folder, and runs the remaining chunks."""

import functools
import operator
import os
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from factorqp_jax.inputs.conversion import warn
from factorqp_jax.objectives import min_variance
from factorqp_jax.scenarios import Generator
from factorqp_jax.solution import Solution
from factorqp_jax.support.machine import memory_bytes
from factorqp_jax.sweeps import hosts, identity, store
from factorqp_jax.sweeps.chunks import Chunks
from factorqp_jax.sweeps.study import Keep, Study
from factorqp_jax.sweeps.summary import Sweep, add_part

_MAX_COUNT = 2**30  # Scenarios are numbered in 32 bits.


def sweep(
    scenario: Callable[[Array], Any] | Generator,
    solve: Callable[[Any], Solution] = min_variance,
    keep: Keep = (),
    *,
    count: int | None = None,
    key: Array | int = 0,
    folder: str | os.PathLike[str] | None = None,
    memory: int = 2**30,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = True,
) -> Sweep:
    """Solves ``count`` scenarios, a chunk at a time, and summarises them.

    Scenario i is ``scenario(jax.random.fold_in(key, i))``, whatever the chunks and devices. With
    ``jax.distributed``, call this on every host; each gets the whole result.

    Args:
        scenario: a JAX function from a key to one scenario, such as those in ``fq.scenarios``.
        solve: a JAX function from one scenario to a ``Solution``.
        keep: more figures for each scenario: names of fields of the solution, or a function
            ``keep(scenario, solution)`` that returns a dict of arrays.
        key: a JAX key, or a seed.
        folder: where to write results as they come. The same call resumes an unfinished sweep.
        memory: the most bytes that a chunk may use on each device.
        chunk_size: scenarios in a chunk, over all devices. It overrides ``memory``.
        devices: all of them by default.
        progress: whether to show a progress bar on standard error.
    """
    ready: list[Any] = []

    def prepare() -> dict[str, Any] | None:
        generator = (
            scenario if isinstance(scenario, Generator) else Generator(lambda key, _: scenario(key))
        )
        if count is None and generator.count is None:
            raise TypeError("sweep needs count, the number of scenarios")
        total = _whole(
            "count", generator.count if count is None else count, generator.count or _MAX_COUNT
        )
        typed = _as_key(key)
        chunks = Chunks(Study(generator, solve, keep, typed), total, devices)
        _require_room(
            sum(figure.size * figure.dtype.itemsize for figure in chunks.figures.values())
        )
        size = None if chunk_size is None else _whole("chunk_size", chunk_size, _MAX_COUNT)
        chunks.prepare(_whole("memory", memory, 2**62), size)
        if folder is None and jax.process_count() == 1:
            ready.extend([chunks, None])
            return None
        program = identity.Fingerprint(chunks.program)
        ready.extend([chunks, program])
        return identity.describe(program, typed, total, chunks.figures, chunks.assets)

    with jax.disable_jit(False):
        descriptions = hosts.on_each(prepare)
        chunks, program = ready
        result = Sweep(chunks.count, chunks.assets)
        if len(descriptions) > 1:
            _require_agreement(descriptions, program, (chunks.size, folder is None))
        if folder is not None:
            result = _resume(Path(folder), chunks, program, descriptions[0])
        return _finish(result, chunks, None if folder is None else Path(folder), progress)


def _require_agreement(descriptions: list[Any], program: identity.Fingerprint, setup: Any) -> None:
    """Raises on every host unless all ask for the same sweep, chunks and use of a folder."""
    first = descriptions[0]
    setups = hosts.on_each(lambda: (setup, program.matches(first)))
    for host, (description, (own, same)) in enumerate(zip(descriptions, setups, strict=True)):
        found = identity.differences(first, description)
        found += ["chunk size or use of a folder"] * (own != setups[0][0])
        if found or not same:
            raise ValueError(
                f"Host {host} asks for another sweep than host 0 (other "
                f"{' and '.join(found or ['scenarios or solve'])}). Make the same call on each"
            )


def _finish(result: Sweep, chunks: Chunks, folder: Path | None, progress: bool) -> Sweep:
    """Runs the chunks that ``result`` lacks, and stores each as it comes."""
    from tqdm import tqdm

    count = result.count
    resumed = result.completed
    leader = jax.process_index() == 0
    began = time.perf_counter()
    with tqdm(
        total=count,
        initial=result.completed,
        unit=" scenarios",
        leave=False,
        disable=not (progress and leader),
    ) as bar:
        for part in chunks.run_from(resumed):
            if folder is not None:
                hosts.on_leader(functools.partial(store.write_part, folder, part))
            add_part(result, part)
            bar.update(part.stop - part.start)
            result.rate = (result.completed - resumed) / (time.perf_counter() - began)
    if folder is not None and resumed < count:
        hosts.on_leader(lambda: store.remove_leftovers(folder, finished=True))
    return result


def _as_key(key: Any) -> Array:
    if isinstance(key, int | np.integer):
        if not jax.config.values["jax_enable_x64"] and not -(2**31) <= key < 2**32:
            warn(f"Without jax_enable_x64, the seed {key} draws what {key % 2**32} does")
        return jax.random.key(key)
    typed = jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    return key if typed else jax.random.wrap_key_data(key)


def _whole(name: str, value: Any, most: int) -> int:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if not hasattr(value, "__index__") or not 1 <= operator.index(value) <= most:
        raise ValueError(f"{name} is {value!r}, but expected a whole number from 1 to {most:,}")
    return operator.index(value)


def _require_room(needed: int) -> None:
    if needed > (have := memory_bytes()) / 2:
        raise ValueError(
            f"The figures to keep would take {needed / 1e9:,.1f} GB, over half of this machine's "
            f"{have / 1e9:,.1f} GB. Lower count, or keep less"
        )


def _resume(folder: Path, chunks: Chunks, program: identity.Fingerprint, wanted: Any) -> Sweep:
    """The results in ``folder``, once it is known to hold the sweep that ``wanted`` describes."""

    def compare() -> tuple[list[str], bool]:
        stored = store.open_folder(folder, wanted)
        return identity.compare(stored, wanted, program)

    found, decided = hosts.on_leader(compare)
    identity.require_same(
        folder, found, decided, lambda: hosts.on_leader(lambda: store.end_parts(folder)), chunks.run
    )
    hosts.on_leader(lambda: store.remove_leftovers(folder, finished=False))
    result = hosts.on_leader(lambda: store.load_sweep(folder))
    result.assets = chunks.assets
    return result
