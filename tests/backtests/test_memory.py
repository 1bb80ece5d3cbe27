"""Policies with a state, wealth, a key and figures, and backtests against a benchmark."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import factorqp_jax as fq

RNG = np.random.default_rng(0)
RETURNS = RNG.normal(1e-3, 0.02, (40, 3))
FRAME = pd.DataFrame(RETURNS, pd.date_range("2020", periods=40, freq="ME"), list("abc"))
FIRST = {"peak": 1.0, "trend": np.zeros(3), "calls": 0}


def guarded(now):
    """Follows a smoothed trend, with noise, and cuts its risk in a drawdown."""
    history, weights, _, _ = now
    peak = jnp.maximum(now.state["peak"], now.wealth)
    trend = 0.8 * now.state["trend"] + history[-1] + 0.01 * jax.random.normal(now.key, (3,))
    wanted = jax.nn.softmax(10 * trend) * (now.wealth / peak) ** 5
    return (wanted + weights) / 2, {"peak": peak, "trend": trend, "calls": now.state["calls"] + 1}


def by_loop(returns, key, every):
    weights, wealth, peak, trend, rows = np.zeros(3), 1.0, 1.0, np.zeros(3), []
    for t in range(1, len(returns)):
        held = weights
        if (t - 1) % every == 0:
            noise = np.asarray(jax.random.normal(jax.random.fold_in(key, t), (3,)))
            peak, trend = max(peak, wealth), 0.8 * trend + returns[t - 1] + 0.01 * noise
            shares = np.exp(10 * trend) / np.exp(10 * trend).sum()
            held, seen = (shares * (wealth / peak) ** 5 + weights) / 2, wealth
        gain = held @ returns[t] - 0.002 * np.abs(held - weights).sum()
        weights, wealth = held * (1 + returns[t]) / (1 + gain), wealth * (1 + gain)
        rows.append((wealth, seen, (t - 1) // every))
    return np.array(rows).T


@pytest.mark.parametrize("staged", [False, True])
def test_a_policy_with_memory_against_a_loop(staged, monkeypatch):
    if staged:
        monkeypatch.setattr("factorqp_jax.backtests.histories._WATCHED", 2)
    returns, keys = np.stack([RETURNS, -RETURNS]), jax.random.split(jax.random.key(0))
    found = fq.backtest(
        jax.jit(guarded),
        returns,
        window=1,
        every=4,
        linear_cost=0.002,
        state=FIRST,
        key=keys,
        keep=lambda now, _: {"seen": now.wealth, "calls": now.state["calls"]},
    )
    for i in range(2):
        own = found[i]
        wanted = by_loop(returns[i], keys[i], 4)
        assert_allclose([own.wealth, own.figures["seen"], own.figures["calls"]], wanted, rtol=1e-12)


def test_gradients_pass_through_the_state_and_survive_ruin():
    returns = np.stack([RETURNS, RETURNS])
    returns[1, 20] = -5

    def policy(now):
        return jnp.full(3, now.state * (1 - 0.1 * jnp.log(now.wealth))), now.state * 0.99

    @jax.jit
    @jax.value_and_grad
    def wealth(first):
        return fq.backtest(policy, returns, window=0, state=first).wealth[:, -1].sum()

    slope = (wealth(0.3 + 1e-6)[0] - wealth(0.3 - 1e-6)[0]) / 2e-6
    assert wealth(0.3)[1] == pytest.approx(float(slope), rel=1e-7)


def test_a_benchmark_and_labelled_figures():
    index = pd.DataFrame(RNG.dirichlet(np.ones(3), 40)[:, :2], FRAME.index, ["c", "a"])
    gappy = FRAME.assign(c=FRAME.c.where(np.arange(40) != 7))

    def run(benchmark):
        return fq.backtest(
            lambda now: (now.state, now.state),
            gappy,
            window=2,
            cash_return=0.001,
            state=pd.Series({"c": 0.5, "b": 0.3, "a": 0.2}),
            benchmark=benchmark,
            keep=lambda now, decision: {"wanted": decision, "wealth": now.wealth},
        )

    for given, weights in ((index[::-1], index), ({"a": 0.9}, index * [0, 0] + [0, 0.9])):
        found = run(given)
        earned = (weights * gappy).sum(axis=1) + 0.001 * (1 - weights.sum(axis=1))
        active, summary = (found.returns - earned).dropna(), found.summary()
        assert summary["active_return"] == pytest.approx(12 * active.mean())
        assert summary["tracking_error"] == pytest.approx(12**0.5 * active.std())
        assert summary["information_ratio"] == pytest.approx(12**0.5 * active.mean() / active.std())
    assert found.figures["wanted"].iloc[-1].to_dict() == {"a": 0.2, "b": 0.3, "c": 0.5}
    assert_array_equal(found.figures["wealth"], found.wealth.shift(fill_value=1))
    with pytest.warns(UserWarning, match="benchmark has a NaN.*first on date 2020-06-30"):
        assert np.isnan(run(index.drop(index.index[5]).reindex(index.index)).summary().iloc[-1])
    with pytest.raises(ValueError, match="expected the weights of 3 assets"):
        run(FRAME.a)


def test_the_sharpe_error_is_the_spread_over_histories_of_skewed_returns():
    returns = 0.02 - np.random.default_rng(1).exponential(0.0125, (2000, 400, 1))
    found = jax.jit(lambda r: fq.backtest(lambda _: jnp.ones(1), r, window=0))(returns)
    summary = jax.device_get(found.summary(12))
    assert summary["sharpe_error"].mean() == pytest.approx(summary["sharpe_ratio"].std(), rel=0.05)
    with pytest.warns(UserWarning, match="no dates, so the summary takes a year to be 252"):
        assert_allclose(found.summary()["turnover"], summary["turnover"] * 21)


@pytest.mark.parametrize(
    ("policy", "state", "words"),
    [
        (lambda now: now.weights, 0.0, r"must return \(decision, new_state\)"),
        (lambda now: (now.weights, 0.0), None, "the backtest has no state"),
        (lambda now: (now.weights, now.wealth), 0, r"state is int64\[\], but.*float64\[\]"),
        (lambda now: (now.weights, {"a": now.weights}), {"a": 0.0}, r"state\['a'\] is float64\[\]"),
        (lambda now: (now.weights, [0.0]), 0.0, "the same structure"),
    ],
)
def test_a_wrong_state_is_named(policy, state, words):
    with pytest.raises(TypeError, match=words):
        fq.backtest(policy, RETURNS, window=1, state=state)
