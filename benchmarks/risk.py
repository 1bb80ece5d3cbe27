"""The fundamental model and CVaR against their peers, and risk forecasts on real returns."""

from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import factorqp_jax as fq
from benchmarks import families, peers, speed, timing
from benchmarks.cvar_crosscheck import LEVEL, fat_tails
from benchmarks.timing import Contender

WINDOW = 104


def regressions(dates: int = 2500, p: int = 1000) -> list[str]:
    """Our whole model, against skfolio's regressions alone. 2% of the returns are missing."""
    from skfolio.linear_model import CSLinearRegression

    rng = np.random.default_rng(0)
    exposures = np.empty((dates, p, 40))
    exposures[..., :10] = rng.standard_normal((dates, p, 10))
    exposures[..., 10:] = np.eye(30)[np.arange(p) % 30]
    returns = rng.normal(0, 0.01, (dates, p))
    returns[rng.random((dates, p)) < 0.02] = np.nan
    weights = rng.uniform(1, 2, (dates, p)) * ~np.isnan(returns)
    placed = jax.device_put((returns, exposures, weights))

    def ours() -> Any:
        return fq.estimate_fundamental(*placed[:2], asset_weights=placed[2]).factor_cov

    def theirs() -> Any:
        return CSLinearRegression().fit(exposures, returns, weights).coef_

    np.testing.assert_allclose(ours(), np.cov(theirs().T), atol=1e-15)
    times = timing.race({"ours": Contender(ours, 1), "it": Contender(theirs, 1, peers.CORES)}, 2)
    return timing.goal(f"{dates:,} dates × {p:,} × 40, skfolio", times["ours"], times["it"], 1.5)


def linear_programmes(samples: np.ndarray, mu: np.ndarray) -> dict[str, Any]:
    """Rockafellar and Uryasev's programme in (x, value at risk, excess losses), by each solver."""
    import piqp
    from scipy import optimize, sparse

    count, p = samples.shape
    cost = np.r_[-mu, 1, np.full(count, 1 / ((1 - LEVEL) * count))]
    rows = sparse.hstack([-samples, -np.ones((count, 1)), -sparse.eye(count)], format="csc")
    budget = sparse.csc_matrix(np.r_[np.ones(p), np.zeros(count + 1)])
    lower = np.r_[np.zeros(p), -np.inf, np.zeros(count)]

    def highs() -> np.ndarray:
        bounds = np.c_[lower, np.full(len(lower), np.inf)]
        found = optimize.linprog(
            cost, rows, np.zeros(count), budget, [1], bounds, options={"time_limit": 20}
        )
        assert found.status in (0, 1)  # A solve that runs out of time counts as done.
        return found.x

    def interior() -> np.ndarray:
        solver, none = piqp.SparseSolver(), sparse.csc_matrix((len(cost), len(cost)))
        solver.setup(none, cost, budget, np.ones(1), rows, None, np.zeros(count), lower, None)
        assert solver.solve() == piqp.PIQP_SOLVED
        return solver.result.x[:p]

    return {"HiGHS": highs, "PIQP": interior}


def tail_risk(count: int, batch: int = 64) -> list[str]:
    """Long-only, 500 assets and 10 factors. Each problem of our batch has its own means."""
    rng, arrays = np.random.default_rng(0), families.market(0, (), 500, 10)
    model, mu = families.as_model(arrays), families.expected_returns(1, (batch, 500))
    factors = fat_tails(rng, arrays[1], count)
    samples = factors @ arrays[0].T + rng.standard_normal((count, 500)) * np.sqrt(arrays[2])

    def ours() -> Any:
        return fq.mean_cvar(model, mu, factors, level=LEVEL).check().weights

    ours()
    contenders = {"ours": Contender(ours, batch)}
    for name, run in linear_programmes(samples, mu[0]).items():
        if name == "HiGHS" or count <= 1000:  # PIQP needs minutes for more, and has no time limit.
            contenders[name] = Contender(run, 1, peers.CORES)
    times = timing.race(contenders, 2 if count <= 1000 else 1)
    best = min(contenders.keys() - {"ours"}, key=times.__getitem__)
    return timing.goal(f"CVaR, {count:,} scenarios, {best}", times["ours"], times[best], 50)


def styles(folder: Path) -> tuple[pd.DataFrame, np.ndarray]:
    """The weekly returns of `indtrack6`, and a market and four styles from the year before each."""
    numbers = np.array((folder / "orlib" / "indtrack6.txt").read_text().split(), float)
    prices = pd.DataFrame(numbers[2:].reshape(int(numbers[0]) + 1, -1).T)
    index, returns = prices.pct_change()[0], prices.pct_change().drop(columns=0)
    descriptors = [
        returns.rolling(52).cov(index).div(index.rolling(52).var(), axis=0),
        np.log1p(returns).rolling(48).sum().shift(4),
        np.log(returns.rolling(52).std()),
        np.log1p(returns).rolling(4).sum(),
    ]
    scores = [d.sub(d.mean(axis=1), axis=0).div(d.std(axis=1), axis=0) for d in descriptors]
    columns = [np.ones(returns.shape), *(score.clip(-3, 3).shift(1) for score in scores)]
    return returns.iloc[54:], np.stack(columns, axis=-1)[54:]


def forecasts(folder: Path, estimator: str, objective: str) -> fq.Backtest:
    """Rebalances every four weeks, on a model of the last two years."""
    returns, exposures = styles(folder)
    equal = np.full(returns.shape[1], 1 / returns.shape[1])

    def policy(now: Any) -> fq.Solution:
        if estimator == "fundamental":
            past = jax.lax.dynamic_slice_in_dim(exposures, now.index - WINDOW, WINDOW)
            model = fq.estimate_fundamental(now.history, past, current=now.features)
        else:
            model = fq.estimate_pca(now.history, 5)
        if objective == "minimum variance":
            return fq.min_variance(model)
        if objective == "equal weights":
            return fq.min_variance(model, constraints=fq.Constraints(equal, equal, budget=None))
        return fq.target_volatility(model, now.features[:, 2], 0.03 / 52**0.5, benchmark=equal)

    return fq.backtest(policy, returns, window=WINDOW, every=4, features=exposures, benchmark=equal)


def biases(folder: Path) -> None:
    estimators = "pca", "fundamental"
    rows = (
        [name, *(f"{forecasts(folder, e, name).bias_statistic():.2f}" for e in estimators)]
        for name in ("equal weights", "minimum variance", "momentum at a 3% tracking error")
    )
    timing.table("Bias statistics on indtrack6", ["Portfolio", *estimators], rows)


def show(_: int) -> None:
    if folder := families.data_folder():
        biases(folder)
    rows = [regressions()] if speed.installed("skfolio") else []
    rows += [tail_risk(count) for count in (1000, 10_000)] if speed.installed("piqp") else []
    timing.goals("Risk", rows)
