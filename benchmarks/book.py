"""Rounding a book of accounts to whole shares, beside solving it and beside PyPortfolioOpt."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import factorqp_jax as fq
from benchmarks import families
from benchmarks.speed import ROUNDS, installed
from benchmarks.timing import Contender, goal, goals, race, seconds, table

ACCOUNTS, NAMES, P, Q = 200, 150, 500, 10
PEER_ACCOUNTS = 10  # lp_portfolio takes these one by one.
PEER_SECONDS = 5


def _book() -> tuple[Any, ...]:
    """Accounts of 200,000 to 5 million that follow one index, each with its own exclusions."""
    rng = np.random.default_rng(0)
    model = families.as_model(families.market(0, (), P, Q))
    index = families.index_weights(3, (P,))
    prices = np.exp(rng.normal(4.3, 0.9, P)).round(2)
    wealth = 2e5 * 25 ** rng.random(ACCOUNTS)
    upper = np.where(rng.random((ACCOUNTS, P)) < 0.02, 0, 0.05)
    limits = fq.Constraints(upper=upper, max_holdings=NAMES)
    last = fq.min_variance(model, constraints=limits, benchmark=index).check().weights
    held = np.floor(np.asarray(last) * wealth[:, None] / prices)
    prices = (prices * np.exp(rng.normal(0, 0.08, P))).round(2)
    wealth = 1.01 * held @ prices
    trading = fq.Trading(held * prices / wealth[:, None], linear_cost=1e-5)
    return model, index, prices, wealth, held, limits, trading


def _lp_portfolio(weights: np.ndarray, prices: np.ndarray, wealth: float) -> np.ndarray:
    """PyPortfolioOpt's shares. Its solver stops after `PEER_SECONDS`, with the best that it has."""
    import cvxpy
    from pypfopt import DiscreteAllocation

    wanted = {i: w for i, w in enumerate(weights.tolist()) if w}
    peer = DiscreteAllocation(wanted, pd.Series(prices)[list(wanted)], wealth)
    solve = cvxpy.Problem.solve
    cvxpy.Problem.solve = lambda own, **given: solve(own, **given, time_limit=PEER_SECONDS)
    try:
        with warnings.catch_warnings(action="ignore"):
            shares = peer.lp_portfolio(solver="HIGHS")[0]
    finally:
        cvxpy.Problem.solve = solve
    return np.array([shares.get(i, 0) for i in range(len(weights))])


def show(_: int) -> None:
    model, index, prices, wealth, held, limits, trading = _book()
    cases = {
        "from cash": ({"constraints": limits}, {}),
        "from last month's shares": ({"constraints": limits, "trading": trading}, {"held": held}),
    }

    def rows() -> Iterator[list[str]]:
        for case, (mandate, more) in cases.items():

            def solve(mandate: Any = mandate) -> fq.Solution:
                return fq.min_variance(model, benchmark=index, **mandate)

            weights = np.asarray(solve().check().weights)

            def rounding(weights: Any = weights, given: Any = mandate | more) -> Any:
                return fq.allocate(model, weights, prices, wealth, **given)

            assert rounding().breaches.empty
            runs = {"round": Contender(rounding, ACCOUNTS), "solve": Contender(solve, ACCOUNTS)}
            best = race(runs, ROUNDS)
            yield goal(f"rounding {case}, against solving", *best.values(), 1, most=True)

    goals(f"A book of {ACCOUNTS} accounts with {NAMES} of {P} names, for each account", rows())
    if installed("pypfopt"):
        weights = fq.min_variance(model, constraints=limits, benchmark=index).weights
        _against_peer(model, np.asarray(weights)[:PEER_ACCOUNTS], prices, wealth[:PEER_ACCOUNTS])


def _against_peer(model: Any, weights: np.ndarray, prices: np.ndarray, wealth: np.ndarray) -> None:
    """Both round one account at a time, without a mandate, which the peer cannot take."""
    rounders = {
        "allocate": lambda w, money: fq.allocate(model, w, prices, money).shares,
        "lp_portfolio, with HiGHS": lambda w, money: _lp_portfolio(w, prices, money),
    }
    results: dict[str, list[tuple[float, float]]] = {name: [] for name in rounders}
    for own, money in zip(weights, wealth, strict=True):
        for name, rounder in rounders.items():
            taken, shares = seconds(lambda r=rounder, w=own, m=money: r(w, m))
            error = float(model.variance(shares * prices / money - own)) ** 0.5
            results[name].append((1e3 * taken, 1e4 * error))
    table(
        f"Rounding {len(weights)} of those accounts one by one, medians",
        ["", "Time, ms", "Tracking error, basis points"],
        ([name, *(f"{x:,.1f}" for x in np.median(own, axis=0))] for name, own in results.items()),
    )
