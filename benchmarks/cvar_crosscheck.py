"""`mean_cvar` on the cross-check's random mandates, with fat tails, judged with Clarabel.

python -m benchmarks.cvar_crosscheck --problems 2000

CVaR and its gradient come from SciPy. Weights are optimal if, and only if, they also solve the
quadratic program with that gradient that is centred on them, which Clarabel is given. A portfolio
without risk has no gradient, so it must instead beat several mean-variance portfolios.
"""

import argparse
import collections
import dataclasses
import sys
from typing import Any

import jax
import numpy as np
from scipy import optimize, stats

import factorqp_jax as fq
from benchmarks import crosscheck, families
from benchmarks.reference import Case, clarabel

LEVEL = 0.95


def tail(losses: np.ndarray, sigma: float, level: float) -> tuple[float, float, np.ndarray]:
    """The CVaR and value at risk of a mixture of normal losses, and each one's z-score."""
    reach = np.abs(losses).max() + 10 * sigma
    var = optimize.brentq(
        lambda t: stats.norm.cdf(t, losses, sigma).mean() - level, -reach, reach, xtol=1e-15 * reach
    )
    u = (losses - var) / sigma
    return np.mean(losses * stats.norm.cdf(u) + sigma * stats.norm.pdf(u)) / (1 - level), var, u


def cvar(case: Case, scenarios: np.ndarray, x: np.ndarray) -> tuple[float, np.ndarray]:
    """The CVaR of some weights, and its gradient."""
    active = x if case.benchmark is None else x - case.benchmark
    losses = -scenarios @ (active @ case.loadings)
    sigma = max(np.sqrt(case.specific @ active**2), 1e-7 * losses.std(), 1e-100)
    value, _, u = tail(losses, sigma, LEVEL)
    factors = -case.loadings @ (stats.norm.cdf(u) @ scenarios) / len(u)
    return value, (factors + stats.norm.pdf(u).mean() * case.specific * active / sigma) / (
        1 - LEVEL
    )


def fat_tails(rng: np.random.Generator, cov: np.ndarray, count: int) -> np.ndarray:
    """Student's scenarios with about this covariance, and falls that are larger than the rises."""
    values, vectors = np.linalg.eigh(cov if cov.ndim == 2 else np.diag(cov))
    draws = rng.standard_normal((count, len(cov))) / np.sqrt(rng.chisquare(4, (count, 1)) / 2)
    return (draws * np.where(draws < 0, 1.2, 0.8) * np.sqrt(values.clip(0))) @ vectors.T


def problems(seed: int, count: int) -> tuple[list[Case], np.ndarray]:
    """Cases of one structure, whose ``number`` is γ, and their scenarios."""
    rng, objectives = np.random.default_rng(seed), crosscheck.OBJECTIVES
    own = seed * len(objectives) + objectives.index("mean_variance")
    batch = crosscheck.cases(own, count, soft=seed % 3 == 2)
    for case in batch:
        case.number *= np.sqrt(np.median(case.specific)) / 4
    return batch, np.array([fat_tails(rng, case.cov, 400) for case in batch])


def solve(batch: list[Case], scenarios: np.ndarray, dtype: Any, **options: Any) -> fq.Solution:
    def stacked(*names: str) -> dict[str, np.ndarray]:
        present = (name for name in names if getattr(batch[0], name) is not None)
        return {name: np.array([getattr(case, name) for case in batch], dtype) for name in present}

    names = [field.name for field in dataclasses.fields(Case)]
    lower, previous, benchmark = map(names.index, ("lower", "previous", "benchmark"))
    trading = stacked(*names[previous:benchmark])
    mu, aversion = stacked("returns", "number").values()
    return fq.mean_cvar(
        families.as_model(tuple(stacked("loadings", "cov", "specific").values())),
        mu,
        scenarios.astype(dtype),
        aversion,
        level=LEVEL,
        constraints=fq.Constraints(**{"budget": None, **stacked(*names[lower:previous])}),
        trading=fq.Trading(**trading) if trading else None,
        options=fq.Options(**options),
        **stacked("benchmark"),
    )


def judge(case: Case, scenarios: np.ndarray, status: int, weights: np.ndarray) -> str:
    """One of: solved, rejected (rightly), unsolved (though feasible), undecided and WRONG."""
    volatility = np.sqrt(np.median(np.diag(case.matrix)))
    if status != fq.Status.SOLVED:
        plain = dataclasses.replace(case, number=case.number / volatility)
        found = crosscheck.judge(plain, clarabel(plain), status, weights)
        free = np.isinf(case.lower).any() and np.isinf(case.upper).any()
        return (
            "undecided" if found == "unsolved" and free and np.abs(weights).sum() > 1e3 else found
        )
    x = weights.astype(np.float64)
    breach, loss = crosscheck.TOLERANCES[weights.dtype.name]

    def objective(x: np.ndarray) -> float:
        risk = case.number * cvar(case, scenarios, x)[0]
        return risk - case.returns @ x + case.costs(x) + case.fines(x)

    risk, gradient = cvar(case, scenarios, x)
    near = dataclasses.replace(case, returns=case.returns - case.number * gradient, benchmark=x)
    trials = [dataclasses.replace(near, number=3 * case.number / np.sqrt(case.risk(x) + 1e-30))]
    if abs(risk) < 1e-5 * volatility:
        trials = [dataclasses.replace(case, number=case.number / volatility * k) for k in (10, 1e3)]
    size = case.number * (abs(risk) + 1e-2 * volatility) + np.abs(case.returns) @ np.abs(x)
    best = objective(x) - loss * (size + case.costs(x) + case.fines(x))
    for verdict, other in map(clarabel, trials):
        if verdict != "solved" or case.violation(other) > 1e-9:
            return "undecided"
        if any(objective(x + step * (other - x)) < best for step in (1, 0.3, 0.03)):
            return "WRONG"
    return "solved" if case.violation(x) <= breach else "WRONG"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=2000)
    parser.add_argument("--batch", type=int, default=100, help="problems of each structure")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    counts: dict[str, Any] = {name: collections.Counter() for name in crosscheck.TOLERANCES}
    for seed in range(args.seed, args.seed + args.problems // args.batch):
        batch, scenarios = problems(seed, args.batch)
        for dtype, count in counts.items():
            found = solve(batch, scenarios, dtype)
            answers = np.asarray(found.status), np.asarray(found.weights)
            for i, verdict in enumerate(map(judge, batch, scenarios, *answers)):
                count[verdict] += 1
                if verdict in ("WRONG", "unsolved"):
                    print(f"{verdict}: {dtype}, seed {seed}, case {i}, {found.residual[i]:.0e}")
        print(f"To seed {seed}:", {dtype: dict(c) for dtype, c in counts.items()}, flush=True)
        jax.clear_caches()
    return int(any(count["WRONG"] for count in counts.values()))


if __name__ == "__main__":
    sys.exit(main())
