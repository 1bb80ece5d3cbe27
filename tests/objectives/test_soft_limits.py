import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import factorqp_jax as fq
from benchmarks import crosscheck
from benchmarks.families import as_model, expected_returns, market
from benchmarks.reference import clarabel
from tests.helpers import dense, slow_on_jax

ARRAYS, MU, EVEN = market(0, (), 12, 2), expected_returns(1, (12,)), np.full(12, 1 / 12)
MODEL, ROWS = as_model(ARRAYS), np.eye(3).repeat(4, axis=1)
CAPS = np.array([1.05, 0.5, 0.04, 0.4, 0.4, 0.4])


def arguments(prices):
    limits = fq.Constraints(
        -0.2, rows=ROWS, row_upper=0.4, max_leverage=CAPS[0],
        tracked=EVEN, max_tracking_error=CAPS[2],
        leverage_penalty=prices[0], tracking_penalty=prices[2], row_penalty=prices[3:],
    )  # fmt: skip
    trading = fq.Trading(EVEN, 1e-4, max_turnover=CAPS[1], turnover_penalty=prices[1])
    return {"constraints": limits, "trading": trading}


def solve(prices):
    return fq.mean_variance(MODEL, MU, 1.0, **arguments(prices))


@slow_on_jax
@pytest.mark.parametrize("seed", [9, 29])
def test_random_problems_against_clarabel(seed, backend):
    batch = crosscheck.cases(seed, 30, soft=True)
    found = crosscheck.verdicts(batch, [clarabel(case) for case in batch], np.float64, backend)
    assert not {"WRONG", "unsolved"} & set(found)
    assert len(crosscheck.solve(batch, backend=backend).breaches)


def test_a_penalty_above_the_multiplier_is_hard():
    hard = solve(np.full(6, np.inf)).check()
    prices = hard.multipliers
    prices = np.abs([prices.leverage, prices.turnover, prices.tracking, *prices.rows])
    soft = solve(prices * 1.01 + 1e-6).check()
    assert_allclose(soft.weights, hard.weights, atol=1e-9)
    assert soft.breaches.empty
    assert not solve(prices * 0.9).check().breaches.empty


def test_breaches_and_the_objective():
    solution = solve(np.full(6, 1e-3)).check()
    x, matrix = np.asarray(solution.weights), dense(*ARRAYS)
    trade = x - EVEN
    values = [np.abs(x).sum(), np.abs(trade).sum(), np.sqrt(trade @ matrix @ trade), *ROWS @ x]
    names = ["max_leverage", "max_turnover", "max_tracking_error", "row 0", "row 1", "row 2"]
    wanted = pd.Series(values - CAPS, names).loc[lambda excess: excess > 1e-9]
    assert len(wanted) > 3
    assert list(solution.breaches.index) == list(wanted.index)
    assert_allclose(solution.breaches.amount, wanted)
    assert_allclose(
        solution.objective, x @ matrix @ x / 2 - MU @ x + 1e-4 * values[1] + 1e-3 * wanted.sum()
    )
    found = fq.explain(MODEL, solution, MU, **arguments(np.full(6, 1e-3)))
    assert found.breaches.equals(solution.breaches)
    assert_allclose(found.limits.loc["turnover"], [1e-3, wanted["max_turnover"]])


def test_derivatives_in_the_penalties():
    def figure(prices):
        return jnp.sum(solve(prices).weights * np.arange(12))

    at, steps = np.full(6, 1e-3), 1e-7 * np.eye(6)
    wanted = [(figure(at + step) - figure(at - step)) / 2e-7 for step in steps]
    assert np.count_nonzero(np.abs(wanted) > 1e-2) > 3
    assert_allclose(jax.grad(figure)(at), wanted, rtol=1e-4, atol=1e-2)


def test_bad_penalties():
    with pytest.raises(fq.SolveError, match="a penalty is NaN or negative"):
        solve(np.full(6, -1.0)).check()
    with pytest.raises(ValueError, match="row_penalty was given without rows"):
        fq.Constraints(row_penalty=1)
    with pytest.raises(ValueError, match="max_sharpe takes no leverage_penalty"):
        fq.max_sharpe(MODEL, MU, constraints=fq.Constraints(max_leverage=2, leverage_penalty=1))


def test_a_backtest_reports_breaches_and_failures():
    dates, names = pd.date_range("2024-01-01", periods=5), ["a", "b"]
    returns = pd.DataFrame(0.0, dates, names)
    model = fq.FactorModel(np.ones((2, 1)), factor_var=[0.04], specific_var=[0.1, 0.1])
    rows = pd.DataFrame([[0.0, 1.0]], ["floor"], names)

    def run(penalty):
        limits = fq.Constraints(rows=rows, row_lower=0.5, row_penalty=penalty)

        def policy(now):
            return fq.min_variance(
                model, constraints=limits, trading=fq.Trading(now.weights, max_turnover=0.4)
            )

        return fq.backtest(policy, returns, window=1, initial=[1.0, 0.0])

    found = run(1.0).breaches.amount
    assert list(found.index) == [(dates[1], "floor"), (dates[2], "floor")]
    assert_allclose(found, [0.3, 0.1])
    with pytest.warns(UserWarning, match="on 4 of the dates.* first is 2024-01-02.* INFEASIBLE"):
        assert run(np.inf).breaches.empty
