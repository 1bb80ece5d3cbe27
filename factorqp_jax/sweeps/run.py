"""The sweep itself."""

import operator
import os
import pickle
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from factorqp_jax.objectives import min_variance
from factorqp_jax.scenarios import Generator
from factorqp_jax.solution import Solution
from factorqp_jax.sweeps import identity, store
from factorqp_jax.sweeps.chunks import Chunks, Keep
from factorqp_jax.sweeps.summary import Sweep

_MAX_COUNT = 2**30  # scenarios are numbered in 32 bits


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
    from tqdm import tqdm

    generator = (
        scenario if isinstance(scenario, Generator) else Generator(lambda key, _: scenario(key))
    )
    if count is None and generator.count is None:
        raise TypeError("sweep needs count, the number of scenarios")
    count = _whole(
        "count", generator.count if count is None else count, generator.count or _MAX_COUNT
    )
    key = _as_key(key)
    chunks = Chunks(generator, solve, keep, key, count, devices or jax.devices())
    _require_room(sum(figure.size * figure.dtype.itemsize for figure in chunks.figures.values()))
    chunks.prepare(
        _whole("memory", memory, 2**62),
        None if chunk_size is None else _whole("chunk_size", chunk_size, _MAX_COUNT),
    )

    leader = jax.process_index() == 0
    result = Sweep(count, chunks.assets)
    if folder is not None:
        result = _resume(Path(folder), chunks, key)
    began, resumed = time.perf_counter(), result.completed
    with tqdm(
        total=count,
        initial=result.completed,
        unit=" scenarios",
        leave=False,
        disable=not (progress and leader),
    ) as bar:
        while result.completed < count:
            part = chunks.run(result.completed)
            if folder is not None:
                _on_leader(lambda part=part: store.write_part(Path(folder), part))  # type: ignore[misc]
            result._add(part)
            bar.update(part.stop - part.start)
            result.rate = (result.completed - resumed) / (time.perf_counter() - began)
    return result


def _as_key(key: Any) -> Array:
    if isinstance(key, int | np.integer):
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
    if (
        hasattr(os, "sysconf")
        and needed > (have := os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")) / 2
    ):
        raise ValueError(
            f"The figures to keep would take {needed / 1e9:,.1f} GB, over half of this machine's "
            f"{have / 1e9:,.1f} GB. Lower count, or keep less"
        )


def _resume(folder: Path, chunks: Chunks, key: Array) -> Sweep:
    wanted = identity.describe(chunks.program, key, chunks.count, chunks.figures, chunks.assets)
    stored = _on_leader(lambda: store.open_folder(folder, wanted))
    identity.require_same(
        folder, stored, wanted, lambda: _on_leader(lambda: store.end_parts(folder)), chunks.run
    )
    _on_leader(lambda: store.remove_leftovers(folder))
    result = _on_leader(lambda: store.load_sweep(folder))
    result.assets = chunks.assets
    return result


def _on_leader(task: Callable[[], Any]) -> Any:
    """Runs ``task`` on the first host alone, and gives every host its result or its error."""
    if jax.process_count() == 1:
        return task()
    from jax.experimental.multihost_utils import broadcast_one_to_all

    message = b""
    if jax.process_index() == 0:
        try:
            message = pickle.dumps((task(), None))
        except (OSError, ValueError) as error:
            message = pickle.dumps((None, error))
    size = int(broadcast_one_to_all(np.int32(len(message))))
    received = broadcast_one_to_all(np.frombuffer(message.ljust(size), np.uint8))
    value, failure = pickle.loads(np.asarray(received, np.uint8).tobytes())
    if failure is not None:
        raise failure
    return value
