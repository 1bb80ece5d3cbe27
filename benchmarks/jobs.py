"""What a user waits for: compiling, and whole jobs from the call to the answer."""

import importlib.util
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import factorqp_jax as fq
from benchmarks import baselines, families, peers, workloads
from benchmarks.timing import seconds, table, times

_BATCH = 1000
_JAX = fq.Options(backend="jax")


def _job(solve: Callable[..., Any], arrays: list[Any], count: int) -> tuple[float, Any]:
    """From nothing compiled. A long job solves one batch again and again, to spare memory."""
    arrays = jax.block_until_ready([jax.numpy.asarray(a[:count]) for a in arrays])
    jax.clear_caches()

    def run() -> Any:
        for _ in range(max(count // _BATCH, 1)):
            weights = jax.block_until_ready(solve(*arrays))
        return weights

    return seconds(run)


def whole_jobs(dtype: Any = np.float64) -> Iterator[list[str]]:
    """Seconds for each solver and size of job. Ours are certified, and agree with plain `vmap`."""
    work = workloads.market(1000, 10, _BATCH)
    arrays = [a.astype(dtype) for a in work.arrays]

    def ours(options: fq.Options) -> Callable[..., Any]:
        return lambda *a: fq.min_variance(families.as_model(a), options=options).check().weights

    solvers = {
        "Algorithm 1, plain `vmap`": jax.jit(jax.vmap(baselines.algorithm_1)),
        "factorqp_jax": ours(fq.Options()),
        "factorqp_jax, JAX engine": ours(_JAX),
    }
    counts, first = (1, _BATCH, 100 * _BATCH), None
    for name, solve in solvers.items():
        taken, weights = zip(*(_job(solve, arrays, count) for count in counts), strict=True)
        first = first or weights
        assert all(np.abs(a - b).max() < 1e-4 for a, b in zip(first, weights, strict=True))
        yield [name, *(f"{time:.2f}" for time in taken)]
    if importlib.util.find_spec("piqp"):
        one, each = (seconds(lambda n=n: peers.piqp(work, n).run())[0] / n for n in (1, 200))
        scaled = (f"{each * count / peers.CORES:.2f}" for count in counts[1:])
        yield ["PIQP (scaled from 200 scenarios)", f"{one:.3f}", *scaled]


def show(_: int = 0, dtype: Any = np.float64) -> None:
    title = f"Whole jobs at 1000×10, own B, {np.dtype(dtype)}: seconds, compiling included"
    table(title, ["Solver", "1 scenario", "1,000", "100,000"], whole_jobs(dtype))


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
    table("Compiling 4,096 scenarios at 1000×10", ["Case", "Seconds", "Times plain `vmap`'s"], rows)
