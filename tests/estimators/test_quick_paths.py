"""The quick ways to an estimate give the numbers of the plain ones."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import factorqp_jax as fq
from factorqp_jax.support import eigen, krylov
from tests.helpers import dense

RNG = np.random.default_rng(0)
RETURNS = RNG.normal(0, 0.01, (130, 1)) + RNG.normal(0, 0.02, (130, 150))


@pytest.mark.parametrize("method", [krylov.by_lanczos, krylov.by_subspace_iteration])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_close_and_repeated_eigenvalues(method, dtype):
    turn, bulk = np.linalg.qr(RNG.normal(size=(150, 150)))[0], np.linspace(1, 0, 150) ** 2
    tops = [30, 3, 2], [30, 2, 2, 2], [5, 2 + 1e-9, 2, 2 - 1e-9], 2 + np.linspace(1e-5, 0, 60)
    spectra = [*(np.r_[top, bulk[len(top) :]] for top in tops), np.r_[3, 1, np.zeros(148)]]
    matrices = np.array([turn * spectrum @ turn.T for spectrum in spectra], dtype)
    values, vectors = jax.jit(jax.vmap(functools.partial(eigen.iterated, method, 3)))(matrices)
    slack = 5000 * np.finfo(dtype).eps
    assert_allclose(values, np.array(spectra)[:, :3], atol=slack)
    assert_allclose(matrices @ vectors, vectors * values[:, None], atol=slack)
    assert_allclose(vectors.mT @ vectors, np.tile(np.eye(3), (5, 1, 1)), atol=slack)
    assert jax.jit(method, static_argnums=1)(matrices[0], 3)[2]


def test_complete_tables_equal_the_general_formulas():
    spoiled = np.array([RETURNS, RETURNS])
    spoiled[1, 0, 0] = np.nan  # which sends the whole batch the general way
    for estimate in (
        lambda r: fq.estimate_pca(r, 3, shrink=True, half_life=60),
        lambda r: fq.estimate_regression(r, RETURNS[:, :2] ** 2, half_life=60),
    ):
        quick, general = jax.tree.leaves(estimate(RETURNS)), jax.tree.leaves(estimate(spoiled))
        for a, b in zip(quick, general, strict=True):
            assert_allclose(a, b[0], atol=1e-10 * np.abs(a).max())


def test_windows_that_share_one_gram_matrix():
    found = fq.scenarios.rolling_windows(RETURNS, 2, 100, step=7)(jax.random.key(0), 3)
    cov = np.cov(RETURNS[21:121].T)
    values, vectors = (part[..., -2:] for part in np.linalg.eigh(cov))
    wanted = dense(vectors, values, np.diagonal(cov) - vectors**2 @ values)
    assert_allclose(dense(found.loadings, found.factor_var, found.specific_var), wanted, atol=1e-15)
    key, plain = jax.random.key(1), functools.partial(fq.estimate_pca, num_factors=2)
    shared, own = (fq.scenarios.bootstrap(RETURNS, e, block=3)(key) for e in (2, plain))
    assert_allclose(shared.loadings, own.loadings, atol=1e-10)


def test_assets_that_are_set_aside_or_riskless():
    table = pd.DataFrame(RETURNS[:, :10]).add_prefix("S").assign(cash=1e-4, new=np.nan)
    with pytest.warns(UserWarning, match="'new' are constant or have too few dates"):
        model = fq.estimate_pca(table, 1, riskless=["cash"])
    assert model.investable.tolist() == [1] * 11 + [0]
    assert (
        np.median(model.specific_var[:10]) < model.specific_var[11] <= model.specific_var[:10].max()
    )
    assert fq.min_variance(model).check().weights["cash"] == pytest.approx(1)
    tracking = fq.min_variance(model, benchmark={"new": 0.1, "S0": 0.9}).check()
    assert tracking.weights["new"] == 0
    assert tracking.volatility == pytest.approx(0.1 * 0.02, rel=0.3)


def test_gradients_outside_jit():
    for estimate in (
        lambda r: fq.estimate_pca(r, 1),
        lambda r: fq.estimate_regression(r, RETURNS[:20, 6:7]),
    ):
        returns = RETURNS[:20, :6]
        slopes = jax.grad(lambda r, estimate=estimate: estimate(r).variance(np.ones(6)))(returns)
        # Variance is homogeneous of degree two in the returns.
        assert_allclose(np.vdot(slopes, returns), 2 * estimate(returns).variance(np.ones(6)))
