"""Checks the discrete limits on small random problems, against Clarabel on every choice."""

import argparse
import collections
import dataclasses
import itertools
import sys
from typing import Any

import jax
import numpy as np

import factorqp_jax as fq
from benchmarks import crosscheck
from benchmarks.reference import Case, clarabel

LIMITS = "max_holdings", "min_holding", "max_trades", "min_trade", "fixed_cost"
COMBINATIONS = [names for n in range(1, 6) for names in itertools.combinations(LIMITS, n)]
OBJECTIVES = crosscheck.OBJECTIVES[:-1]


def cases(seed: int, count: int) -> list[Case]:
    """Problems of one structure. Any 31 seeds in a row have every combination of the limits."""
    rng, names = np.random.default_rng(seed), COMBINATIONS[seed % len(COMBINATIONS)]
    objective, holds = OBJECTIVES[seed % len(OBJECTIVES)], "holding" in names[0]
    trades = "holding" not in names[-1]
    features = "dense", "weighted", "leverage", "trading", "turnover", "benchmark", "unbudgeted"
    features += "sell", "impact", "short", "tracked", "soft"
    odds = [0.5, 0.2, 0.3, 1 if trades else 0.4, 0.4, 0.3, 0.1, 0.3, 0.3, 0.3, 0.15, 0.3]
    has = dict(zip(features, rng.random(len(odds)) < odds, strict=True))
    p, q, m = 4 if holds and trades else 6, rng.choice([1, 3]), rng.choice([0, 0, 2])
    batch = [crosscheck.random_case(rng, objective, p, q, m, has) for _ in range(count)]
    for case in batch:
        a, c = case.weighting
        cost = a * np.median(case.specific) + np.abs(c).mean()
        drawn = {
            "max_holdings": rng.integers(2, p),
            "min_holding": rng.uniform(0, 1.5 / p, p) * (rng.random(p) < 0.9),
            "max_trades": rng.integers(2, p),
            "min_trade": rng.uniform(0, 1 / p, p) * (rng.random(p) < 0.9),
            "fixed_cost": cost * 10 ** rng.uniform(-3, -1, p) * (objective != "max_sharpe"),
        }
        for name in names:
            setattr(case, name, drawn[name])
        if has["soft"] and objective != "max_sharpe":
            crosscheck.soften(rng, case)
    return batch


def meets(case: Case, x: np.ndarray, assets: Any = slice(None)) -> bool:
    """Whether the limits hold exactly, in the type of x."""

    def own(value: Any) -> np.ndarray:
        whole = np.broadcast_to(0 if value is None else value, case.specific.shape)
        return whole[assets].astype(x.dtype)

    sizes = (x, case.min_holding, case.max_holdings)
    trades = (x - own(case.previous), case.min_trade, case.max_trades)
    return all(
        np.all((v == 0) | (np.abs(v) >= own(least))) and (most is None or np.sum(v != 0) <= most)
        for v, least, most in (sizes, trades)
    )


def value(case: Case, x: np.ndarray) -> tuple[float, float]:
    """The objective with its fixed costs, and its size."""
    found, size = case.value(x.astype(float))
    if case.fixed_cost is None:
        return found, size
    fixed = float(case.fixed_cost @ (x != case.previous.astype(x.dtype)))
    return found + fixed, size + fixed


def _ranges(case: Case, i: int) -> list[tuple[float, float]]:
    """Cuts the line wherever a limit starts to matter, and keeps the parts that are allowed."""
    centres = []
    if case.max_holdings is not None or case.min_holding is not None:
        centres.append((0.0, 0 if case.min_holding is None else case.min_holding[i]))
    if any(getattr(case, name) is not None for name in LIMITS[2:]):
        centres.append((case.previous[i], 0 if case.min_trade is None else case.min_trade[i]))
    cuts = {c + side * r for c, r in centres for side in (-1, 0, 1)}
    cuts = sorted(
        {*(c for c in cuts if case.lower[i] < c < case.upper[i]), case.lower[i], case.upper[i]}
    )
    parts = [
        (c, c) for c in sorted({*(c for c, _ in centres if c in cuts), *cuts[: len(cuts) == 1]})
    ]
    parts += itertools.pairwise(cuts)
    return [part for part in parts if meets(case, np.array([_inside(*part)]), [i])]


def _inside(low: float, high: float) -> float:
    return (max(low, -1e3) + min(high, 1e3)) / 2


def optimum(case: Case) -> tuple[str, float]:
    """Clarabel's verdict over all choices, and the least objective."""
    best, verdicts = np.inf, set()
    for choice in itertools.product(*(_ranges(case, i) for i in range(len(case.specific)))):
        if not meets(case, np.array([_inside(*part) for part in choice])):
            continue
        lower, upper = np.array(choice).T
        part = dataclasses.replace(case, lower=lower, upper=upper)
        verdict, x = clarabel(part)
        if verdict == "solved" and part.violation(x) > 1e-9:
            verdict = "unsure"
        verdicts.add(verdict)
        if verdict == "solved":
            best = min(best, value(case, np.where(lower == upper, lower, x))[0])
    return next((v for v in ("unbounded", "solved", "unsure") if v in verdicts), "infeasible"), best


def judge(case: Case, reference: tuple[str, float], solution: Any, gap: float) -> str:
    """As `crosscheck.judge`, and also for the objective and its bound."""
    (verdict, best), x, status = reference, np.asarray(solution.weights), int(solution.status)
    breach, loss = crosscheck.TOLERANCES[x.dtype.name]
    if status in (fq.Status.SOLVED, fq.Status.FEASIBLE):
        found, size = value(case, x)
        right = meets(case, x) and case.violation(x.astype(float)) <= breach
        right &= verdict != "unbounded" or case.objective == "max_sharpe" or status != 0
        right &= abs(solution.objective - found) <= loss * size
        right &= not solution.bound > best + loss * size
        right &= status != 0 or found <= best + (gap + loss) * size
        return "WRONG" if not right else "unsolved" if status else "solved"
    if status in (fq.Status.INFEASIBLE, fq.Status.UNBOUNDED, fq.Status.INVALID_INPUT):
        return "WRONG" if verdict == "solved" or status == fq.Status.INVALID_INPUT else "rejected"
    return "unsolved" if verdict == "solved" else "undecided"


def verdicts(
    batch: list[Case], references: list[Any], dtype: Any, backend: str, gap: float
) -> list[str]:
    found = jax.tree.map(np.asarray, crosscheck.solve(batch, dtype, backend=backend, gap=gap))
    return [judge(case, references[i], found[i], gap) for i, case in enumerate(batch)]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--structures", type=int, default=62)
    parser.add_argument("--batch", type=int, default=20, help="problems of each structure")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--backend", default="auto", choices=["auto", "jax", "native"])
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    counts: dict[str, Any] = {name: collections.Counter() for name in crosscheck.TOLERANCES}
    for seed in range(args.seed, args.seed + args.structures):
        batch = cases(seed, args.batch)
        references = [optimum(case) for case in batch]
        for (dtype, count), gap in itertools.product(counts.items(), (0.01, 0.0)):
            found = verdicts(batch, references, dtype, args.backend, gap)
            count.update(found)
            for i, verdict in enumerate(found):
                if verdict == "WRONG" or (verdict == "unsolved" and dtype == "float64"):
                    print(f"{verdict}: {dtype}, gap {gap}, seed {seed}, case {i}", flush=True)
        jax.clear_caches()
    for dtype, count in counts.items():
        print(f"{dtype}: {dict(count)}")
    return int(any(count["WRONG"] for count in counts.values()))


if __name__ == "__main__":
    sys.exit(main())
