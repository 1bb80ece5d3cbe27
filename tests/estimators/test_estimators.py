import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import factorqp_jax as fq
from benchmarks.families import as_model, market


def history(dates, p, q=3):
    return np.array(
        fq.scenarios.simulate_returns(jax.random.key(0), as_model(market(0, (), p, q)), dates)
    )


def common(model):
    return (np.asarray(model.loadings) * np.asarray(model.factor_var)[None]) @ model.loadings.T


@pytest.mark.parametrize(("dates", "p"), [(100, 12), (20, 150)])
def test_pca_against_scikit_learn(dates, p):
    from sklearn.decomposition import PCA

    returns = history(dates, p)
    model, wanted = fq.estimate_pca(returns, 3), PCA(3, svd_solver="full").fit(returns)
    assert_allclose(model.factor_var * p, wanted.explained_variance_, rtol=1e-11)
    assert_allclose(np.abs(model.loadings.T) / p**0.5, np.abs(wanted.components_), atol=1e-11)
    assert_allclose(
        np.diag(common(model)) + model.specific_var, returns.var(axis=0, ddof=1), rtol=1e-11
    )
    assert model.loadings[:, 0].mean() > 0
    assert_allclose(fq.estimate_pca(returns, 0).specific_var, returns.var(axis=0, ddof=1))


def test_pca_forms_no_matrix_of_assets_by_assets():
    assert "5000,5000" not in str(
        jax.make_jaxpr(jax.grad(lambda r: fq.estimate_pca(r, 2).specific_var.sum()))(
            np.ones((30, 5000))
        )
    )


def test_weights_and_half_life_against_numpy():
    returns, weights = history(60, 8), 0.5 ** (np.arange(60)[::-1] / 20)
    values, vectors = np.linalg.eigh(cov := np.cov(returns.T, aweights=weights))
    newest_first = pd.DataFrame(returns, pd.date_range("2020-01-01", periods=60)).iloc[::-1]
    for model in (
        fq.estimate_pca(returns, 2, weights=7 * weights),
        fq.estimate_pca(newest_first, 2, half_life=20),
    ):
        assert_allclose(common(model), (vectors * values)[:, -2:] @ vectors[:, -2:].T, atol=1e-13)
        assert_allclose(np.diag(common(model)) + model.specific_var, np.diag(cov), rtol=1e-11)


def test_regression_with_gaps_against_least_squares():
    returns, factors = history(80, 5), np.random.default_rng(0).standard_normal((80, 2))
    returns[:50, 1] = returns[7, 2] = factors[3, 0] = np.nan
    frame, dates = pd.DataFrame(returns, columns=list("abcde")), ~np.isnan(factors).any(axis=1)
    model = fq.estimate_regression(
        frame, pd.DataFrame(factors, columns=["f", "g"]).iloc[::-1], periods_per_year=12
    )
    assert (model.assets, model.factors) == (tuple("abcde"), ("f", "g"))
    assert_allclose(model.factor_cov, 12 * np.cov(factors[dates].T), rtol=1e-12)
    for i, column in enumerate(returns.T):
        seen = dates & ~np.isnan(column)
        beta, (squares,), *_ = np.linalg.lstsq(
            np.c_[factors[seen], np.ones(seen.sum())], column[seen]
        )
        assert_allclose(model.loadings[i], beta[:2], rtol=1e-10)
        assert_allclose(model.specific_var[i], 12 * squares / (seen.sum() - 3), rtol=1e-10)


def test_a_late_listing_does_not_look_safe():
    returns = history(2000, 40, 1)
    whole = fq.estimate_pca(returns, 1)
    returns[:1000, :15] = np.nan
    late = fq.estimate_pca(returns, 1)
    assert np.mean(np.diag(common(late))[:15] / np.diag(common(whole))[:15]) > 0.7
    assert_allclose(late.specific_var[:15].mean(), whole.specific_var[:15].mean(), rtol=0.1)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_constant_and_empty_series_are_set_aside(dtype):
    frame = pd.DataFrame(history(50, 12).astype(dtype))
    frame[0], frame[1], frame.loc[3:, 2], frame[3], frame[4] = (
        dtype(0),
        dtype(0.0003),
        np.nan,
        frame[3] * 1e-5,
        frame[5],
    )
    with pytest.warns(UserWarning, match="assets 0, 1, 2, 3 are constant or have too few dates"):
        model = fq.estimate_pca(frame, 8)
    assert model.specific_var.min() > 0
    assert fq.min_variance(model).check().weights[:4].sum() < 1e-4


def test_refusals():
    with pytest.raises(ValueError, match="5 dates of 4 assets allow at most 3 factors"):
        fq.estimate_pca(history(5, 4), 4)
    with pytest.raises(ValueError, match="Every asset in returns is constant"):
        fq.estimate_pca(np.ones((5, 4)), 1)
    with pytest.raises(ValueError, match="half_life must be positive"):
        fq.estimate_pca(history(5, 4), 1, half_life=0)
    batch = np.array([history(20, 4)] * 2)
    batch[1, 0, 0] = np.inf
    assert fq.min_variance(fq.estimate_pca(batch, 1)).status.tolist() == [
        0,
        fq.Status.INVALID_INPUT,
    ]


def test_shrinkage_lowers_true_risk():
    truth = as_model(market(0, (), 400, 1))
    returns = jax.vmap(lambda key: fq.scenarios.simulate_returns(key, truth, 60))(
        jax.random.split(jax.random.key(0), 40)
    )
    raw, shrunk = (fq.estimate_pca(returns, 1, shrink=shrink) for shrink in (False, True))
    limits = fq.Constraints(lower=-np.inf)
    risks = [
        truth.variance(fq.min_variance(model, constraints=limits).check().weights)
        for model in (raw, shrunk)
    ]
    assert np.mean(risks[1] < risks[0]) > 0.9

    # The published formula, from the eigenvalues of the sample covariance.
    values, vectors = np.linalg.eigh(np.cov(np.asarray(returns[0]).T))
    h = vectors[:, -1] * np.sign(vectors[:, -1].sum())
    c = 1 - values[:-1].sum() / (59 - 1) / (values[-1] * np.sum((h - h.mean()) ** 2))
    assert_allclose(shrunk.loadings[0, :, 0] / 20, h.mean() + c * (h - h.mean()), atol=1e-11)


@pytest.mark.parametrize("shape", [(30, 6), (8, 20)])
def test_derivatives_through_estimator_and_solver(shape):
    returns, direction = history(*shape), np.random.default_rng(1).standard_normal(shape)
    returns[0, 0] = np.nan

    def loss(step):
        model = fq.estimate_pca(
            returns + step[0] * direction, 2, shrink=True, half_life=20 + step[1]
        )
        return jnp.sum(fq.min_variance(model).weights ** 2)

    everything = jax.jit(
        jax.jacfwd(lambda step: (jax.value_and_grad(loss)(step),) * 2, has_aux=True)
    )
    (_, hessian), (_, gradient) = everything(np.zeros(2))
    for i, step in enumerate(1e-6 * np.eye(2)):
        (ahead, slope_ahead), (behind, slope_behind) = everything(step)[1], everything(-step)[1]
        assert_allclose(gradient[i], (ahead - behind) / 2e-6, rtol=1e-6, atol=1e-8)
        assert_allclose(hessian[i], (slope_ahead - slope_behind) / 2e-6, rtol=1e-5, atol=1e-7)
