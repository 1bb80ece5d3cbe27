"""The fundamental model, and the split of returns by factor."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import factorqp_jax as fq
from factorqp_jax.estimators.cross_section import regress_dates

T, P, RNG = 40, 12, np.random.default_rng(0)
DATES, ASSETS = pd.bdate_range("2024-01-01", periods=T), [f"S{i}" for i in range(P)]
FACTORS = ["market", "value", "banks", "mines"]
X = np.ones((T, P, 4))
X[..., 1], X[..., 2:] = RNG.normal(size=(T, P)), np.eye(2)[np.arange(P) % 2]
R = np.where(RNG.random((T, P)) < 0.05, np.nan, RNG.normal(0, 0.01, (T, P)))
W = RNG.uniform(1, 3, P)


def regressions(exposures, weights):
    """By NumPy, with the industries' weighted mean return held at zero."""
    found = []
    for x, r in zip(np.broadcast_to(exposures, X.shape), R, strict=True):
        root = np.sqrt(weights) * ~np.isnan(r)
        rows = np.r_[x * root[:, None], [np.r_[0, 0, root**2 @ x[:, 2:]]]]
        found.append(np.linalg.lstsq(rows, np.r_[np.nan_to_num(r) * root, 0])[0])
    return np.array(found)


def estimate(returns=R, exposures=X):
    return fq.estimate_fundamental(returns, exposures, asset_weights=W)


@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-6), (np.float32, 3e-3)])
def test_collinear_exposures_with_gaps_match_numpy(dtype, tol):
    model = fq.estimate_fundamental(R.astype(dtype), X.astype(dtype), asset_weights=W.astype(dtype))
    factors, count = regressions(X, W), np.sum(~np.isnan(R), axis=1, keepdims=True)
    residuals = (R - np.einsum("tpq,tq->tp", X, factors)) * np.sqrt(count / (count - 3))
    assert model.factor_cov.dtype == dtype
    assert_allclose(model.factor_cov, np.cov(factors.T), atol=tol * factors.var())
    assert_allclose(model.specific_var, np.nanvar(residuals, axis=0, ddof=1), rtol=tol)
    assert_allclose(model.loadings, X[-1], rtol=1e-6)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(("p", "q"), [(5, 0), (3, 1), (131, 7), (100, 24), (200, 53)])
def test_each_twin_of_the_regression_matches_numpy(either_twin, backend, dtype, p, q):
    rng = np.random.default_rng(q)
    returns, weights = rng.normal(size=(2, 3, p)), rng.uniform(1, 9, (1, p))
    exposures = rng.normal(size=(3, p, q)) * (rng.random((3, p, q)) < 0.9) + np.eye(p, q)
    returns[0, 0, 1] = exposures[1, -1, -1:] = np.nan
    exposures[2, 1, :1], weights[0, 2] = np.inf, 0
    exposures[0, :, 5:6] = 0

    def regress(returns):
        return regress_dates(returns, exposures.astype(dtype), weights.astype(dtype))

    program = jax.jit(jax.vmap(regress)).lower(returns.astype(dtype))
    assert ("factorqp_regress" in program.as_text()) == (backend == "native")
    found, slack = program.compile()(returns.astype(dtype)), 1000 * np.finfo(dtype).eps
    for at in np.ndindex(2, 3):
        r, x = returns[at], exposures[at[1]]
        known = np.isfinite(r) & np.isfinite(x).all(axis=1)
        used = known & (weights[0] > 0)
        root = np.sqrt(weights[0, used])
        factors = np.linalg.lstsq(x[used] * root[:, None], r[used] * root)[0]
        assert_allclose(found.factors[at], factors, atol=slack)
        assert_allclose(found.residuals[at][known], r[known] - x[known] @ factors, atol=slack)
        assert np.isnan(found.residuals[at][~known]).all() and found.assets[at] == used.sum()
        assert found.rank[at] == np.linalg.matrix_rank(x[used])
        assert found.members[at].tolist() == np.count_nonzero(x[used], axis=0).tolist()


def test_skfolio_finds_the_same_factor_returns():
    linear = pytest.importorskip("skfolio.linear_model")
    theirs = linear.CSLinearRegression().fit(X[..., 1:], R, W * ~np.isnan(R)).coef_
    basis = np.array([[0, 1, 0, 0], [1, 0, 1, 0], [1, 0, 0, 1]])
    assert_allclose(basis @ estimate().factor_cov @ basis.T, np.cov(theirs.T), rtol=1e-7)


def test_a_long_table_is_matched_by_label():
    index = pd.MultiIndex.from_product([DATES, ASSETS])
    table = pd.DataFrame(X.reshape(-1, 4), index, FACTORS).sample(frac=1, random_state=0)
    returns = pd.DataFrame(R, DATES, ASSETS)[::-1]
    model = estimate(returns, table)
    assert (model.assets, model.factors) == (tuple(ASSETS), tuple(FACTORS))
    assert_allclose(model.factor_cov, estimate().factor_cov)
    with pytest.raises(ValueError, match="no row for the dates '2024-01-01"):
        estimate(returns, table.drop(DATES[0], level=0))


def test_thin_dates_and_industries_and_stopped_assets_are_named():
    thin, ended, single, empty = R.copy(), R.copy(), X.copy(), X.copy()
    thin[7, 3:] = ended[-15:, 2] = np.nan
    single[:, 3:, 2:], empty[..., 2:] = [1, 0], [1, 0]
    with pytest.warns(UserWarning, match="On the dates 7, too few assets"):
        kept = np.delete(regressions(X, W), 7, axis=0)
        assert_allclose(estimate(thin).factor_cov, np.cov(kept.T), atol=1e-11)
    with pytest.warns(UserWarning, match="assets 2 have no recent returns"):
        assert estimate(ended).investable.tolist() == [1, 1, 0, *[1] * 9]
    with pytest.warns(UserWarning, match="factors 3 have only one member"):
        estimate(np.nan_to_num(R), single)
    with pytest.warns(UserWarning, match="factors 3 have no member"):
        assert estimate(R, empty).factor_cov[3, 3] == 0
    with pytest.raises(ValueError, match="allows at most 2"):
        fq.estimate_fundamental(R[:, :3], X[:, :3])


def test_gradients_pass_through_gaps_and_collinearity():
    def risk(step):
        exposures = jax.numpy.asarray(X).at[..., 1].add(step * W[None])
        return estimate(R + step * X[..., 1] ** 2, exposures).variance(W)

    assert_allclose(jax.jit(jax.grad(risk))(0.0), (risk(1e-6) - risk(-1e-6)) / 2e-6, rtol=1e-4)


def test_a_simulated_truth_on_the_real_exposures_is_recovered(real):
    loadings, cov, specific = real
    rng = np.random.default_rng(0)
    factors = rng.multivariate_normal(np.zeros(40), cov, 250)
    returns = factors @ loadings.T + rng.standard_normal((250, len(specific))) * specific**0.5
    model = fq.estimate_fundamental(returns, loadings, asset_weights=1 / specific)
    assert abs(np.median(model.specific_var / specific) - 1) < 0.02
    books = rng.dirichlet(np.full(len(specific), 0.02), 20)
    truth = np.var(books @ loadings @ factors.T, axis=1, ddof=1) + books**2 @ specific
    assert_allclose(model.variance(books), truth, rtol=0.1)


def test_attribution_splits_the_active_return():
    loadings = pd.DataFrame(X[0], ASSETS, FACTORS)
    model = fq.FactorModel(loadings, factor_var=1.0, specific_var=1 / W)
    returns, factors = pd.DataFrame(R, DATES, ASSETS), regressions(X[0], W)
    assert_allclose(fq.factor_returns(model, returns[ASSETS[::-1]]), factors, atol=1e-8)
    held = pd.DataFrame(RNG.dirichlet(np.ones(P), T), DATES, ASSETS)
    found = fq.attribution(model, held[5:][ASSETS[::-1]], returns, benchmark={"S1": 1.0})
    active = ((held - np.eye(P)[1]) * returns.notna())[5:]
    assert_allclose(found.total, (active * returns[5:]).sum(axis=1), atol=1e-15)
    assert_allclose(found.factors, active @ loadings * factors[5:], atol=1e-8)
    assert_allclose(found.specific + found.factors.sum(axis=1), found.total, atol=1e-15)
    assert list(found.factors) == FACTORS and found.total.index.equals(DATES[5:])


def test_attribution_takes_a_model_for_each_date():
    found = fq.attribution(fq.FactorModel(X, factor_var=1.0, specific_var=1 / W), W, R)
    exposures = np.einsum("tp,tpq->tq", W * ~np.isnan(R), X)
    assert_allclose(found.factors, exposures * regressions(X, W), atol=1e-6)


@pytest.mark.parametrize("name", ["bootstrap", "rolling_windows", "estimation_error"])
def test_scenarios_match_exposures_by_label(name):
    table, returns = pd.DataFrame(X[0], ASSETS, FACTORS), pd.DataFrame(R, DATES, ASSETS)

    def scenario(exposures):
        def estimator(returns):
            return fq.estimate_fundamental(returns, exposures)

        truth = fq.FactorModel(table, factor_var=1.0, specific_var=W)
        arguments = {
            "bootstrap": (returns, estimator),
            "rolling_windows": (returns, estimator, 30),
            "estimation_error": (truth, 30, estimator),
        }
        return getattr(fq.scenarios, name)(*arguments[name]).draw(jax.random.key(0), 0)

    found = scenario(table[::-1])
    assert_allclose(found.loadings, X[0])
    assert_allclose(found.specific_var, scenario(X[0]).specific_var)


def test_a_bootstrap_refuses_exposures_that_keep_the_order_of_history():
    with pytest.raises(ValueError, match="exposures has a row for each date, but the returns"):
        fq.sweep(fq.scenarios.bootstrap(R, estimate), count=2)


def test_a_bootstrap_does_not_rename_a_model_in_another_order():
    model = fq.FactorModel(pd.DataFrame(X[0], ASSETS)[::-1], factor_var=1.0, specific_var=1.0)
    with pytest.raises(ValueError, match="in another order"):
        fq.scenarios.bootstrap(pd.DataFrame(R, DATES, ASSETS), lambda _: model)(jax.random.key(0))


def test_an_industry_without_members_costs_no_degree_of_freedom():
    with pytest.warns(UserWarning, match="no member"):
        wider = estimate(R, np.pad(X, [(0, 0), (0, 0), (0, 3)]))
    assert_allclose(wider.specific_var, estimate().specific_var)


def test_a_table_that_is_not_ready_is_told_what_it_lacks():
    index = pd.MultiIndex.from_product([DATES, ASSETS], names=["date", "asset"])
    table, returns = pd.DataFrame(X.reshape(-1, 4), index, FACTORS), pd.DataFrame(R, DATES, ASSETS)
    with pytest.raises(TypeError, match=r"columns 'date', 'asset'.*set_index.*get_dummies"):
        estimate(returns, table.reset_index())
    with pytest.raises(ValueError, match=r"first level.*holds string.*returns holds datetime"):
        estimate(returns, table.rename(index=str, level=0))
