"""Implied returns, Black and Litterman's means and risk reports, against dense formulas."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import factorqp_jax as fq
from benchmarks.families import as_model, market
from tests.helpers import dense

ARRAYS, NAMES = market(0, (), 6, 2), list("abcdef")
Q = dense(*ARRAYS)
MODEL = fq.FactorModel(
    pd.DataFrame(ARRAYS[0], NAMES, ["m", "s"]), factor_var=ARRAYS[1], specific_var=ARRAYS[2]
)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_he_and_litterman(dtype):
    weights = np.array([1.6, 2.2, 5.2, 5.5, 11.6, 12.4, 61.5], dtype) / 100
    vols, correlation = np.array([16, 20.3, 24.8, 27.1, 21, 20, 18.7]) / 100, np.eye(7)
    correlation[np.tril_indices(7, -1)] = [
        0.488, 0.478, 0.664, 0.515, 0.655, 0.861, 0.439, 0.31, 0.355, 0.354, 0.512, 0.608, 0.783,
        0.777, 0.405, 0.491, 0.779, 0.668, 0.653, 0.306, 0.652,
    ]  # fmt: skip
    matrix = np.maximum(correlation, correlation.T) * np.outer(vols, vols)
    model = fq.FactorModel.from_covariance(matrix.astype(dtype))
    views = np.array([[0, 0, -0.295, 1, 0, -0.705, 0], [0, 1, 0, 0, 0, 0, -1]], dtype)
    prior = fq.implied_returns(model, weights, 2.5)
    found = fq.black_litterman(model, prior, views, np.array([0.05, 0.03], dtype))
    assert found.dtype == dtype
    assert_allclose(100 * found, [4.4, 8.7, 9.5, 11.2, 4.6, 7.0, 7.5], atol=0.05)


def test_labels_batches_and_derivatives():
    prior = pd.Series(np.linspace(0.02, 0.07, 6), NAMES)
    views = pd.DataFrame({"f": [1, 0], "b": [-1, 1]}, ["pair", "one"])
    wanted, taus = {"one": 0.1, "pair": 0.0}, np.array([0.05, 0.5])
    found = fq.black_litterman(MODEL, prior[::-1], views, wanted, view_var=0.01, tau=taus)
    p = views.reindex(columns=NAMES, fill_value=0).to_numpy()
    gains = [t * Q @ p.T @ np.linalg.inv(t * p @ Q @ p.T + 0.01 * np.eye(2)) for t in taus]
    assert list(found.columns) == NAMES
    assert_allclose(found, [prior + gain @ ([0, 0.1] - p @ prior) for gain in gains])
    slope = jax.jacrev(lambda r: fq.black_litterman(MODEL, prior, p, r, view_var=0.01))(np.zeros(2))
    assert_allclose(slope, gains[0])


def test_certain_views_hold_unless_they_contradict_each_other():
    views, returns = np.eye(6)[[0, 0]], np.array([[0.1, 0.1], [0.1, 0.2]])
    found = fq.black_litterman(as_model(ARRAYS), np.zeros(6), views, returns, view_var=0.0)
    assert found[0, 0] == pytest.approx(0.1)
    assert np.isnan(found[1]).all()
    with pytest.raises(ValueError, match="tau must be positive"):
        fq.black_litterman(MODEL, np.zeros(6), views, returns, tau=0)


def test_risk_report():
    x, benchmark = np.array([0, 0.7, 0, 0.3, 0, 0]), np.full(6, 1 / 6)
    found = fq.risk_report(MODEL, {"d": 0.3, "b": 0.7}, benchmark=benchmark)
    active = x - benchmark
    assert_allclose(found.asset_risk[NAMES], active * (Q @ active))
    assert_allclose(found.factor_risk[["m", "s"]], ARRAYS[1] * (active @ ARRAYS[0]) ** 2)
    assert found.factor_risk.sum() + found.specific_risk == pytest.approx(found.variance)
    assert found.volatility == pytest.approx((active @ Q @ active) ** 0.5)
    assert_allclose(jax.grad(lambda x: fq.risk_report(MODEL, x).variance)(x), 2 * Q @ x)
    assert fq.risk_report(MODEL, np.eye(6))[2].variance == pytest.approx(Q[2, 2])
    assert MODEL.factor_covariance.loc["s"].tolist() == [0, ARRAYS[1][1]]


def test_plots_of_differences_and_risk():
    pytest.importorskip("matplotlib").use("agg")
    held = {"a": 1.0}
    solution = fq.min_variance(MODEL, trading=fq.Trading(held, max_turnover=0.01))

    def bars(ax):
        names = [label.get_text() for label in ax.get_yticklabels()]
        return dict(zip(names, (bar.get_width() for bar in ax.patches), strict=True))

    assert bars(fq.plots.trades(solution, held))["a"] == pytest.approx(-0.005)
    assert bars(fq.plots.active_weights(solution, {"b": 1}))["a"] == pytest.approx(0.995)
    assert sum(bars(fq.plots.factor_risk(fq.risk_report(MODEL, held))).values()) == pytest.approx(1)
    points = fq.efficient_frontier(MODEL, ARRAYS[2], 3, benchmark=held)
    assert fq.plots.frontier(points).get_xlabel() == "tracking error"

    large = as_model(market(0, (), 500, 2))
    solution = fq.mean_variance(large, np.linspace(0, 0.2, 500), 1.0)
    ax = fq.plots.factor_scores(fq.explain(large, solution, np.linspace(0, 0.2, 500), 1.0))
    shown = {label.get_text() for label in ax.get_xticklabels()}
    assert {f"asset {i}" for i in np.flatnonzero(solution.weights)} <= shown
