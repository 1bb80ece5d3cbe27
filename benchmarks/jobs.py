"""What a user waits for: compiling, and whole jobs from the call to the answer."""

import functools
import importlib.util
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

import factorqp_jax as fq
from benchmarks import baselines, families, peers, reference, workloads
from benchmarks.timing import Time, located, race, seconds, table, times

_BATCH = 1000
_PIQP_SCENARIOS = 200
_JAX = fq.Options(backend="jax")


def _job(solve: Callable[..., Any], count: int, dtype: Any) -> Time:
    """Seconds for ``count`` different scenarios, from nothing compiled.

    They go a batch at a time, since 100,000 take 9 GB. The clock runs during the calls, and stops
    while a batch is drawn and put on the device, and while its answers are checked.
    """
    jax.clear_caches()
    total, size = 0.0, min(count, _BATCH)
    for seed in range(count // size):
        arrays = families.market(seed, (size,), 1000, 10)
        given = jax.block_until_ready([jax.device_put(a.astype(dtype)) for a in arrays])
        taken, weights = seconds(functools.partial(solve, *given))
        workloads.require_optimal(
            "a whole job", reference.optimality_error(*arrays, weights), weights
        )
        total += taken
    return Time(total, taken.where)


def whole_jobs(counts: Sequence[int], dtype: Any) -> Iterator[list[str]]:
    """Seconds for each solver and size of job."""

    def ours(options: fq.Options) -> Callable[..., Any]:
        return lambda *a: fq.min_variance(families.as_model(a), options=options).check().weights

    def row(name: str, taken: Iterable[Time]) -> list[str]:
        return [name, *(f"{time:.{2 if time >= 0.1 else 3}f}{located(time)}" for time in taken)]

    solvers = {
        "Algorithm 1, plain `vmap`": jax.jit(jax.vmap(baselines.algorithm_1)),
        "factorqp_jax": ours(fq.Options()),
        "factorqp_jax, JAX engine": ours(_JAX),
    }
    for name, solve in solvers.items():
        yield row(name, (_job(solve, count, dtype) for count in counts))
    if importlib.util.find_spec("piqp"):
        piqp = peers.piqp(workloads.market(1000, 10, _PIQP_SCENARIOS), _PIQP_SCENARIOS, cores=1)
        each = race({"PIQP": piqp}, 3)["PIQP"]
        scaled = (Time(each * count / min(count, peers.CORES), each.where) for count in counts)
        yield row(f"PIQP (scaled from {_PIQP_SCENARIOS} scenarios)", scaled)


def show(_: int = 0, dtype: Any = np.float64, batches: int = 100) -> None:
    """The longest job has ``batches`` thousand scenarios."""
    counts = sorted({1, _BATCH, batches * _BATCH})
    title = f"Whole jobs at 1000×10, own B, {np.dtype(dtype)}: seconds, compiling included"
    header = ["Solver", "1 scenario", *(f"{count:,}" for count in counts[1:])]
    table(title, header, whole_jobs(counts, dtype))


def compilation(_: int) -> None:
    """Tracing and compiling for 4,096 scenarios in float32: the best of five, in turns."""

    def fund(*arrays: Any) -> Any:
        limits = fq.Constraints(-0.02, 0.03, max_leverage=1.6)
        given = {"constraints": limits, "trading": fq.Trading(arrays[4], 0.002, max_turnover=0.3)}
        return fq.mean_variance(families.as_model(arrays[:3]), arrays[3], 5, **given, options=_JAX)

    shapes = [(4096, 1000, 10), (4096, 10), (4096, 1000), (4096, 1000), (4096, 1000)]
    cases: dict[str, Any] = {
        "Algorithm 1, plain `vmap`": lambda *a: jax.vmap(baselines.algorithm_1)(*a[:3]),
        "minimum variance": lambda *a: fq.min_variance(families.as_model(a[:3])),
        "the same, JAX engine": lambda *a: fq.min_variance(families.as_model(a[:3]), options=_JAX),
        "130/30 with costs, JAX engine": fund,
    }
    best = dict.fromkeys(cases, np.inf)
    for _ in range(5):
        for name, function in cases.items():
            jax.clear_caches()
            given = [jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes]
            taken = seconds(lambda f=function, a=given: jax.jit(f).lower(*a).compile())[0]
            best[name] = min(best[name], taken)
    plain = next(iter(best.values()))
    rows = ([name, f"{time:.2f}", times(time / plain)] for name, time in best.items())
    title = f"Compiling 4,096 scenarios at 1000×10 for {jax.devices()[0].device_kind}"
    table(title, ["Case", "Seconds", "Times plain `vmap`'s"], rows)
