"""Forecasts of risk, their bias statistic, and the page that shows them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import factorqp_jax as fq
from benchmarks import risk
from benchmarks.families import as_model, expected_returns, market

B, V, D = market(0, (), 6, 2)
MODEL, MU, INDEX = as_model((B, V, D)), expected_returns(0, (6,)), np.full(6, 1 / 6)
COV = (B * V) @ B.T + np.diag(D)
RETURNS = np.random.default_rng(0).multivariate_normal(np.zeros(6), COV / 252, 601)


@pytest.fixture(scope="module")
def tilted():
    """The backtest itself has no benchmark. The eleventh solve fails."""

    def policy(now):
        return fq.mean_variance(MODEL, MU, 1.0 - 2 * (now.index == 51), benchmark=INDEX)

    with pytest.warns(UserWarning, match="INVALID_INPUT"):
        return fq.backtest(policy, RETURNS, window=1, every=5)


def test_a_true_model_forecasts_the_active_risk(tilted):
    active = np.asarray(tilted.weights[0]) - INDEX
    wanted = np.full(600, np.sqrt(active @ COV @ active))
    wanted[50:55] = np.nan
    assert_allclose(tilted.forecast, wanted)
    scores = np.sum((tilted.weights - INDEX[None]) * RETURNS[1:], axis=1) / wanted * 252**0.5
    assert_allclose(tilted.bias_statistic(252), np.nanstd(scores, ddof=1))
    assert abs(tilted.bias_statistic(252) - 1) < (2 / 595) ** 0.5


def test_a_plan_forecasts_its_first_period():
    def policy(now):
        trading = fq.Trading(now.weights, quadratic_cost=0.5)
        return fq.plan(MODEL, np.stack([MU, -MU]), trading=trading, benchmark=INDEX)

    result = fq.backtest(policy, RETURNS[:9], window=1)
    active = np.asarray(result.weights) - INDEX
    assert_allclose(result.forecast, np.sqrt(np.sum(active @ COV * active, axis=1)))
    scores = np.sum(active * RETURNS[1:9], axis=1) / result.forecast
    assert_allclose(result.bias_statistic(), np.std(scores, ddof=1))


def test_plain_weights_have_no_forecast():
    result = fq.backtest(lambda now: INDEX, RETURNS[:9], window=1)
    assert result.forecast is None
    with pytest.raises(ValueError, match="no forecasts"):
        result.bias_statistic()


def test_the_report_draws_what_the_backtest_holds(tilted):
    from matplotlib.figure import Figure

    sources = fq.attribution(MODEL, tilted.weights, RETURNS[1:], benchmark=INDEX)
    page = fq.plots.report(tilted, sources, periods=252, periods_per_year=252, figure=Figure())
    wealth, _, forecast, split, *_ = page.axes
    assert_allclose(wealth.lines[0].get_ydata(), tilted.wealth)
    assert_allclose(forecast.lines[0].get_ydata(), tilted.forecast)
    assert_allclose(split.lines[-1].get_ydata()[-1], sources.total.sum())
    assert "Tracking error" in forecast.get_title("left")
    assert "1 failed solves" in page.get_suptitle()


@pytest.mark.slow
def test_styles_forecast_a_real_momentum_tilt_better_than_components(data):
    styles, components = (
        risk.forecasts(data, name, "momentum").bias_statistic() for name in ("fundamental", "pca")
    )
    assert abs(styles - 1) < (components - 1) / 2
