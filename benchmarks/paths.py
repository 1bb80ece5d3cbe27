"""A sweep of backtests over simulated paths: its time against cvxportfolio, and its memory."""

import functools
import subprocess
import sys
from collections.abc import Iterator

import jax
import numpy as np

import factorqp_jax as fq
from benchmarks import families, pipeline
from benchmarks.peers import CORES
from benchmarks.scale import peak_bytes
from benchmarks.speed import installed
from benchmarks.timing import Contender, goal, goals, race, table

DATES, PATHS = 60, 1000


def _study() -> tuple[families.Arrays, np.ndarray, fq.scenarios.Generator]:
    """The model and forecasts of `pipeline`'s backtest, and fat-tailed paths from that model."""
    arrays, _, forecasts = pipeline.daily_market(500, 15, DATES)
    paths = fq.scenarios.paths(
        families.as_model(arrays), DATES, degrees_of_freedom=6, garch=(0.08, 0.9)
    )
    return arrays, forecasts, paths


def _sweep(count: int) -> fq.Sweep:
    """Each path has its own forecasts, which follow its returns, so no two solves are the same."""
    arrays, forecasts, paths = _study()
    policy = pipeline.fund_policy(families.as_model(arrays))

    def solve(returns: jax.Array) -> dict[str, jax.Array]:
        own = _own_forecasts(forecasts, returns)
        result = fq.backtest(policy, returns, window=0, linear_cost=0.0005, features=own)
        return result.summary(252) | {"wealth": result.wealth}

    found = fq.sweep(paths, solve, count=count, progress=False)
    assert found.num_solved == count
    failed = found.figures["failed_solves"].sum()
    assert not failed, f"{failed} solves failed"
    return found


def _own_forecasts(forecasts: np.ndarray, returns: jax.Array) -> jax.Array:
    """The shared forecasts, plus a little of the path's last return."""
    return forecasts + 0.005 * jax.numpy.pad(returns[:-1], ((1, 0), (0, 0)))


def _speed() -> Iterator[list[str]]:
    if not installed("cvxportfolio"):
        return
    arrays, forecasts, paths = _study()
    first = paths(jax.random.fold_in(jax.random.key(0), 0))
    own = np.asarray(_own_forecasts(forecasts, first))
    peer = functools.partial(
        pipeline.cvxportfolio_wealth, arrays, np.asarray(first), own, solver="CLARABEL"
    )
    off = np.abs(peer() / _sweep(PATHS).figures["wealth"][0, :-1] - 1).max()
    assert off < 1e-3
    contenders = {
        "ours": Contender(lambda: _sweep(PATHS).rate, PATHS * DATES, device=jax.devices()[0]),
        "peer": Contender(peer, DATES - 1, CORES),
    }
    yield goal(
        f"a date in a sweep of {PATHS:,} backtests, 500×15, against cvxportfolio (wealth off by "
        f"{off:.0e})",
        *race(contenders, 3).values(),
        200,
    )


def _peak_megabytes(count: int) -> float:
    command = [sys.executable, "-m", "benchmarks.paths", str(count)]
    return float(subprocess.run(command, check=True, capture_output=True, timeout=3000).stdout)


def show(_: int) -> None:
    goals("Sweeps of backtests", _speed())
    few, many = _peak_megabytes(PATHS), _peak_megabytes(10 * PATHS)
    table(
        "Peak memory of the whole process, on the CPU",
        [f"{PATHS:,} paths, MB", f"{10 * PATHS:,} paths, MB", "Ratio", "Target"],
        [[f"{few:,.0f}", f"{many:,.0f}", f"{many / few:.2f}×", "within 1.2×"]],
    )


if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    _sweep(int(sys.argv[1]))
    print(peak_bytes() / 1e6)
