"""The order and frequency of dates, assets that stop trading, and what a policy reads."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import factorqp_jax as fq
from factorqp_jax.inputs import timeline

RNG, DATES = np.random.default_rng(0), pd.bdate_range("2022-01-03", periods=80)
RETURNS = pd.DataFrame(
    RNG.normal(0, 0.005, (80, 1)) + RNG.normal(size=(80, 4)) * [0.005, 0.01, 0.02, 0.04],
    DATES,
    list("ABCD"),
)
GONE = RETURNS.assign(A=RETURNS.A.where(np.arange(80) < 50))


def least_risk(now):
    return fq.min_variance(fq.estimate_pca(now.history, 1))


def equal(now):
    return jnp.full(4, 0.25)


def test_a_jitted_policy_follows_the_columns():
    policy = jax.jit(least_risk)
    first, second = (
        fq.backtest(policy, table, window=60, every=10).weights
        for table in (RETURNS, RETURNS.iloc[:, ::-1])
    )
    assert_allclose(second[list("ABCD")], first, atol=1e-12)


def test_a_policy_is_compiled_anew_only_if_what_it_reads_has_changed(compilations):
    held, size = np.array([1.0, 0, 0, 0]), [1.0]

    def policy(now):
        return jax.nn.relu(size[0] * jnp.asarray(held))

    def first():
        return fq.backtest(policy, RETURNS, window=1).weights.iloc[0].tolist()

    assert first() == [1, 0, 0, 0]
    compilations.clear()
    assert first() == [1, 0, 0, 0]
    assert not compilations
    held[:2] = 0, 1
    assert first() == [0, 1, 0, 0]
    size[0] = 0.5
    assert first() == [0, 0.5, 0, 0]


def test_an_asset_that_stopped_trading_is_set_aside():
    with pytest.warns(UserWarning, match="'A' have no recent returns"):
        assert fq.estimate_pca(GONE, 1).investable.tolist() == [0, 1, 1, 1]
    with pytest.warns(UserWarning, match="'A' stop trading"):
        held = fq.backtest(least_risk, GONE, window=40).weights.A
    assert (held[DATES[40] : DATES[59]] > 0).all()  # nothing is known before its time
    assert (held[DATES[60] :] == 0).all()
    assert fq.estimate_pca(GONE[:57], 1).investable.all()  # as over a long holiday
    with pytest.warns(UserWarning, match="no recent returns"):
        monthly = GONE[:52].set_axis(pd.period_range("2020-01", periods=52, freq="M"))
        assert fq.estimate_pca(monthly, 1).investable.tolist() == [0, 1, 1, 1]


def test_a_resample_sets_no_asset_aside_at_random():
    late = GONE.assign(B=RETURNS.B.where(np.arange(80) >= 40))
    keys = jax.random.split(jax.random.key(0), 64)
    for block in (1, 12):
        models = jax.vmap(fq.scenarios.bootstrap(late, 1, block=block))(keys)
        enough = models.investable[:, 1].mean()
        assert not models.investable[:, 0].any()
        assert enough > 0.95
    listed = RETURNS.assign(B=RETURNS.B.where(np.arange(80) >= 60)).to_numpy()
    assert fq.estimate_pca(listed[RNG.integers(80, size=(200, 80))], 1).investable.all()


@pytest.mark.parametrize(
    "index",
    [DATES, pd.Index(DATES.date), DATES.strftime("%Y-%m-%d"), DATES.strftime("%Y%m%d").astype(int)],
)
def test_newest_first_is_sorted_with_all_that_goes_with_it(index):
    signal, rate = RNG.dirichlet(np.ones(4), 80), np.linspace(0, 1e-3, 80)
    cost = RNG.uniform(0, 1e-3, (80, 4))

    def wealth(order):
        given = {"features": signal[order], "cash_return": rate[order], "linear_cost": cost[order]}
        table = RETURNS.set_axis(index)[order]
        return fq.backtest(lambda now: now.features / 2, table, window=1, **given).wealth

    pd.testing.assert_series_equal(wealth(slice(None, None, -1)), wealth(slice(None)))
    factors, weights = RETURNS.to_numpy()[:, :1], np.linspace(1, 2, 80)
    forward, backward = (
        fq.estimate_regression(
            RETURNS.set_axis(index)[s], factors[s], weights=weights[s], half_life=9
        )
        for s in (slice(None), slice(None, None, -1))
    )
    assert_allclose(backward.loadings, forward.loadings)


def test_periods_in_a_year():
    days = pd.bdate_range("2021-01-04", periods=500)
    hours = [day + pd.Timedelta(hours=h) for day in days[:30] for h in range(10, 17)]
    for wanted, dates in (
        (252, days.union([pd.Timestamp("2022-06-11")])),
        (252, days[:4]),
        (252, days - pd.Timedelta(days=1)),  # Sunday to Thursday
        (365, pd.date_range("2021", periods=30)),
        (252 * 7, hours),
        (156.5, days[days.day_of_week < 3]),
        (52, days[np.cumsum(RNG.integers(3, 8, 90))]),
        (12, pd.period_range("2020", periods=30, freq="M")),
        (12, [f"2020-{month:02}" for month in range(1, 13)]),
    ):
        assert timeline.periods_per_year(dates) == pytest.approx(wanted, rel=0.01)


def test_costs_by_date():
    spreads = pd.DataFrame(RNG.uniform(1e-4, 2e-3, (80, 4)), DATES, list("ABCD"))
    found = fq.backtest(equal, RETURNS, window=10, linear_cost=spreads.iloc[::-1, ::-1])
    drifted = (0.25 * (1 + RETURNS[10:])).div(1 + found.returns, axis=0).shift().fillna(0)
    assert_allclose(found.costs, ((0.25 - drifted).abs() * spreads[10:]).sum(axis=1))
    by_date = fq.backtest(equal, RETURNS, window=10, linear_cost=spreads.A)
    assert_allclose(by_date.costs, by_date.turnover * spreads.A[10:])


def test_a_turnover_cap_spares_the_first_purchases():
    def policy(now):
        trading = fq.Trading(now.weights, max_turnover=0.02)
        return fq.min_variance(fq.estimate_pca(now.history, 1), trading=trading)

    found = fq.backtest(policy, RETURNS, window=20, every=10)
    assert not found.status.any()
    assert found.turnover.iloc[0] == pytest.approx(1)
    assert found.turnover[1:].max() == pytest.approx(0.02)


def test_a_long_backtest_runs_in_stages_without_a_callback(monkeypatch):
    monkeypatch.setattr(jax.debug, "callback", None)
    returns = RNG.normal(0, 0.01, (2, 620, 4))

    def run(returns):
        return fq.backtest(equal, returns, window=5, every=3, linear_cost=0.01)

    staged, whole = run(returns), jax.jit(run)(returns)
    assert_allclose(staged.wealth, whole.wealth, rtol=1e-13)
    assert_array_equal(staged.status, whole.status)


@pytest.mark.core
def test_a_transformed_backtest_is_not_sent_to_the_host(monkeypatch):
    def wealth(share):
        return fq.backtest(lambda now: jnp.full(4, share), RETURNS.to_numpy(), window=78).wealth[-1]

    chosen, choose = [], jax.default_device
    monkeypatch.setattr("factorqp_jax.kernel.placement.may_use_host", lambda _: True)
    monkeypatch.setattr(jax, "default_device", lambda d: (chosen.append(d), choose(d))[1])
    jax.vmap(wealth)(np.linspace(0, 0.25, 3))
    jax.grad(wealth)(0.25)
    assert not chosen
    wealth(0.25)
    assert [device.platform for device in chosen] == ["cpu"]
