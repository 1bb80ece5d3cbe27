"""The public call: it checks its arguments, opens any folder, and runs the remaining chunks."""

import functools
import os
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from factorqp_jax.inputs.conversion import warn
from factorqp_jax.inputs.scalars import one_key, whole_number
from factorqp_jax.objectives import min_variance
from factorqp_jax.scenarios import Generator
from factorqp_jax.status import has_failed
from factorqp_jax.support.machine import memory_bytes
from factorqp_jax.sweeps import hosts, identity, store
from factorqp_jax.sweeps.chunks import Chunks
from factorqp_jax.sweeps.stopping import Precision
from factorqp_jax.sweeps.study import Keep, Study
from factorqp_jax.sweeps.summary import Part, Sweep, add_part

_MAX_COUNT = 2**30  # Scenarios are numbered in 32 bits.


def sweep(
    scenario: Callable[[Array], Any] | Generator,
    solve: Callable[[Any], Any] = min_variance,
    keep: Keep = (),
    *,
    count: int | None = None,
    key: Array | int = 0,
    folder: str | os.PathLike[str] | None = None,
    memory: int = 2**30,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = True,
    until: Mapping[str, float] | None = None,
) -> Sweep:
    """Solves ``count`` scenarios, a chunk at a time, and summarises them.

    Scenario i is ``scenario(jax.random.fold_in(key, i))``, whatever the chunks and devices. With
    ``jax.distributed``, call this on every host; each gets the whole result.

    Args:
        scenario: a JAX function from a key to one scenario, such as those in ``fq.scenarios``.
        solve: a JAX function from one scenario to a ``Solution``, a ``Backtest`` or a dict of
            arrays. A dict fails if a number in it is not finite, unless it has its own ``status``.
        keep: more figures for each scenario: names of fields of the result, or a function
            ``keep(scenario, result)`` that returns a dict of arrays.
        count: the number of scenarios. With ``until``, it is the most.
        key: a JAX key, or a seed.
        folder: where to write results as they come. The same call resumes an unfinished sweep,
            and a larger ``count`` extends it.
        memory: the most bytes that a chunk may use on each device.
        chunk_size: scenarios in a chunk, over all devices. It overrides ``memory``.
        devices: all of them by default.
        progress: whether to show a progress bar on standard error.
        until: a standard error for each of some figures. The sweep ends after the first chunk at
            which all are that small, and warns if ``count`` comes first.
    """
    ready: list[Any] = []

    def prepare() -> dict[str, Any] | None:
        generator = (
            scenario if isinstance(scenario, Generator) else Generator(lambda key, _: scenario(key))
        )
        if count is None and generator.count is None:
            raise TypeError("sweep needs count, the number of scenarios")
        asked = generator.count if count is None else count
        total = whole_number("count", asked, 1, generator.count or _MAX_COUNT)
        typed = one_key(key)
        chunks = Chunks(Study(generator, solve, keep, typed), total, devices)
        _require_room(
            sum(figure.size * figure.dtype.itemsize for figure in chunks.figures.values())
        )
        precision = Precision(until, chunks.figures)
        size = None if chunk_size is None else whole_number("chunk_size", chunk_size, 1, _MAX_COUNT)
        chunks.prepare(whole_number("memory", memory, 1, 2**62), size, until is not None)
        if folder is None and jax.process_count() == 1:
            ready.extend([chunks, precision, None])
            return None
        program = identity.Fingerprint(chunks.program)
        ready.extend([chunks, precision, program])
        return identity.describe(program, typed, total, chunks.figures, chunks.assets)

    with jax.disable_jit(False):
        descriptions = hosts.on_each(prepare)
        chunks, precision, program = ready
        result = Sweep(chunks.count, chunks.assets)
        if len(descriptions) > 1:
            setup = chunks.count, chunks.size, folder is None, precision.targets
            _require_agreement(descriptions, program, setup)
        if folder is not None:
            result = _resume(Path(folder), chunks, program, descriptions[0])
        _finish(result, chunks, precision, None if folder is None else Path(folder), progress)
    precision.warn_if_unmet(result.completed)
    _warn_of_failed_dates(result)
    return result


def _require_agreement(descriptions: list[Any], program: identity.Fingerprint, setup: Any) -> None:
    """Raises on every host unless all ask for the same sweep, with the same ``setup``."""
    first = descriptions[0]
    setups = hosts.on_each(lambda: (setup, program.matches(first)))
    for host, (description, (own, same)) in enumerate(zip(descriptions, setups, strict=True)):
        found = identity.differences(first, description)
        found += ["count, chunk size, until or use of a folder"] * (own != setups[0][0])
        if found or not same:
            raise ValueError(
                f"Host {host} asks for another sweep than host 0 (other "
                f"{' and '.join(found or ['scenarios or solve'])}). Make the same call on each"
            )


def _finish(
    result: Sweep, chunks: Chunks, precision: Precision, folder: Path | None, progress: bool
) -> None:
    """Runs the chunks that ``result`` lacks, and stores each as it comes."""
    from tqdm import tqdm

    count = result.count
    resumed = result.completed
    if resumed:
        precision.add(result.figures)
    if precision.reached:
        return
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
            precision.add(part.figures)
            if precision.reached:
                break
    if folder is not None and resumed < count:
        hosts.on_leader(lambda: store.remove_leftovers(folder, finished=True))


def _warn_of_failed_dates(result: Sweep) -> None:
    """A backtest cannot warn from inside a sweep, so the sweep does it, from their summaries."""
    failed = result.figures.get("failed_solves")
    if failed is None or failed.shape != result.status.shape:
        return
    if len(places := np.argwhere((failed > 0) & ~has_failed(result.status))):
        warn(
            f"{len(places):,} of the backtests had dates on which the solve failed and nothing "
            "was traded. They count in the means, and the figure failed_solves has how many such "
            f"dates each had. Backtest scenario {places[0, 0]} alone to see the cause"
        )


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

    def ends() -> list[Part]:
        """The parts that can be recomputed. `store.extended` refuses a folder with later ones."""
        return [part for part in store.end_parts(folder) if part.start < chunks.count]

    found, decided = hosts.on_leader(compare)
    identity.require_same(folder, found, decided, lambda: hosts.on_leader(ends), chunks.run)
    result = hosts.on_leader(lambda: store.extended(folder, chunks.count))
    hosts.on_leader(lambda: store.remove_leftovers(folder, finished=False))
    result.assets = chunks.assets
    return result
