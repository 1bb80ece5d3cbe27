import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import factorqp_jax as fq
from benchmarks.reference import backtest_loop

RNG = np.random.default_rng(0)
RETURNS = RNG.normal(5e-4, 0.01, (45, 1)) + RNG.normal(0, 0.015, (45, 5))
FRAME = pd.DataFrame(RETURNS, pd.bdate_range("2024-01-01", periods=45), list("abcde"))
COSTS = dict(linear_cost=0.001, impact=0.01, short_cost=1e-4, cash_return=1e-4)


def policy(now, aversion=20.0):
    trading = fq.Trading(now.weights, 0.001, impact=0.01, short_cost=1e-4)
    model, mu = fq.estimate_pca(now.history, 1), jnp.nanmean(now.history, axis=0)
    return fq.mean_variance(
        model, mu, aversion, constraints=fq.Constraints(-0.3, budget=0.9), trading=trading
    )


def test_against_a_loop_and_without_sight_of_the_future():
    returns = np.array([RETURNS] * 2)
    returns[:, 33, 1], returns[1, 36:] = np.nan, -RETURNS[36:]
    result = fq.backtest(policy, returns, window=20, every=4, **COSTS)
    wanted = backtest_loop(lambda now: np.asarray(policy(now).weights), returns[0], 20, 4, **COSTS)
    assert_allclose(result.returns[0], wanted, atol=1e-13)
    assert_allclose(result.wealth[0], np.cumprod(1 + wanted), rtol=1e-12)
    assert result.weights.min() < 0
    assert result[0].summary(252)["missing_returns"] == 1
    assert_array_equal(result.weights[0, :17], result.weights[1, :17])
    assert np.abs(result.weights[0, 20] - result.weights[1, 20]).max() > 1e-3


def test_a_grid_and_its_gradients():
    @jax.jit
    @jax.vmap
    @jax.value_and_grad
    def wealth(x):
        costs = COSTS | {"linear_cost": 0.001 * x[1]}
        return fq.backtest(
            lambda now: policy(now, 20 * x[0]), RETURNS * x[2], window=20, every=6, **costs
        ).wealth[-1]

    values, slopes = wealth(1 + 1e-6 * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)]))
    assert_allclose(slopes[0], (values[1:4] - values[4:]) / 2e-6, rtol=1e-5)


def test_the_policy_runs_only_on_rebalances():
    asked = []

    def run(size):
        def watched(now):
            jax.debug.callback(lambda t: asked.append(int(t)), now.index)
            return size * jnp.ones(5)

        return fq.backtest(watched, RETURNS, window=10, every=15).wealth

    jax.block_until_ready(jax.vmap(run)(jnp.array([0.1, 0.2])))
    jax.effects_barrier()
    assert sorted(asked) == [10, 25, 40]


def test_failures_and_ruin():
    model = fq.estimate_pca(RETURNS, 1)

    def capped(now):
        return fq.min_variance(
            model, constraints=fq.Constraints(upper=jnp.where(now.index == 5, 0.1, 1))
        )

    result = fq.backtest(capped, RETURNS[:8], window=3)
    assert result.status.tolist() == [0, 0, fq.Status.INFEASIBLE, 0, 0]
    assert (result.turnover[2], result.summary(252)["failed_solves"]) == (0, 1)

    returns = np.array([RETURNS[:8]] * 2)
    returns[1, 4] = -0.6

    def run(size, count):
        return fq.backtest(lambda now: size * jnp.ones(5), returns[:count], window=1)

    assert run(0.4, 2).status[1].tolist() == [0] * 3 + [fq.Status.RUINED] * 4
    assert run(0.4, 2).summary(252)["annual_return"][1] == -1
    both, alone = (jax.grad(lambda s, n=n: run(s, n).wealth[:, -1].sum())(0.4) for n in (2, 1))
    assert both == pytest.approx(float(alone), rel=1e-12)
    assert set(
        fq.backtest(lambda now: now.weights, RETURNS, window=1, impact=-1.0).status.tolist()
    ) == {4}


def test_labels():
    from matplotlib.figure import Figure

    def limited(now):
        limits = fq.Constraints(upper=pd.Series([0.0, 1, 1, 1, 1], list("edcba")), lower={"b": 0.3})
        return fq.mean_variance(fq.estimate_pca(now.history, 1), now.features, constraints=limits)

    signal = (FRAME * 0 + [0, 0, 1, 0, 0]).iloc[::-1, ::-1]
    result = fq.backtest(limited, FRAME, window=40, features=signal, initial={"e": 1.0})
    assert result.weights.index.equals(FRAME.index[40:])
    assert result.weights.iloc[0].to_dict() == pytest.approx(dict(a=0, b=0.3, c=0.7, d=0, e=0))
    summary, r = result.summary(), result.returns
    assert summary["sharpe_ratio"] == pytest.approx(r.mean() / r.std() * 252**0.5)
    assert summary["max_drawdown"] == pytest.approx(
        (1 - result.wealth / result.wealth.cummax().clip(lower=1)).max()
    )
    for draw in (fq.plots.wealth, fq.plots.drawdown):
        assert len(draw(result, Figure().subplots()).lines[0].get_ydata()) == 5
    reversed_model = fq.estimate_pca(FRAME.iloc[:, ::-1], 1)
    with pytest.raises(ValueError, match="in another order"):
        fq.backtest(
            lambda now: fq.min_variance(reversed_model, benchmark=now.weights), FRAME, window=40
        )


def test_reverse_mode_keeps_no_workspace_for_each_date():
    def memory(dates):
        def wealth(aversion, returns):
            return fq.backtest(
                lambda now: fq.mean_variance(
                    fq.estimate_pca(now.history * aversion, 1), now.weights
                ),
                returns,
                window=200,
            ).wealth[-1]

        program = jax.jit(jax.grad(wealth)).lower(
            1.0, jax.ShapeDtypeStruct((200 + dates, 20), float)
        )
        return program.compile().memory_analysis().temp_size_in_bytes

    assert memory(1000) < 1000 * 200 * 20 * 8 / 5


@pytest.mark.slow
def test_the_same_wealth_as_cvxportfolio():
    pytest.importorskip("cvxportfolio")
    from benchmarks import families, pipeline

    arrays, returns, forecasts = pipeline.daily_market(30, 3, 41)
    exact = {"solver": "CLARABEL", "tol_gap_abs": 1e-13, "tol_gap_rel": 1e-13}
    wanted = pipeline.cvxportfolio_wealth(arrays, returns, forecasts, **exact)
    given = pipeline.fund_policy(families.as_model(arrays))
    found = fq.backtest(given, returns, window=0, linear_cost=0.0005, features=forecasts)
    assert_allclose(found.wealth[:-1], wanted, rtol=1e-5)
