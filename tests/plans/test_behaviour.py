"""Labels, statuses and messages of plans, and plans inside other jobs."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import factorqp_jax as fq
from benchmarks.families import as_model, expected_returns, market

NAMES, DAYS = list("abcdef"), pd.date_range("2026-01-05", periods=3)
LOADINGS, VAR, SPECIFIC = ARRAYS = market(0, (), 6, 2)
PLAIN = as_model(ARRAYS)
MODEL = fq.FactorModel(pd.DataFrame(LOADINGS, NAMES), factor_var=VAR, specific_var=SPECIFIC)
MU = pd.DataFrame(expected_returns(1, (3, 6)), DAYS, NAMES)
HELD = {"a": 0.5, "b": 0.5}


def test_labels_and_a_warm_start():
    found = fq.plan(MODEL, MU.iloc[:, ::-1], trading=fq.Trading(HELD, 0.002, 0.1)).check()
    trading = fq.Trading(np.r_[0.5, 0.5, np.zeros(4)], 0.002, 0.1)
    assert found.weights.index.equals(DAYS) and list(found.weights) == NAMES
    assert_allclose(found.weights, fq.plan(PLAIN, MU.to_numpy(), trading=trading).weights)
    assert_allclose(found.trades.cumsum() + trading.previous, found.weights, atol=1e-15)
    assert_allclose(found.costs, (0.002 * found.trades.abs() + 0.05 * found.trades**2).sum(axis=1))
    again = fq.plan(MODEL, MU, trading=trading, init=pickle.loads(pickle.dumps(found))).check()
    assert again.iterations < found.iterations / 2
    assert_allclose(again.weights, found.weights, atol=1e-12)


@pytest.mark.parametrize(
    ("given", "status", "words"),
    [
        ({"final": {"c": 0.5}}, "INFEASIBLE", "the budget .* in the period '2026-01-07'"),
        ({"final": {"c": 1.0}, "cap": 0.6}, "INFEASIBLE", "max_turnover.* periods '2026-01-05'"),
        ({"final": {"c": 1.0}, "most": 0.3}, "INFEASIBLE", "too small for the asset 'c'"),
        ({"final": {"c": -1.0}}, "INFEASIBLE", "outside the bounds of the asset 'c'"),
        ({"final": {"c": np.nan}}, "INVALID_INPUT", "final has a NaN"),
        ({"mu": MU.mask(MU.iloc[2, 1] == MU)}, "INVALID_INPUT", "has a NaN"),
    ],
)
def test_a_failure_names_its_cause(given, status, words):
    trading = fq.Trading(HELD, max_turnover=given.get("cap", 2.0), max_trade=given.get("most", 1.0))
    found = fq.plan(MODEL, given.get("mu", MU), trading=trading, final=given.get("final", HELD))
    assert found.weights.isna().all(axis=None)
    with pytest.raises(fq.SolveError, match=f"{status}: .*{words}"):
        found.check()


def test_a_riskless_profit_is_unbounded_only_if_it_outlasts_its_cost():
    cash = fq.FactorModel(np.zeros((1, 1)), factor_var=[1.0], specific_var=[0.0])
    trading, limits = fq.Trading([0.0], [[0.025], [0.035]]), fq.Constraints(budget=None)
    found = fq.plan(cash, np.full((3, 1), 0.01), trading=trading, constraints=limits)
    assert found.status.tolist() == [fq.Status.UNBOUNDED, fq.Status.SOLVED]


def test_a_weight_past_its_bound_comes_back_as_fast_as_it_may():
    trading, limits = fq.Trading(HELD, max_trade=0.1), fq.Constraints(upper=0.25)
    found = fq.plan(MODEL, MU + 9 * MU.columns.isin(HELD), trading=trading, constraints=limits)
    assert_allclose(found.check().weights.a, [0.4, 0.3, 0.25])
    assert list(found.breaches.index) == [(DAYS[0], "bounds"), (DAYS[1], "bounds")]
    assert_allclose(found.breaches.amount, [0.3, 0.1])


@pytest.mark.parametrize(
    ("given", "error", "words"),
    [
        ({"mu": MU.iloc[0]}, ValueError, r"expected \(..., H, p\)"),
        ({"mu": np.zeros((51, 6))}, ValueError, "1 to 50 periods"),
        ({"trading": None}, TypeError, "needs trading"),
        ({"trading": fq.Trading(HELD, min_trade=0.01)}, ValueError, "min_trade"),
        ({"constraints": fq.Constraints(tracked=HELD, max_tracking_error=1)}, ValueError, "benchm"),
        ({"options": fq.Options(smoothing=1e-4)}, ValueError, "smoothing"),
        ({"init": 1}, TypeError, "init must be a Plan"),
    ],
)
def test_what_a_plan_refuses(given, error, words):
    with pytest.raises(error, match=words):
        fq.plan(MODEL, **{"mu": MU, "trading": fq.Trading(HELD)} | given)


def test_a_backtest_trades_the_first_period_and_spares_only_the_first_purchases():
    returns, mu = 0.02 * np.random.default_rng(0).normal(size=(5, 6)), MU.to_numpy()

    def policy(now):
        return fq.plan(PLAIN, mu, trading=fq.Trading(now.weights, 0.002, max_turnover=0.1))

    def keep(now, plan):
        return {"first": plan.weights[0], "turnover": abs(plan.trades).sum(axis=1)}

    result = fq.backtest(policy, returns, window=1, keep=keep)
    assert_allclose(result.weights, result.figures["first"])
    assert result.figures["turnover"][0, 0] == pytest.approx(1)
    assert np.ravel(result.figures["turnover"])[1:].max() == pytest.approx(0.1)


def test_a_sweep_of_plans():
    shocks, trading = fq.scenarios.shocks(PLAIN), fq.Trading(np.full(6, 1 / 6), 0.002, 0.1)

    def solve(model):
        return fq.plan(model, MU.to_numpy(), trading=trading)

    result = fq.sweep(shocks, solve, count=4, progress=False)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), np.arange(4))
    wanted = solve(jax.vmap(shocks)(keys)).check()
    assert_allclose(result.mean("objective"), wanted.objective.mean())
    assert_allclose(result.mean_weights, wanted.weights[:, 0].mean(axis=0), atol=1e-12)


@pytest.mark.slow
def test_fit_plans_when_it_predicts_several_periods():
    import optax

    returns, trading = 0.1 * np.random.default_rng(0).normal(size=(4, 6)), fq.Trading(1 / 6, 0, 0.1)

    def predict(decay, signal):
        return PLAIN, decay ** np.arange(3.0)[:, None] * signal[None]

    result = fq.fit(
        predict, 0.5, returns, returns, optimizer=optax.sgd(1.0), steps=2, trading=trading
    )
    first = fq.plan(*jax.vmap(predict, (None, 0), (None, 0))(0.5, returns), trading=trading)
    losses = jax.vmap(fq.utility_loss)(first.weights[:, 0], returns)
    assert_allclose(result.losses[0], losses.mean())
    assert result.params > 0.5  # the signal is the return itself, so more weight on it pays


def test_dated_forecasts_are_planned_oldest_first():
    trading = fq.Trading(HELD, 0.002, 0.1)
    found = fq.plan(MODEL, MU[::-1], trading=trading)
    assert found.weights.index.equals(DAYS)
    assert_allclose(found.weights, fq.plan(MODEL, MU, trading=trading).weights)


def test_costs_by_period_are_not_taken_for_a_batch():
    with pytest.raises(ValueError, match="same in each period"):
        fq.plan(MODEL, MU, trading=fq.Trading(HELD, MU.abs()))


def test_a_start_of_another_length_is_named():
    trading = fq.Trading(HELD, 0.002, 0.1)
    with pytest.raises(ValueError, match="init is a plan of 3 periods, but mu has 2"):
        fq.plan(MODEL, MU[:2], trading=trading, init=fq.plan(MODEL, MU, trading=trading))


def test_a_conflict_points_to_final_and_max_trade():
    trading = fq.Trading(HELD, max_turnover=2.0, max_trade=1.0)
    with pytest.raises(fq.SolveError, match=r"max_trade and final.*budget=None"):
        fq.plan(MODEL, MU, trading=trading, final={"c": 0.0}).check()
