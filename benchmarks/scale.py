"""How time, iterations and memory grow."""

import os
import resource
import subprocess
import sys
import time
from typing import Any

import jax
import numpy as np

import factorqp_jax as fq
from benchmarks import baselines, families, reference, workloads
from benchmarks.timing import Contender, goal, goals, micro, race, table

Series = dict[str, list[tuple[int, float]]]


def scaling(count: int) -> Series:
    """Returns the seconds for a solve along each axis."""
    shapes = {
        "assets": [(p, 10, max(count * 1000 // p, 2)) for p in (100, 10_000, 100_000, 1_000_000)],
        "factors": [(3000, q, max(count // 16, 2)) for q in (1, 10, 100)],
        "scenarios": [(1000, 10, n) for n in (4, 32, 256)],
    }
    series: Series = {axis: [] for axis in shapes}

    def row(axis: str, p: int, q: int, n: int) -> list[Any]:
        taken = race({"ours": workloads.market(p, q, n).ours()}, 7)["ours"]
        series[axis].append(({"assets": p, "factors": q, "scenarios": n}[axis], taken))
        return [f"{p:,}", q, f"{n:,}", micro(taken), f"{taken / p * 1e9:.0f}"]

    rows = (row(axis, *shape) for axis, group in shapes.items() for shape in group)
    table("Scaling", ["p", "q", "Scenarios", "µs for a solve", "ns for an asset"], rows)
    return series


def iterations(count: int) -> None:
    def row(family: Any, p: int, q: int, n: int) -> list[Any]:
        arrays = family(0, (n,), p, q)
        plain = np.array([baselines.numpy_iterates(*one)[1] for one in zip(*arrays, strict=True)])
        ours = fq.min_variance(families.as_model(arrays)).check().iterations
        ended = plain[plain < 100] - 1  # the last step only confirms
        return [
            family.__name__,
            f"{p:,}×{q}",
            f"{ended.mean():.1f} ({ended.max()})",
            f"{np.mean(plain == 100):.1%}",
            f"{ours.mean():.1f} ({ours.max()})",
        ]

    market = [
        (families.market, p, q, max(count * 100 // p, 4))
        for p, q in ((100, 10), (1000, 1), (1000, 10), (1000, 50), (10_000, 10), (100_000, 10))
    ]
    hard = [(families.hard, p, q, 2 * count) for p, q in ((4, 2), (10, 5), (50, 10))]
    header = ["Family", "Size", "Plain ψ: mean (most)", "Cycles", "Ours: mean (most)"]
    table("Iterations", header, (row(*case) for case in market + hard))


def _shocks() -> fq.scenarios.Generator:
    return fq.scenarios.shocks(fq.scenarios.simulated_market(jax.random.key(0)))


def _in_own_process(task: str, size: int, backend: str) -> list[str]:
    command = [sys.executable, "-m", "benchmarks.scale", task, str(size), backend]
    return subprocess.run(
        command,
        check=True,
        env=os.environ | {"JAX_PLATFORMS": "cpu"},
        capture_output=True,
        text=True,
        timeout=3000,
    ).stdout.split()


def memory(count: int) -> None:
    tasks = [("assets", 1_000_000, backend) for backend in ("auto", "jax")]
    tasks += [("scenarios", n, "auto") for n in (count,)]
    tasks += [("sweep", n, "auto") for n in (20_000, 200_000)]
    names = {
        "assets": "one solve, p = {:,}, q = 10",
        "scenarios": "a batch of {:,} at 1000×10, own B",
        "sweep": "a sweep of {:,} shocks at 1000×10",
    }
    rows = (
        [names[task].format(size), backend, *_in_own_process(task, size, backend)]
        for task, size, backend in tasks
    )
    table(
        "Peak memory of the whole process, on the CPU",
        ["Task", "Backend", "Seconds, compiling included", "MB"],
        rows,
    )


def sweeps(count: int) -> None:
    shocks, keys = _shocks(), jax.random.split(jax.random.key(1), count)
    v, d = jax.vmap(lambda key: (lambda m: (m.factor_var, m.specific_var))(shocks(key)))(keys)
    model = fq.FactorModel(shocks(keys[0]).loadings, factor_var=v, specific_var=d)
    solves, total = Contender(lambda: fq.min_variance(model), count), 200_000
    device = jax.devices()[0]

    def sweep() -> int:
        return fq.sweep(shocks, count=total, devices=[device], progress=False).num_solved

    whole = Contender(sweep, total, device=device)
    assert whole.run() == total
    # The solves are repeated for as long, since a short burst has the machine at its best.
    many = Contender(
        lambda: [solves.run().status for _ in range(total // count)], total // count * count
    )
    best = race({"whole": whole, "solves": many}, 3)
    goals(
        "Sweeps at 1000×10",
        [goal("200,000 shocks, against their solves alone", *best.values(), most=True)],
    )


def peak_bytes() -> int:
    """The most memory that this process has had."""
    if sys.platform != "linux":  # On Linux, ru_maxrss starts from the parent's peak.
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    with open("/proc/self/status") as status:
        return 1024 * next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))


def _task(task: str, size: int, backend: str) -> None:
    jax.config.update("jax_enable_x64", True)
    start = time.perf_counter()
    if task == "sweep":
        assert fq.sweep(_shocks(), count=size, progress=False).num_solved == size
    else:
        arrays = families.market(0, *(((), size, 10) if task == "assets" else ((size,), 1000, 10)))
        start = time.perf_counter()
        solution = fq.min_variance(
            families.as_model(arrays), options=fq.Options(backend=backend)
        ).check()
    taken = time.perf_counter() - start
    peak = peak_bytes()
    assert task == "sweep" or reference.optimality_error(*arrays, solution.weights).max() < 1e-9
    print(f"{taken:.1f} {peak / 1e6:,.0f}")


if __name__ == "__main__":
    _task(sys.argv[1], int(sys.argv[2]), sys.argv[3])
