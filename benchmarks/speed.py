"""Time for a solve, a gradient and a frontier, beside the peers and against the targets."""

import functools
import importlib.util
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import factorqp_jax as fq
from benchmarks import baselines, families, peers, workloads
from benchmarks.timing import Contender, goal, goals, micro, race, table, times
from benchmarks.workloads import Workload

ROUNDS = 5


def installed(module: str) -> bool:
    return importlib.util.find_spec(module) is not None


def error(found: Any, wanted: Any) -> float:
    """The largest error in a weight, relative to the largest weight of its scenario."""
    found = np.asarray(found)
    wanted = np.asarray(wanted)[: len(found)]
    return float(np.max(np.abs(found - wanted).max(axis=-1) / np.abs(wanted).max(axis=-1)))


def _against_piqp(work: Workload | None, count: int, least: float) -> Iterator[list[str]]:
    if work is not None and installed("piqp"):
        ours, piqp = work.ours(), peers.piqp(work, count)
        assert error(piqp.run(), ours.run()) < 0.05
        yield goal(
            f"{work.name}, against PIQP",
            *race({"ours": ours, "piqp": piqp}, ROUNDS).values(),
            least,
        )


def _other_models(count: int) -> Iterator[list[str]]:
    yield from _against_piqp(workloads.market(1000, 10, count), 32, 100)
    yield from _against_piqp(workloads.capped(count), 16, 50)
    yield from _against_piqp(workloads.shocks(4 * count), 32, 200)
    yield from _against_piqp(workloads.real(min(count, 512), rows=False), 8, 120)
    yield from _against_piqp(workloads.real(max(count // 16, 8), rows=True), 4, 10)
    if installed("piqp"):
        work = workloads.market(1000, 10, 32)
        models = [families.as_model(tuple(a[i] for a in work.arrays)) for i in range(32)]
        eager = Contender(lambda: [jax.block_until_ready(fq.min_variance(m)) for m in models], 32)
        eager.run()
        best = race({"ours": eager, "piqp": peers.piqp(work, 32, cores=1)}, ROUNDS)
        yield goal("one eager call, 1000×10, against PIQP on one core", *best.values(), 10)
    for work in (
        workloads.market(1000, 10, count, shared=True),
        workloads.real(max(count // 4, 64), rows=False),
    ):
        if work is not None:
            entries = {"ours": work.ours(backend="jax"), "plain": baselines.plain_vmap(work)}
            assert error(entries["plain"].run(), entries["ours"].run()) < 1e-3
            name = f"{work.name}, JAX engine against plain `vmap`"
            yield goal(name, *race(entries, 3).values(), 1)


def other_models(count: int) -> None:
    goals("Other models and limits", _other_models(count))


def comparison(count: int) -> dict[str, dict[str, float]]:
    """Every installed peer on the paper's problem. Returns the seconds, by case and solver."""
    makers = {
        "PIQP": ("piqp", peers.piqp, 16),
        "OSQP": ("osqp", peers.osqp, 8),
        "Clarabel": ("clarabel", peers.clarabel, 8),
        "moreau": ("moreau", peers.moreau, 16),
        "CVXPY with PIQP": ("cvxpy", peers.cvxpy, 4),
        "PyPortfolioOpt (dense)": ("pypfopt", peers.pyportfolioopt, 1),
        "qpax (dense)": ("qpax", peers.qpax, 1),
        "jaxopt BoxOSQP": ("jaxopt", peers.jaxopt, 2),
    }
    results, cells = {}, {}
    for p, q, size in ((500, 5, count), (1000, 10, count), (3000, 50, max(count // 32, 16))):
        work = workloads.market(p, q, size)
        entries = {
            "factorqp_jax": work.ours(),
            "factorqp_jax, float32": work.ours(np.float32),
            "factorqp_jax, JAX engine": work.ours(backend="jax"),
            "Algorithm 1, NumPy": baselines.numpy_loop(work, 16, peers.CORES),
            "Algorithm 1, plain vmap": baselines.plain_vmap(work),
        }
        for name, (module, make, some) in makers.items():
            if installed(module) and not (p > 500 and "dense" in name):
                entries[name] = make(work, some)
        exact = entries["Algorithm 1, plain vmap"].run()
        errors = {name: error(entry.run(), exact) for name, entry in entries.items()}
        results[f"{p}×{q}"] = best = race(entries, 2)
        cells[f"{p}×{q}"] = {name: f"{micro(best[name])} ({errors[name]:.0e})" for name in best}
    rows = ([name, *(column.get(name, "") for column in cells.values())] for name in cells["500×5"])
    table("Peers: µs for a solve (largest weight error)", ["Solver", *cells], rows)
    targets = (
        ("1000×10", "factorqp_jax", "PIQP", 100),
        ("500×5", "factorqp_jax", "PIQP", 60),
        ("1000×10", "factorqp_jax, JAX engine", "Algorithm 1, plain vmap", 1),
    )
    goals(
        "Targets, from the same times",
        (
            goal(
                f"{size}: {ours} against {other}", results[size][ours], results[size][other], target
            )
            for size, ours, other, target in targets
            if other in results[size]
        ),
    )
    return results


def _value_and_grad(weights: Callable[..., Any], score: Any) -> Any:
    return jax.value_and_grad(lambda v, d, *rest: jnp.sum(weights(v, d, *rest) @ score), (0, 1))


def _gradients(count: int) -> Iterator[list[str]]:
    def ours(v: Any, d: Any, loadings: Any) -> Any:
        return fq.min_variance(fq.FactorModel(loadings, factor_var=v, specific_var=d)).weights

    for p, q in ((1000, 10), (500, 5)):
        work, score = workloads.market(p, q, count), jnp.asarray(families.expected_returns(1, (p,)))
        loadings, v, d = map(jnp.asarray, work.arrays)
        both = jax.jit(_value_and_grad(ours, score))
        entry = Contender(lambda: both(v, d, loadings), count)  # noqa: B023
        # The derivative by a common scale of d, against a central difference.
        step, slack = (1e-7, 1e-4) if d.dtype == np.float64 else (1e-2, 0.2)
        ahead, behind = (
            jnp.sum(ours(v[:4], d[:4] * (1 + s), loadings[:4]) @ score) for s in (step, -step)
        )
        assert np.isclose(
            np.vdot(entry.run()[1][1][:4], d[:4]), (ahead - behind) / (2 * step), rtol=slack
        )
        if p == 1000:
            yield goal(
                "1000×10, against the forward solve",
                *race({"both": entry, "forward": work.ours()}, ROUNDS).values(),
                most=True,
            )

    if installed("qpax"):
        dense = jax.jit(
            _value_and_grad(lambda v, d, b: peers.qpax_weights((b * v) @ b.T + jnp.diag(d)), score)
        )
        other = Contender(lambda: dense(v[0], d[0], loadings[0]), 1)
        off = error(other.run()[1][1][None], entry.run()[1][1])
        yield goal(
            f"500×5, against qpax (its gradient is off by {off:.0e})",
            *race({"ours": entry, "qpax": other}, 3).values(),
            1000,
        )
    entry = Contender(lambda: both(v, d, loadings[0]), count)
    for solver in ("MOREAU", "DIFFCP") if installed("cvxpylayers") else ():
        layer = _value_and_grad(peers.cvxpylayer(work.arrays[0][0], solver), score)
        other = Contender(functools.partial(layer, v[:8], d[:8]), 8)
        off = error(other.run()[1][1], entry.run()[1][1])
        case = f"500×5, shared B, against cvxpylayers with {solver.lower()} (off by {off:.0e})"
        yield goal(case, *race({"ours": entry, "layer": other}, 3).values())


def gradients(count: int) -> None:
    goals("Value and gradient in V and Δ", _gradients(count))


def _frontier(p: int, points: int) -> list[Any]:
    arrays, returns = families.market(0, (), p, 10), families.expected_returns(1, (p,))
    model = families.as_model(arrays)
    ours = Contender(lambda: fq.efficient_frontier(model, returns, points).check().weights, 1)
    other = Contender(lambda: peers.cvxcla_frontier(*arrays, returns), 1)
    x, corners = np.asarray(ours.run()), other.run()[::-1]
    between = np.array(
        [np.interp(x @ returns, corners @ returns, column) for column in corners.T]
    ).T
    best = race({"ours": ours, "cvxcla": other}, 5)
    return [
        f"{p}×10",
        points,
        *map(micro, best.values()),
        times(best["cvxcla"] / best["ours"]),
        f"{error(between, x):.0e}",
    ]


def frontiers(_: int) -> None:
    if installed("cvxcla"):
        header = ["Size", "Points", "Ours, µs", "cvxcla (all corners), µs", "Ratio", "Difference"]
        table(
            "One frontier",
            header,
            (_frontier(*case) for case in ((100, 50), (1000, 50), (1000, 10_000))),
        )
