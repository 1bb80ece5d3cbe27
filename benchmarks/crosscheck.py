"""Seeded random problems over every combination of features, judged against Clarabel.

python -m benchmarks.crosscheck --problems 20000
"""

import argparse
import collections
import dataclasses
import sys
from typing import Any

import jax
import numpy as np

import factorqp_jax as fq
from benchmarks import families, outliers
from benchmarks.reference import Case, clarabel, parity_error

OBJECTIVES = (
    "min_variance",
    "solve_qp",
    "mean_variance",
    "max_sharpe",
    "target_return",
    "target_volatility",
    "risk_parity",
)
# The largest relative breach of a constraint, and loss in the objective, that count as right.
TOLERANCES = {"float64": (1e-8, 1e-6), "float32": (1e-4, 1e-3)}


def cases(seed: int, count: int, assets: int | None = None, soft: bool = False) -> list[Case]:
    """Problems of one random shape and set of features, so that they make one batch."""
    rng = np.random.default_rng(seed)
    objective = OBJECTIVES[seed % len(OBJECTIVES)]
    p, q, m = rng.choice([3, 8, 20, 50]), rng.choice([1, 3, 8]), rng.choice([0, 0, 2, 6])
    p = assets or p
    names = "dense", "weighted", "leverage", "trading", "turnover", "benchmark", "unbudgeted"
    has = dict(zip(names, rng.random(7) < [0.5, 0.2, 0.4, 0.5, 0.6, 0.3, 0.12], strict=True))
    has |= dict(
        zip(
            ("sell", "impact", "short", "tracked"),
            rng.random(4) < [0.4, 0.5, 0.4, 0.25],
            strict=True,
        )
    )
    if objective == "risk_parity":
        p, has = min(p, 20), has | dict.fromkeys(("trading", "benchmark", "unbudgeted"), False)
    batch = [random_case(rng, objective, p, q, m, has) for _ in range(count)]
    if assets:
        for case in batch[::2]:
            hold_few(rng, case)
    if soft and objective not in ("max_sharpe", "risk_parity"):
        for case in batch:
            soften(rng, case)
    return batch


def hold_few(rng: np.random.Generator, case: Case) -> None:
    """Makes the holdings sparse. With costs, the kernel takes a working set only then."""
    if case.previous is None:
        return
    few = case.previous * (rng.random(len(case.previous)) < 0.15) / 0.15
    if case.max_turnover is not None:
        case.max_turnover += np.abs(few - case.previous).sum() * rng.random()
    case.previous = few


def soften(rng: np.random.Generator, case: Case) -> None:
    """Gives most limits a penalty about the size of a multiplier, and makes many conflict."""
    a, c = case.weighting
    variance = np.median(np.diag(case.matrix))

    def price(size: Any = ()) -> Any:
        drawn = (a * variance + np.abs(c).mean()) * 10 ** rng.uniform(-3, 1, size)
        return drawn * rng.choice([0, 1, np.inf], size, p=[0.05, 0.75, 0.2])

    if case.rows is not None:
        unit = np.abs(case.rows).max(axis=1).clip(1e-6)
        shift = unit * rng.normal(0, 0.5, len(unit)) * (rng.random(len(unit)) < 0.3)
        case.row_lower, case.row_upper = case.row_lower + shift, case.row_upper + shift
        case.row_penalty = price(len(unit)) / unit
    for name, cap in (
        ("leverage", "leverage"),
        ("turnover", "turnover"),
        ("tracking", "tracking_error"),
    ):
        if (limit := getattr(case, f"max_{cap}")) is not None:
            setattr(case, f"max_{cap}", limit * rng.choice([1, 0.5]))
            setattr(case, f"{name}_penalty", price() / (variance**0.5 if name == "tracking" else 1))


def random_case(
    rng: np.random.Generator, objective: str, p: int, q: int, m: int, has: dict[str, bool]
) -> Case:
    def chance(probability: float, size: Any = None) -> Any:
        return rng.random(size) < probability

    def decades(low: float, high: float, size: Any = None) -> Any:
        return 10 ** rng.uniform(low, high, size)

    family = families.hard if chance(0.4) else families.market
    loadings, cov, specific = family(int(rng.integers(2**31)), (), p, q)
    badly_scaled = chance(0.5)
    if badly_scaled:
        each = decades(-1, 1, p) if chance(0.5) else np.ones(p)
        unit = decades(-8, 6)
        loadings, cov, specific = loadings * each[:, None], cov * unit, specific * each**2 * unit
    cov[chance(0.05, q)] = 0
    if has["dense"]:
        mix = rng.standard_normal((q, q + 2 if chance(0.8) else max(q - 2, 1)))
        mix *= (np.sqrt(cov) / np.linalg.norm(mix, axis=1))[:, None]
        cov = mix @ mix.T
    variance = np.median(specific)
    if chance(0.2):  # a future, or cash
        specific[0] = 0
        loadings[0] *= chance(0.5)
    returns = rng.normal(0.06, 0.05, p) * (decades(-4, 2) if badly_scaled else 1)
    if chance(0.1):
        returns[rng.integers(p, size=p // 2 + 1)] = returns.max()
    reward = np.abs(returns).mean()

    # Limits are drawn around a portfolio, so most cases are feasible and some are barely so.
    inside = rng.dirichlet(np.ones(p))
    lower = np.full(p, rng.choice([0, 0, 0, -0.1, -np.inf]))
    if lower[0] < 0:
        inside += rng.uniform(-0.1, 0.1, p) * chance(0.5)
    upper = np.full(p, np.inf) if chance(0.4) else inside + decades(-2, 0) * rng.random(p)
    if chance(0.1):
        lower[-1] = upper[-1] = inside[-1]
    case = Case(objective, loadings, cov, specific, returns, 0.0, lower, upper)
    if has["unbudgeted"]:
        case.budget = None
    else:
        case.budget_weights = rng.uniform(0.2, 2, p) if has["weighted"] else None
        case.budget = inside @ case.budget_weights if has["weighted"] else inside.sum()
    if m:
        rows = np.where(chance(0.5, (m, 1)), rng.standard_normal((m, p)), chance(0.4, (m, p)))
        if chance(0.2):
            rows[-1] = rows[0] if chance(0.5) else 1 - rows[0]
        centre = rows @ inside + chance(0.1) * rng.normal(0, 0.5, m)
        width = decades(-3, 0, (2, m)) * ~chance(0.15, m)
        width[chance(0.2, (2, m))] = np.inf
        unit = decades(-4, 4, m) if badly_scaled else np.ones(m)
        case.rows = rows * unit[:, None]
        case.row_lower, case.row_upper = (centre - width[0]) * unit, (centre + width[1]) * unit
    if has["leverage"]:
        case.max_leverage = np.abs(inside).sum() * rng.choice([0.9, 1, 1.3, 1.3, 2, 2, np.inf])
    if has["benchmark"] and objective != "max_sharpe":
        case.benchmark = inside if chance(0.2) else rng.dirichlet(np.ones(p))

    cost = reward if objective in ("mean_variance", "target_volatility") else variance
    if objective == "solve_qp":
        case.returns = returns / reward * variance * decades(-2, 2)
    elif objective == "mean_variance":
        case.number = reward / variance * decades(-5 if badly_scaled else -1, 2)
    elif objective == "max_sharpe":
        case.number, cost = reward * rng.choice([0, 0.3, 0.9]), 0
    elif objective == "target_return":
        case.number = returns @ inside + reward * rng.normal(0, 0.2)
    elif objective == "target_volatility":
        case.number = np.sqrt(case.risk(inside) or variance / p) * decades(-0.3, 0.5)
    elif objective == "risk_parity":
        case.returns = decades(-2 * chance(0.5), 0, p) * ~chance(0.1, p) * (specific > 0)
        case.returns[-2] = 1
    if has.get("tracked"):
        case.tracked = inside if chance(0.3) else rng.dirichlet(np.ones(p))
        apart = case.risk(inside, case.tracked) or variance / p
        case.max_tracking_error = np.inf if chance(0.05) else np.sqrt(apart) * decades(-0.2, 0.4)
    if has["trading"]:
        case.previous = rng.dirichlet(np.ones(p)) * chance(0.7, p) if chance(0.7) else inside
        case.linear_cost = cost * decades(-3, 0) * rng.random(p) * chance(0.7)
        case.quadratic_cost = cost * decades(-2, 1) * rng.random(p) * chance(0.5)
        if has.get("sell"):
            case.sell_cost = cost * decades(-3, 0) * rng.random(p) * chance(0.8)
        if has.get("impact"):
            case.impact = cost * decades(-3, 1) * rng.random(p) * ~chance(0.1, p) * chance(0.9)
        if has.get("short"):
            case.short_cost = cost * decades(-3, 0) * rng.random(p) * chance(0.9)
        if has["turnover"]:
            slack = rng.choice([0.7, 1, 1, 2]) * np.abs(inside - case.previous).sum()
            case.max_turnover = slack + rng.choice([0, 0.05, 0.3, np.inf])
    return case


def solve(batch: list[Case], dtype: Any = np.float64, **options: Any) -> fq.Solution:
    """The library's answer to cases of one structure."""

    def stacked(*names: str) -> dict[str, np.ndarray]:
        present = (name for name in names if getattr(batch[0], name) is not None)
        return {name: np.array([getattr(case, name) for case in batch], dtype) for name in present}

    objective, fields = batch[0].objective, [field.name for field in dataclasses.fields(Case)]
    loadings, cov, specific = stacked("loadings", "cov", "specific").values()
    limits = stacked(*fields[fields.index("lower") : fields.index("previous")])
    trading = stacked(*fields[fields.index("previous") : fields.index("benchmark")])
    arguments = {"min_variance": (), "solve_qp": ("returns",), "risk_parity": ("returns",)}
    return getattr(fq, objective)(
        families.as_model((loadings, cov, specific)),
        *stacked(*arguments.get(objective, ("returns", "number"))).values(),
        constraints=fq.Constraints(**{"budget": None, **limits}),
        options=fq.Options(**options),
        **({"trading": fq.Trading(**trading)} if trading else {}),
        **stacked("benchmark"),
    )


def judge(case: Case, reference: tuple[str, np.ndarray], status: int, x: np.ndarray) -> str:
    """One of: solved, rejected (rightly), unsolved (though feasible), undecided and WRONG."""
    (verdict, best), (breach, loss) = reference, TOLERANCES[x.dtype.name]
    feasible = verdict == "solved" and case.violation(best) <= 1e-9
    if status == fq.Status.SOLVED:
        value, size = case.value(x.astype(np.float64))
        worse = feasible and value > case.value(best)[0] + loss * size
        if case.objective == "risk_parity":  # more than one λ may meet the budget
            worse = not parity_error(*outliers.without(case, x)) <= loss
        outside = np.any(x < case.lower.astype(x.dtype)) or np.any(x > case.upper.astype(x.dtype))
        endless = verdict == "unbounded" and case.objective != "max_sharpe"
        bad = worse or outside or endless or not case.violation(x.astype(np.float64)) <= breach
        return "WRONG" if bad else "solved"
    if status in (fq.Status.INFEASIBLE, fq.Status.UNBOUNDED, fq.Status.INVALID_INPUT):
        return "WRONG" if feasible or status == fq.Status.INVALID_INPUT else "rejected"
    return "unsolved" if feasible else "undecided"


def verdicts(batch: list[Case], references: list[Any], dtype: Any, backend: str) -> list[str]:
    solution = solve(batch, dtype, backend=backend)
    results = zip(
        batch, references, np.asarray(solution.status), np.asarray(solution.weights), strict=True
    )
    return [judge(*result) for result in results]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=20_000)
    parser.add_argument("--batch", type=int, default=500, help="problems of each structure")
    parser.add_argument(
        "--assets", type=int, help="up to 50 by default; 500 reach the working sets"
    )
    parser.add_argument("--soft", action="store_true", help="give the limits penalties")
    parser.add_argument(
        "--outliers", type=float, default=0.25, help="the share of structures that get outliers"
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--backend", default="auto", choices=["auto", "jax", "native"])
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    counts: dict[str, collections.Counter[str]] = {
        name: collections.Counter() for name in TOLERANCES
    }
    for seed in range(args.seed, args.seed + args.problems // args.batch):
        batch = cases(seed, args.batch, args.assets, args.soft)
        references = [clarabel(case) for case in batch]
        if np.random.default_rng([seed, 1]).random() < args.outliers:
            batch, references = outliers.added(seed, batch, references)
        for dtype, count in counts.items():
            found = verdicts(batch, references, dtype, args.backend)
            count.update(found)
            for i, verdict in enumerate(found):
                if verdict == "WRONG" or (verdict == "unsolved" and dtype == "float64"):
                    print(
                        f"{verdict}: {dtype}, seed {seed}, case {i}, {batch[i].objective}",
                        flush=True,
                    )
        jax.clear_caches()
    share = {name: c["solved"] / (c["solved"] + c["unsolved"]) for name, c in counts.items()}
    for dtype, count in counts.items():
        print(f"{dtype}: {share[dtype]:.3%} of the feasible problems solved; {dict(count)}")
    return int(share["float64"] < 0.999 or any(count["WRONG"] for count in counts.values()))


if __name__ == "__main__":
    sys.exit(main())
