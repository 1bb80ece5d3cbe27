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
    with pytest.warns(UserWarning, match="certain views contradict each other"):
        found = fq.black_litterman(as_model(ARRAYS), np.zeros(6), views, returns, view_var=0.0)
    assert found[0, 0] == pytest.approx(0.1)
    assert np.isnan(found[1]).all()
    with pytest.raises(ValueError, match="tau must be positive"):
        fq.black_litterman(MODEL, np.zeros(6), views, returns, tau=0)


PRIOR, WANTED = np.linspace(0.02, 0.07, 6), np.array([0.02, 0.2, 0.01])
VIEWS = np.array([[1.0, -1, 0, 0, 0, 0], [0, 0, 1, 0, 0, 0], [0, 0, 0, 0, 0, 1]])
quiet = pytest.mark.filterwarnings("error::UserWarning")


def by_formula(omega=None, used=slice(None), q=Q):
    p = VIEWS[used]
    among = 0.05 * p @ q @ p.T
    omega = np.diag(np.diag(among)) if omega is None else omega
    return PRIOR + 0.05 * q @ p.T @ np.linalg.solve(among + omega, WANTED[used] - p @ PRIOR)


def posterior(**given):
    return fq.black_litterman(MODEL, PRIOR, VIEWS, WANTED, **given)


@quiet
def test_a_matrix_that_can_only_be_omega_is_omega():
    diagonal, mixed = (
        np.diag([4e-3, 2e-3, 3e-3]),
        np.array([[4, -1, 1], [-1, 2, 1], [1, 1, 3]]) / 1e3,
    )
    for omega in (diagonal, mixed):
        assert_allclose(posterior(view_var=omega), by_formula(omega))
    stacked = posterior(view_var=[diagonal, mixed])
    assert_allclose(stacked, [by_formula(diagonal), by_formula(mixed)])
    assert_allclose(posterior(view_var=np.diag([np.inf, 1, 1])), by_formula(np.eye(2), [1, 2]))

    names, positive = ["x", "y", "z"], np.abs(mixed)
    table = pd.DataFrame(positive, names, names).iloc[[2, 0, 1], ::-1]
    found = fq.black_litterman(
        MODEL, PRIOR, pd.DataFrame(VIEWS, names, NAMES), WANTED, view_var=table
    )
    assert_allclose(found, by_formula(positive))
    assert_allclose(
        jax.jit(lambda omega: posterior(view_cov=omega))(positive), by_formula(positive)
    )
    with pytest.raises(ValueError, match=r"view_cov.*must be symmetric and positive semidefinite"):
        posterior(view_cov=mixed + 1 - np.eye(3))


@quiet
def test_a_square_batch_of_variances_stays_a_batch():
    for batch in (np.arange(9.0).reshape(3, 3) / 1e3, np.full((3, 3), 0.01)):
        assert_allclose(posterior(view_var=batch), [by_formula(np.diag(row)) for row in batch])
    either = (np.eye(3) + 1) / 1e3
    for call in (posterior, jax.jit(posterior)):
        with pytest.warns(UserWarning, match="3 scenarios.*pass it as view_cov"):
            assert_allclose(call(view_var=either), [by_formula(np.diag(row)) for row in either])


@quiet
def test_an_infinite_variance_is_no_view():
    variances = np.array([np.inf, 2e-3, 3e-3])
    assert_allclose(posterior(view_var=variances), by_formula(np.diag(variances[1:]), [1, 2]))
    assert_allclose(posterior(view_var=np.inf), PRIOR)
    slopes = jax.grad(lambda v, t: posterior(view_var=v, tau=t).sum(), (0, 1))(variances, 0.05)
    assert slopes[0][0] == 0
    assert np.isfinite(np.hstack(slopes)).all()


def test_blanks_in_a_table_of_views():
    table = pd.DataFrame([{"a": 1, "b": -1}, {"c": 1}, {"f": 1}])
    assert_allclose(fq.black_litterman(MODEL, PRIOR, table, WANTED), by_formula())
    omega = np.diag([1e-3, 0.05 * Q[2, 2], 0])
    assert_allclose(posterior(view_var=pd.Series([1e-3, None, 0])), by_formula(omega))
    with pytest.warns(UserWarning, match="The views 1 were left out"):
        found = fq.black_litterman(MODEL, PRIOR, table, pd.Series([0.02, None, 0.01]))
    assert_allclose(found, by_formula(used=[0, 2]))
    with pytest.warns(UserWarning, match="view_returns has a NaN"):
        assert fq.black_litterman(MODEL, PRIOR, table, [0.02, np.nan, 0.01]).isna().all()
    found = fq.black_litterman(MODEL, np.where(np.arange(6) == 3, np.nan, PRIOR), table, WANTED)
    assert_allclose(found, np.where(np.arange(6) == 3, np.nan, by_formula()))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_no_view_moves_a_riskless_return(dtype):
    risky = np.arange(6) < 5
    arrays = ARRAYS[0] * risky[:, None], ARRAYS[1], ARRAYS[2] * risky
    model = as_model(tuple(a.astype(dtype) for a in arrays))
    with pytest.warns(UserWarning, match="The views 2 were left out.*riskless"):
        found = fq.black_litterman(model, *(a.astype(dtype) for a in (PRIOR, VIEWS, WANTED)))
    assert found.dtype == dtype
    assert_allclose(
        found, by_formula(used=[0, 1], q=dense(*arrays)), rtol=100 * np.finfo(dtype).eps
    )

    hedged = as_model(
        (np.array([[0.7], [0.3], [1.1]], dtype), np.ones(1, dtype), np.zeros(3, dtype))
    )
    prior, hedge = PRIOR[:3].astype(dtype), np.array([[1 / 0.7, 2 / 0.3, -3 / 1.1]], dtype)
    with pytest.warns(UserWarning, match="riskless"):
        assert_allclose(fq.black_litterman(hedged, prior, hedge, np.ones(1, dtype)), prior)


def test_market_values_are_not_taken_for_weights_in_silence():
    with pytest.warns(UserWarning, match="weights add up to 30.*divide them by their sum"):
        assert_allclose(fq.implied_returns(MODEL, np.full(6, 5.0), 2), 10 * Q.sum(axis=1))
    assert_allclose(fq.implied_returns(MODEL, pd.Series({"a": 1, "b": None}), 2), 2 * Q[0])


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


def test_none_in_a_dict_is_a_blank():
    views = pd.DataFrame(np.eye(6)[:2], ["x", "y"], NAMES)
    with pytest.warns(UserWarning, match="'y' were left out"):
        found = fq.black_litterman(MODEL, np.zeros(6), views, {"x": 0.02, "y": None})
    assert_allclose(found, 0.01 * Q[0] / Q[0, 0], rtol=1e-5)
