import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import factorqp_jax as fq

pytest.importorskip("skfolio")
from skfolio.model_selection import WalkForward, cross_val_predict
from skfolio.optimization import MeanRisk, ObjectiveFunction
from skfolio.pre_selection import SelectKExtremes
from skfolio.prior import EmpiricalPrior, TimeSeriesFactorModel
from sklearn import clone, config_context
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline

from factorqp_jax.bridges.skfolio import FactorOptimization

pytestmark = pytest.mark.slow
RNG, DATES = np.random.default_rng(0), pd.bdate_range("2020", periods=300)
FACTORS = pd.DataFrame(RNG.normal(5e-4, 0.01, (300, 2)), DATES, ["m", "s"])
X = (
    FACTORS @ RNG.normal([[1], [0]], 0.4, (2, 12)) + RNG.normal(2e-4, 0.015, (300, 12))
).add_prefix("S")
EXACT = {"solver_params": {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}}


@pytest.mark.parametrize("prior", [EmpiricalPrior(), TimeSeriesFactorModel()])
def test_weights_equal_mean_risk(prior):
    shared = dict(
        prior_estimator=prior, transaction_costs=2e-4, previous_weights={"S1": 0.5, "S2": 0.5}
    )
    extra = {"factors": FACTORS} if isinstance(prior, TimeSeriesFactorModel) else {}
    ours = FactorOptimization(
        "mean_variance", risk_aversion=20, constraints=fq.Constraints(upper=0.3), **shared
    ).fit(X, **extra)
    theirs = MeanRisk(
        ObjectiveFunction.MAXIMIZE_UTILITY, risk_aversion=10, max_weights=0.3, **shared, **EXACT
    )
    assert_allclose(ours.weights_, theirs.fit(X, **extra).weights_, atol=1e-5)
    assert ours.model_.num_factors == (2 if extra else 12)


def test_model_selection():
    cv = WalkForward(test_size=50, train_size=150)
    capped = FactorOptimization(
        fq.max_sharpe, max_total_turnover=0.1, constraints=fq.Constraints(upper={"S3": 0.0})
    )
    first, *later = cross_val_predict(pickle.loads(pickle.dumps(clone(capped))), X, cv=cv)
    assert first.weights[3] == 0
    assert np.abs(later[0].weights - first.weights).sum() == pytest.approx(0.1)

    search = GridSearchCV(FactorOptimization(), {"num_factors": [1, 2]}, cv=cv).fit(X)
    best = pickle.loads(pickle.dumps(search.best_estimator_))
    assert_allclose(
        best.weights_, fq.min_variance(fq.estimate_pca(X, best.num_factors)).weights, atol=1e-12
    )
    with config_context(transform_output="pandas"):
        steps = [("select", SelectKExtremes(k=4)), ("solve", FactorOptimization())]
        assert len(Pipeline(steps).fit(X).predict(X).weights) == 4


def test_a_failed_solve_uses_the_fallback():
    tight = fq.Constraints(upper=0.01)
    with pytest.raises(fq.SolveError, match="upper bounds add up"):
        FactorOptimization(constraints=tight).fit(X)
    found = FactorOptimization(constraints=tight, fallback=FactorOptimization()).fit(X)
    assert found.weights_.sum() == pytest.approx(1)


@pytest.mark.parametrize("costs", [1e-5, dict.fromkeys(X, 1e-5)])
def test_pre_selection_with_costs_agrees_with_mean_risk(costs):
    def folds(optimiser):
        steps = Pipeline([("pick", SelectKExtremes(k=4)), ("solve", optimiser)])
        return cross_val_predict(steps, X, cv=WalkForward(test_size=50, train_size=60))

    with config_context(transform_output="pandas"):
        ours = folds(FactorOptimization(prior_estimator=EmpiricalPrior(), transaction_costs=costs))
        theirs = folds(MeanRisk(transaction_costs=costs, **EXACT))
        assert_allclose(ours.returns, theirs.returns, atol=1e-6)
        limits = fq.Constraints(upper=dict.fromkeys(X, 0.5))
        traded = FactorOptimization("mean_variance", transaction_costs=costs, constraints=limits)
        assert_allclose([fold.weights.sum() for fold in folds(traded)], 1)


def test_a_series_of_holdings_is_charged_by_label():
    held = pd.Series(np.arange(12) / 66, X.columns)
    first, second = (
        clone(
            FactorOptimization("mean_variance", transaction_costs=1e-3, previous_weights=h)
        ).fit_predict(X)
        for h in (held, held[::-1])
    )
    assert_allclose(first.returns, second.returns, atol=1e-15)


def test_limits_keep_their_digits():
    jax.config.update("jax_enable_x64", False)
    try:
        thirds = {"row_lower": [1 / 3] * 3, "row_upper": np.full(3, 1 / 3)}
        limits = fq.Constraints(rows=fq.group_rows(np.arange(12) % 3), **thirds)
        weights = clone(FactorOptimization(constraints=limits)).fit(X).weights_
    finally:
        jax.config.update("jax_enable_x64", True)
    assert_allclose(weights.reshape(-1, 3).sum(axis=0), 1 / 3, rtol=1e-10)


def test_the_fallback_sells_what_cannot_be_held():
    given = {"fallback": "previous_weights", "previous_weights": np.full(12, 1 / 12)}
    with pytest.warns(UserWarning, match="set aside"):
        found = FactorOptimization(constraints=fq.Constraints(upper=0.01), **given).fit(
            X.assign(S0=np.nan)
        )
    assert found.investable_mask_.tolist() == [False] + [True] * 11
    assert found.weights_.tolist() == [0] + [1 / 12] * 11


def test_cardinality_and_thresholds_equal_mean_risk():
    shared = dict(prior_estimator=EmpiricalPrior(), cardinality=4, threshold_long=0.22)
    ours = FactorOptimization(options=fq.Options(gap=0), **shared).fit(X)
    theirs = MeanRisk(solver="SCIP", scale_objective=1e4, **shared).fit(X)
    assert np.array_equal(ours.weights_ >= 0.22, theirs.weights_ > 1e-6)
    assert 0.999 < ours.predict(X).variance / theirs.predict(X).variance < 1 + 1e-6
    assert np.count_nonzero(ours.weights_) == 4
    with pytest.raises(ValueError, match="threshold_short must be minus threshold_long"):
        FactorOptimization(constraints=fq.Constraints(-0.1), threshold_long=0.2).fit(X)


def test_mean_cvar_is_the_librarys_own():
    ours = FactorOptimization("mean_cvar", num_factors=2, risk_aversion=0.5, cvar_beta=0.9).fit(X)
    model = fq.estimate_pca(X, 2)
    wanted = fq.mean_cvar(model, X.mean(), fq.factor_returns(model, X), 0.5, level=0.9)
    assert_allclose(ours.weights_, wanted.weights, atol=1e-8)
    with pytest.raises(ValueError, match="needs a factor model"):
        FactorOptimization("mean_cvar", prior_estimator=EmpiricalPrior()).fit(X)
