"""The quick ways to an estimate give the numbers of the plain ones."""

import functools
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import factorqp_jax as fq
from factorqp_jax.estimators import eigen, subspace
from tests.helpers import dense

RNG = np.random.default_rng(0)
RETURNS = RNG.normal(0, 0.01, (130, 1)) + RNG.normal(0, 0.02, (130, 150))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_close_and_repeated_eigenvalues(backend, dtype):
    turn, bulk = np.linalg.qr(RNG.normal(size=(150, 150)))[0], np.linspace(1, 0, 150) ** 2
    tops = [30, 3, 2], [30, 2, 2, 2], [5, 2 + 1e-9, 2, 2 - 1e-9], 2 + np.linspace(1e-5, 0, 60)
    spectra = [*(np.r_[top, bulk[len(top) :]] for top in tops), np.r_[3, 1, np.zeros(148)]]
    matrices = np.array([turn * spectrum @ turn.T for spectrum in spectra], dtype)
    values, vectors = jax.vmap(lambda a: eigen.leading(eigen.Selection(a), 3, backend))(matrices)
    vectors = vectors.mT
    slack = 5000 * np.finfo(dtype).eps
    assert_allclose(values, np.array(spectra)[:, :3], atol=slack)
    assert_allclose(matrices @ vectors, vectors * values[:, None], atol=slack)
    assert_allclose(vectors.mT @ vectors, np.tile(np.eye(3), (5, 1, 1)), atol=slack)
    assert backend == "native" or jax.jit(subspace.iterate, static_argnums=1)(matrices[0], 3)[2]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(("size", "p"), [(1, 1), (7, 150), (140, 150), (140, 29), (5, 5)])
def test_gram_matrices_and_selections_against_numpy(backend, dtype, size, p):
    rng = np.random.default_rng(size)
    table = np.where(rng.random((130, p)) < 0.05, np.nan, RETURNS[:, :p]).astype(dtype)
    centre, index = rng.normal(0, 0.01, p).astype(dtype), rng.integers(130, size=size, dtype="i4")
    scale = (rng.random(size) * (np.arange(size) % 4 < 3)).astype(dtype)
    x = np.nan_to_num(table[index] - centre) * scale[:, None]
    found = eigen.gram(eigen.Deviations(table, centre, scale, index), backend)
    wanted, eps = x @ x.T if size < p else x.T @ x, np.finfo(dtype).eps
    assert_allclose(found, wanted, atol=100 * eps * wanted.max())

    whole, count = np.nan_to_num(table), min(size, 2)
    shift = whole @ centre - centre @ centre / 2
    values, _ = eigen.leading(eigen.Selection(whole @ whole.T, shift, scale, index), count, backend)
    wanted = np.linalg.svd((whole[index] - centre) * scale[:, None], compute_uv=False) ** 2
    assert_allclose(values, wanted[:count], atol=200 * eps * wanted[0])


class Plain(NamedTuple):
    matrix: jax.Array

    def matvec(self, x):
        return x @ self.matrix

    def rmatvec(self, y):
        return y @ self.matrix.T


def test_the_derivative_of_eigenpairs_against_a_full_decomposition(backend):
    x, move = RETURNS[:40, :30], RETURNS[40:80, :30]

    def ours(x):
        matrix = jax.lax.stop_gradient(x @ x.T)  # which has ten zero eigenvalues
        pairs = eigen.leading(eigen.Selection(matrix), 3, backend)
        (values, vectors), images = eigen.differentiable(pairs, matrix, Plain(x), backend)
        return jax.numpy.hstack([values[:, None] * vectors**2, images**2])

    def by_svd(x):
        left, values, right = jax.numpy.linalg.svd(x, full_matrices=False)
        return (values[:3, None] * jax.numpy.hstack([left.T, right])[:3]) ** 2

    found, wanted = (jax.jit(lambda x, f=f: jax.jvp(f, [x], [move])[1])(x) for f in (ours, by_svd))
    assert_allclose(found, wanted, atol=1e-13)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("gaps", [True, False])
def test_samples_of_a_shared_history_equal_their_own_estimates(dtype, gaps):
    history = RETURNS.astype(dtype)
    history[:110, 3], history[5, 4] = 0.25, 300  # constant in the first window, and an outlier
    if gaps:
        history[np.random.default_rng(1).random(history.shape) < 0.01] = np.nan
        history[:60, 0] = history[:128, 1] = history[85:, 2] = np.nan
    keys, plain = jax.random.split(jax.random.key(0), 3), lambda r: fq.estimate_pca(r, 2)
    for make in (fq.scenarios.bootstrap, lambda *a: fq.scenarios.rolling_windows(*a, 100, step=9)):
        shared, own = (jax.jit(jax.vmap(make(history, e)))(keys, np.arange(3)) for e in (2, plain))
        assert np.array_equal(shared.investable, own.investable)
        # With the outlier, the second eigenvector is only known to eps times this ratio.
        ratio = np.asarray(own.factor_var[:, :1] / own.factor_var[:, 1:])
        slack = 1e-8 if dtype == np.float64 else np.finfo(dtype).eps * (10_000 + ratio)
        for name, kept in (("specific_var", np.arange(150) != 4), ("factor_var", slice(None))):
            found, wanted = (np.asarray(getattr(m, name))[:, kept] for m in (shared, own))
            assert np.all(np.abs(found - wanted) <= slack * wanted)
    assert shared.investable[0, :4].tolist() == [1, not gaps, not gaps, 0]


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


@pytest.mark.parametrize("shape", [(2, 9, 14), (2, 14, 9)])
def test_gradients_in_wide_and_long_tables(shape):
    returns, move = np.random.default_rng(2).normal(0, 0.01, (2, *shape))

    def risk(returns):
        return fq.estimate_pca(returns, 2).variance(np.linspace(1, 2, shape[-1])).sum()

    slopes = jax.jit(jax.grad(risk))
    ahead, behind = (risk(returns + step * move) for step in (1e-6, -1e-6))
    assert_allclose(np.vdot(slopes(returns), move), (ahead - behind) / 2e-6, rtol=1e-6)


def test_gradients_outside_jit():
    for estimate in (
        lambda r: fq.estimate_pca(r, 1),
        lambda r: fq.estimate_regression(r, RETURNS[:20, 6:7]),
    ):
        returns = RETURNS[:20, :6]
        slopes = jax.grad(lambda r, estimate=estimate: estimate(r).variance(np.ones(6)))(returns)
        # Variance is homogeneous of degree two in the returns.
        assert_allclose(np.vdot(slopes, returns), 2 * estimate(returns).variance(np.ones(6)))
