"""Seeded problems over the objectives, limits and costs, judged in NumPy and by the kernel."""

import collections
import functools
import itertools
from typing import Any

import numpy as np

import factorqp_jax as fq
from benchmarks import crosscheck, families, plan_crosscheck, plan_reference, reference
from benchmarks.device.checks import Check, apart, require, within
from benchmarks.device.machine import Machine

# Each line is one program. Together they have every objective, limit and cost.
STRUCTURES = {
    "min_variance": "dense benchmark tracked",
    "solve_qp": "weighted leverage",
    "mean_variance": "leverage trading turnover sell impact short",
    "max_sharpe": "dense",
    "target_return": "leverage trading turnover soft",
    "target_volatility": "trading",
    "risk_parity": "weighted",
}
SLACK = {"float64": 1e-8, "float32": 1e-3}
_VERDICTS = {
    fq.Status.SOLVED: "solved",
    fq.Status.INFEASIBLE: "infeasible",
    fq.Status.UNBOUNDED: "unbounded",
}


def random_problems(machine: Machine, dtype: str, objective: str) -> str:
    """The cross-check's problems, half of them badly scaled. The kernel takes Clarabel's place."""
    rng = np.random.default_rng(list(STRUCTURES).index(objective))
    has = collections.defaultdict(bool, dict.fromkeys(STRUCTURES[objective].split(), True))
    count = 20 if machine.small else 400
    batch = [crosscheck.random_case(rng, objective, 20, 3, 2, has) for _ in range(count)]
    if has["soft"]:
        for case in batch:
            crosscheck.soften(rng, case)
    found = machine.on_device(lambda: crosscheck.solve(batch, dtype, backend="jax"), dtype)
    host = machine.on_host(lambda: crosscheck.solve(batch, backend="native"))
    return _judged(crosscheck.judge, batch, found, host, dtype)


def _judged(judge: Any, batch: list[Any], found: Any, host: Any, dtype: str) -> str:
    count = len(batch)
    verdicts = collections.Counter(
        judge(case, (_VERDICTS.get(known, "unsure"), best), status, weights)
        for case, known, best, status, weights in zip(
            batch, host.status, host.weights, found.status, found.weights, strict=True
        )
    )
    summary = ", ".join(f"{number} {verdict}" for verdict, number in verdicts.items())
    # float32 may fail to certify a badly scaled problem, which the status then says.
    excused = count // 20 if dtype == "float32" else 0
    enough = verdicts["unsolved"] <= excused and verdicts["solved"] > count / 2
    require(enough and not verdicts["WRONG"], summary)
    return summary


def plans(machine: Machine, dtype: str) -> str:
    """Plans with every cost and cap. The small size leaves out impact, which is slow on a CPU."""
    forced = dict.fromkeys(["leverage", "turnover", "sell", "short", "max_trade"], True)
    batch = plan_crosscheck.cases(
        2, 8 if machine.small else 200, **forced, impact=not machine.small
    )
    found = machine.on_device(lambda: plan_reference.solve(batch, dtype, backend="jax"), dtype)
    host = machine.on_host(lambda: plan_reference.solve(batch, backend="native"))
    return _judged(plan_crosscheck.judge, batch, found, host, dtype)


def many_factors(machine: Machine, dtype: str) -> str:
    """A working set and unfused products, in a batch that has a hard and an invalid scenario."""
    arrays = families.market(0, (32 if machine.small else 512,), 1000, 30)
    for array, other in zip(arrays, families.hard(0, (), 1000, 30), strict=True):
        array[3] = other
    arrays[2][5, 0] = np.nan

    def solve(*arrays: Any) -> fq.Solution:
        return fq.min_variance(families.as_model(arrays))

    found, host = machine.on_device(solve, dtype, *arrays), machine.on_host(lambda: solve(*arrays))
    failed = np.flatnonzero(~found.solved).tolist()
    allowed = [[5], [3, 5]] if dtype == "float32" else [[5]]  # float32 may not certify a hard one
    require(failed in allowed, f"scenario 5 alone should fail, but {failed} did")
    errors = {
        "the optimality conditions": reference.optimality_error(*arrays, found.weights),
        "the kernel": apart(found.weights, host.weights),
    }
    return within(SLACK[dtype], {name: np.delete(e, [3, 5]) for name, e in errors.items()})


def frontier(machine: Machine, dtype: str) -> str:
    """The risks and returns of its points, which NumPy works out, against the kernel's."""
    arrays, mu = families.market(0, (), 200, 5), families.expected_returns(1, (200,))

    def solve(mu: Any, *arrays: Any) -> fq.Solution:
        return fq.efficient_frontier(families.as_model(arrays), mu, 16)

    found = machine.on_device(solve, dtype, mu, *arrays).check()
    host = machine.on_host(lambda: solve(mu, *arrays))
    x = np.asarray(found.weights, float)
    variance = np.sum(x * reference.gradient(*arrays, x), axis=1)
    errors = {
        "the budget": np.abs(x.sum(axis=1) - 1),
        "the kernel's variances": np.abs(variance / host.variance - 1),
        "its returns": np.abs(x @ mu / host.expected_return - 1),
    }
    return within(SLACK[dtype], errors)


def few_names(machine: Machine, dtype: str) -> str:
    """The best three of eight names, which NumPy finds by trying every set of up to three."""
    arrays = families.market(0, (8 if machine.small else 64,), 8, 2)

    def solve(*arrays: Any) -> fq.Solution:
        limits, options = fq.Constraints(max_holdings=3), fq.Options(gap=1e-4)
        return fq.min_variance(families.as_model(arrays), constraints=limits, options=options)

    def least_variance(loadings: np.ndarray, v: np.ndarray, d: np.ndarray) -> float:
        matrix = (loadings * v) @ loadings.T + np.diag(d)
        choices = (names for size in (1, 2, 3) for names in itertools.combinations(range(8), size))
        unscaled = (np.linalg.inv(matrix[np.ix_(names, names)]).sum(axis=0) for names in choices)
        return min(1 / w.sum() for w in unscaled if w.min() > 0)

    x = np.asarray(machine.on_device(solve, dtype, *arrays).check().weights, float)
    require(np.count_nonzero(x, axis=1).max() <= 3, "more than three names are held")
    variance = np.sum(x * reference.gradient(*arrays, x), axis=1)
    errors = {
        "enumeration": np.abs(variance / list(map(least_variance, *arrays)) - 1),
        "the kernel": np.abs(variance / machine.on_host(lambda: solve(*arrays)).variance - 1),
    }
    return within(2e-4, errors)


def checks(machine: Machine, dtype: str) -> dict[str, Check]:
    """At the small size the two precisions share the checks, since compiling takes the time."""
    every = {name: functools.partial(random_problems, objective=name) for name in STRUCTURES}
    others = {"few names": few_names, "many factors": many_factors, "frontier": frontier}
    others["plans"] = plans
    chosen = list((every | others).items())
    if machine.small:
        chosen = chosen[0::2] if dtype == "float32" else chosen[1::2]
    return {name: functools.partial(check, machine, dtype) for name, check in chosen}
