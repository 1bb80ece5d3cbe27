"""The steps around a solve: estimators, scenario generators, backtests, files and the command."""

import functools
import os
import subprocess
import sys
import tempfile
import tracemalloc
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import linalg
from threadpoolctl import threadpool_limits

import factorqp_jax as fq
from benchmarks import families
from benchmarks.peers import CORES
from benchmarks.speed import installed
from benchmarks.timing import Contender, goal, goals, micro, race, table

FACTORS = 5


def _draw(rng: np.random.Generator, arrays: families.Arrays, dates: int) -> tuple[Any, Any]:
    loadings, v, d = arrays
    factors = rng.standard_normal((dates, len(v))) * v**0.5
    return factors @ loadings.T + rng.standard_normal((dates, len(d))) * d**0.5, factors


def _scipy_pca(returns: np.ndarray) -> np.ndarray:
    x, dates = returns - returns.mean(axis=0), len(returns)
    wide = dates < x.shape[1]
    gram = x @ x.T if wide else x.T @ x
    values, vectors = linalg.eigh(
        gram, subset_by_index=[len(gram) - FACTORS, len(gram) - 1], check_finite=False
    )
    loadings = x.T @ vectors if wide else vectors * values**0.5
    return (np.einsum("dp,dp->p", x, x) - np.sum(loadings**2, axis=1)) / (dates - 1)


def _numpy_regression(returns: np.ndarray, factors: np.ndarray) -> np.ndarray:
    x, f = returns - returns.mean(axis=0), factors - factors.mean(axis=0)
    cross = f.T @ x
    explained = np.sum(np.linalg.solve(f.T @ f, cross) * cross, axis=0)
    return (np.einsum("dp,dp->p", x, x) - explained) / (len(x) - 1 - FACTORS)


def _one_core(run: Any, count: int) -> Contender:
    def limited() -> Any:
        with threadpool_limits(1):
            return run()

    return Contender(limited, count, CORES)


def _panels(count: int, dates: int, p: int) -> Iterator[tuple[str, float, float, float]]:
    """Each estimator's time, its peer's, and its temporary memory for a table."""
    rng, arrays = np.random.default_rng(0), families.market(0, (), p, FACTORS)
    returns, factors = map(
        np.array, zip(*(_draw(rng, arrays, dates) for _ in range(count)), strict=True)
    )
    given = jnp.asarray(returns), jnp.asarray(factors)
    for name, ours, peer in (
        ("estimate_pca", lambda r, _: fq.estimate_pca(r, FACTORS), lambda r, _: _scipy_pca(r)),
        ("estimate_regression", fq.estimate_regression, _numpy_regression),
    ):
        program = jax.jit(ours).lower(*given).compile()
        other = _one_core(lambda peer=peer: list(map(peer, returns, factors)), count)
        assert np.allclose(
            program(*given).specific_var, other.run(), rtol=np.finfo(given[0].dtype).eps ** 0.5
        )
        best = race(
            {"ours": Contender(functools.partial(program, *given), count), "peer": other}, 3
        )
        yield name, best["ours"], best["peer"], program.memory_analysis().temp_size_in_bytes / count


def _estimators() -> Iterator[list[str]]:
    for name, ours, peer, _ in _panels(32, 252, 1000):
        yield goal(f"`{name}`", ours, peer, 1)
    rng, arrays = np.random.default_rng(0), families.market(0, (), 1000, FACTORS)
    history, keys = _draw(rng, arrays, 504)[0], jax.random.split(jax.random.key(0), 32)
    for name, generator, sample, target in (
        (
            "bootstrap",
            fq.scenarios.bootstrap(history[:252], FACTORS),
            lambda i: history[rng.integers(252, size=252)],
            3,
        ),
        (
            "rolling_windows",
            fq.scenarios.rolling_windows(history, FACTORS, 252),
            lambda i: history[i : i + 252],
            3,
        ),
        (
            "estimation_error",
            fq.scenarios.estimation_error(families.as_model(arrays), 252),
            lambda i: _draw(rng, arrays, 252)[0],
            1,
        ),
    ):
        ours = functools.partial(jax.jit(jax.vmap(generator)), keys, jnp.arange(32))
        found = ours().specific_var
        assert name != "rolling_windows" or np.allclose(found[3], _scipy_pca(sample(3)), rtol=1e-3)
        peer = _one_core(lambda sample=sample: [_scipy_pca(sample(i)) for i in range(16)], 16)
        yield goal(
            f"a scenario of `{name}`",
            *race({"ours": Contender(ours, 32), "peer": peer}, 3).values(),
            target,
        )
    holed = np.where(rng.random((252, 1000)) < 0.002, np.nan, history[:252])
    holed[:, :50][np.arange(252)[:, None] < rng.integers(1, 200, 50)[None]] = np.nan
    resample = jax.jit(jax.vmap(fq.scenarios.bootstrap(holed, FACTORS)))
    assert np.isfinite(resample(keys).specific_var).all()
    peer = _one_core(
        lambda: [_scipy_pca(history[i]) for i in rng.integers(252, size=(16, 252))], 16
    )
    yield goal(
        "a `bootstrap` scenario with 0.2% gaps and 5% late listings, against SciPy without",
        *race({"ours": Contender(lambda: resample(keys), 32), "peer": peer}, 3).values(),
        1,
    )

    def risk(returns: Any) -> Any:
        return jnp.sum(fq.estimate_pca(returns, FACTORS).variance(jnp.ones(1000)))

    tables = jnp.asarray([history[i : i + 252] for i in range(32)])
    passes = {
        name: Contender(functools.partial(jax.jit(function), tables), 32)
        for name, function in (("gradient", jax.grad(risk)), ("forward", risk))
    }
    yield goal(
        "the gradient of `estimate_pca`, against its forward pass",
        *race(passes, 4).values(),
        most=True,
    )


def estimators(_: int) -> None:
    goals("Estimators at 252 dates × 1,000 assets, against SciPy or NumPy", _estimators())
    rows = (
        [f"{dates:,} × {p:,}", f"`{name}`", micro(ours), micro(peer), f"{memory / 1e6:,.0f}"]
        for dates, p in ((252, 10_000), (2520, 1000))
        for name, ours, peer, memory in _panels(2, dates, p)
    )
    table(
        "Larger tables",
        ["Dates × assets", "Estimator", "Ours, µs", "Other, µs", "Temporary MB"],
        rows,
    )


def cvxportfolio_wealth(
    arrays: families.Arrays, returns: np.ndarray, forecasts: np.ndarray, **settings: Any
) -> np.ndarray:
    """cvxportfolio's wealth after each date but the last, for the policy of `fund_policy`."""
    import cvxportfolio as cvx

    (loadings, v, d), dates = arrays, pd.bdate_range("2000", periods=len(returns), tz="UTC")
    names = [f"S{i}" for i in range(len(d))]
    risk = cvx.FactorModelCovariance(
        pd.DataFrame((loadings * v**0.5).T, columns=names), pd.Series(d, names)
    )
    cost = cvx.TransactionCost(a=0.0005, b=None)
    objective = cvx.ReturnsForecast(pd.DataFrame(forecasts, dates, names)) - 10 * risk - cost
    limits = [cvx.LongOnly(), cvx.MaxWeights(0.2), cvx.NoCash()]
    policy = cvx.SinglePeriodOptimization(objective, limits, include_cash_return=False, **settings)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        frame = pd.DataFrame(returns, dates, names).assign(cash=0.0)
        data = cvx.UserProvidedMarketData(
            frame, cash_key="cash", min_history=pd.Timedelta(0), base_location=Path(folder)
        )
        simulator = cvx.MarketSimulator(
            market_data=data,
            costs=[cvx.TransactionCost(a=0.0005, b=None)],
            base_location=Path(folder),
        )
        return (
            simulator.backtest(policy, start_time=dates[0], initial_value=1e6).v.to_numpy()[1:]
            / 1e6
        )


def fund_policy(model: Any) -> Any:
    """Mean-variance with costs on the features as forecasts. Without a model it estimates one."""

    def policy(now: Any) -> fq.Solution:
        given = {
            "constraints": fq.Constraints(upper=0.2),
            "trading": fq.Trading(now.weights, 0.0005),
        }
        return fq.mean_variance(
            model or fq.estimate_pca(now.history, 15), now.features, 20.0, **given
        )

    return policy


def daily_market(p: int, q: int, dates: int) -> tuple[families.Arrays, np.ndarray, np.ndarray]:
    """A model, its returns, and forecasts that drift."""
    rng, (loadings, v, d) = np.random.default_rng(0), families.market(0, (), p, q)
    arrays = loadings, v / 252, d / 252
    return (
        arrays,
        _draw(rng, arrays, dates)[0],
        rng.normal(0, 5e-4, p) + rng.normal(0, 1e-4, (dates, p)).cumsum(0),
    )


def _backtests() -> Iterator[list[str]]:
    arrays, returns, forecasts = daily_market(500, 15, 312)
    run = functools.partial(fq.backtest, returns=returns, features=forecasts, linear_cost=0.0005)
    entries = {
        "given": Contender(
            functools.partial(run, fund_policy(families.as_model(arrays)), window=0), 312
        ),
        "estimated": Contender(functools.partial(run, fund_policy(None), window=252), 60),
    }
    found = {name: entry.run() for name, entry in entries.items()}
    assert not any(result.status.any() for result in found.values())
    if installed("cvxportfolio"):
        peer = functools.partial(
            cvxportfolio_wealth, arrays, returns[:61], forecasts[:61], solver="CLARABEL"
        )
        off = np.abs(peer() / found["given"].wealth[:60] - 1).max()
        best = race(entries | {"peer": Contender(peer, 60, CORES)}, 2)
        yield goal(
            f"a date, 500×15, models given, against cvxportfolio (wealth off by {off:.0e})",
            best["given"],
            best["peer"],
            100,
        )
        yield goal(
            "the same with PCA on 252 dates inside our policy", best["estimated"], best["peer"]
        )
    if installed("skfolio"):
        from skfolio.model_selection import WalkForward, cross_val_predict
        from skfolio.optimization import MeanRisk

        from factorqp_jax.bridges.skfolio import FactorOptimization

        frame, folds = (
            pd.DataFrame(daily_market(500, 15, 756)[1]).add_prefix("S"),
            WalkForward(test_size=42, train_size=630),
        )
        walks = {
            name: Contender(functools.partial(cross_val_predict, model, frame, cv=folds), 3)
            for name, model in (("ours", FactorOptimization()), ("peer", MeanRisk()))
        }
        walks["ours"] = walks["ours"]._replace(device=jax.devices()[0])
        walks["ours"].run()
        yield goal(
            "a fold of skfolio's walk-forward, 630 × 500, against `MeanRisk`",
            *race(walks, 2).values(),
            20,
        )


def backtests(_: int) -> None:
    goals("Backtests", _backtests())


def _peak(run: Any) -> float:
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def _files(folder: Path) -> Iterator[list[str]]:
    rng = np.random.default_rng(0)
    block = pd.DataFrame(rng.normal(0, 0.01, (2500, 500))).add_prefix("S").round(6)
    header, *lines = block.to_csv(index=False).splitlines()
    for repeats in (1, 10):
        dates, path = (
            pd.date_range("1950", periods=2500 * repeats).astype(str),
            folder / "table.csv",
        )
        path.write_text(
            "\n".join(map(",".join, zip(["Date", *dates], [header, *lines * repeats], strict=True)))
        )
        readers = {
            "ours": functools.partial(fq.read_returns, path),
            "pandas": functools.partial(pd.read_csv, path, index_col=0, parse_dates=True),
        }
        assert np.allclose(readers["ours"]()[:2500], block, rtol=1e-12)
        best = race({name: Contender(read, 1) for name, read in readers.items()}, 3)
        memory = " and ".join(f"{_peak(read):,.0f}" for read in readers.values())
        yield goal(
            f"reading {len(dates):,} × 500, against pandas (peaks of {memory} MB)",
            *best.values(),
            3,
            most=True,
        )
        if installed("pyarrow"):
            readers["ours"]().to_parquet(typed := folder / "table.parquet")
            both = (functools.partial(read, typed) for read in (fq.read_returns, pd.read_parquet))
            best = race({str(i): Contender(read, 1) for i, read in enumerate(both)}, 7)
            yield goal("the same from Parquet", *best.values(), 3, most=True)
    block.iloc[:40, :4].set_axis(dates[:40]).to_csv(path)

    def process(*arguments: str) -> Contender:
        variables = os.environ | {"XDG_CACHE_HOME": str(folder), "JAX_PLATFORMS": "cpu"}
        return Contender(
            lambda: (
                subprocess.run(
                    [sys.executable, *arguments], env=variables, check=True, capture_output=True
                )
                and None
            ),
            1,
        )

    commands = {
        "solve": process("-m", "factorqp_jax", "solve", str(path), "--returns", "--factors", "1"),
        "help": process("-m", "factorqp_jax", "--help"),
        "import": process("-c", "import jax, pandas"),
    }
    best = race(commands, 3)
    yield goal(
        "a repeated small solve, against importing JAX and pandas",
        best["solve"],
        best["import"],
        2,
        most=True,
    )
    yield goal("`--help`, against the same", best["help"], best["import"])


def files(_: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        goals("Files and the command", _files(Path(folder)))
