"""Seeded random plans over every combination of costs and limits, judged against Clarabel.

python -m benchmarks.plan_crosscheck --problems 4000
"""

import argparse
import collections
import sys
from typing import Any

import jax
import numpy as np

import factorqp_jax as fq
from benchmarks import crosscheck
from benchmarks.plan_reference import PlanCase, clarabel, solve

_CHANCES = {
    "dense": 0.5, "weighted": 0.2, "leverage": 0.4, "turnover": 0.4, "benchmark": 0.3,
    "unbudgeted": 0.2, "sell": 0.4, "impact": 0.4, "short": 0.4, "max_trade": 0.4, "final": 0.3,
    "soft": 0.3,
}  # fmt: skip


def cases(seed: int, count: int, **forced: bool) -> list[PlanCase]:
    """Plans of one random shape and set of features. ``forced`` settles some of the features."""
    rng = np.random.default_rng(seed)
    p, q, m = rng.choice([3, 8, 20]), rng.choice([1, 3]), rng.choice([0, 0, 2, 4])
    periods = rng.choice([1, 2, 3, 5, 8])
    has = {name: rng.random() < chance for name, chance in _CHANCES.items()} | forced
    return [_case(rng, periods, p, q, m, has | {"trading": True}) for _ in range(count)]


def _case(rng: np.random.Generator, periods: int, p: int, q: int, m: int, has: Any) -> PlanCase:
    case = crosscheck.random_case(rng, "mean_variance", p, q, m, has)
    if has["soft"]:
        crosscheck.soften(rng, case)
    news = np.abs(case.returns).mean() * rng.choice([0, 0.1, 1]) * rng.normal(size=(periods, p))
    plan = PlanCase(case, case.returns * rng.choice([1, 0.5]) ** np.arange(periods)[:, None] + news)
    if has["max_trade"]:
        plan.max_trade = 10 ** rng.uniform(-0.3, 1) / p * rng.uniform(0.5, 1.5, p)
        plan.max_trade[rng.random(p) < 0.1] = rng.choice([0, np.inf])
    if has["final"]:  # the end of another plan, so that it often meets the limits
        other = PlanCase(case, rng.permuted(plan.mu, axis=1), plan.max_trade)
        verdict, x = clarabel(other)
        end = x[-1] if verdict == "solved" and np.abs(x).max() < 1e3 else case.previous
        if verdict == "solved" and case.violation(case.previous) < 1e-12:
            end = (end + case.previous) / 2
        if plan.max_trade is not None:
            reach = periods * plan.max_trade
            end = np.clip(end, case.previous - reach, case.previous + reach)
        if case.max_turnover == 0:  # Clarabel's rounding errors would pass this cap.
            end = case.previous
        plan.final = np.clip(end, case.lower, case.upper)
    return plan


def judge(plan: PlanCase, reference: tuple[str, np.ndarray], status: int, x: np.ndarray) -> str:
    """One of: solved, rejected (rightly), unsolved (though feasible), undecided and WRONG."""
    (verdict, best), (breach, loss) = reference, crosscheck.TOLERANCES[x.dtype.name]
    feasible = verdict == "solved" and plan.violation(best) <= 1e-9
    if status == fq.Status.SOLVED:
        value, size = plan.value(x.astype(np.float64))
        worse = feasible and value > plan.value(best)[0] + loss * size
        broken = not plan.violation(x.astype(np.float64)) <= breach * max(1, np.abs(x).max())
        return "WRONG" if worse or broken or verdict == "unbounded" else "solved"
    if status in (fq.Status.INFEASIBLE, fq.Status.UNBOUNDED, fq.Status.INVALID_INPUT):
        return "WRONG" if feasible or status == fq.Status.INVALID_INPUT else "rejected"
    return "unsolved" if feasible else "undecided"


def verdicts(batch: list[PlanCase], references: list[Any], dtype: Any, backend: str) -> list[str]:
    found = solve(batch, dtype, backend=backend)
    each = zip(batch, references, np.asarray(found.status), np.asarray(found.weights), strict=True)
    return [judge(*result) for result in each]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=4000)
    parser.add_argument("--batch", type=int, default=50, help="plans of each structure")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--backend", default="auto", choices=["auto", "jax", "native"])
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    counts: dict[str, Any] = {name: collections.Counter() for name in crosscheck.TOLERANCES}
    for seed in range(args.seed, args.seed + args.problems // args.batch):
        batch = cases(seed, args.batch)
        references = [clarabel(plan) for plan in batch]
        for dtype, count in counts.items():
            found = verdicts(batch, references, dtype, args.backend)
            count.update(found)
            for i, verdict in enumerate(found):
                if verdict == "WRONG" or (verdict == "unsolved" and dtype == "float64"):
                    print(f"{verdict}: {dtype}, seed {seed}, case {i}", flush=True)
        jax.clear_caches()
    share = {name: c["solved"] / (c["solved"] + c["unsolved"]) for name, c in counts.items()}
    for dtype, count in counts.items():
        print(f"{dtype}: {share[dtype]:.3%} of the feasible plans solved; {dict(count)}")
    return int(share["float64"] < 0.995 or any(count["WRONG"] for count in counts.values()))


if __name__ == "__main__":
    sys.exit(main())
