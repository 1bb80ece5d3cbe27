"""The paper's identities, and its one false theorem."""

from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose

import factorqp_jax as fq
from benchmarks.families import as_model, market
from tests.helpers import dense

CYCLE = fq.FactorModel(
    [[0, -1], [-2, -4], [5, 1], [5, 3]], factor_var=[1, 1], specific_var=[0.1, 1, 0.01, 0.01]
)
B, V, D = ARRAYS = market(0, (), 40, 3)
MODEL = as_model(ARRAYS)


def test_plain_psi_cycles():
    theta, held = np.zeros(2), []
    for _ in range(8):
        held.append("".join("01"[int(h)] for h in CYCLE.loadings @ theta <= 1))
        theta = fq.psi(CYCLE, theta)
    assert held == ["1111", "1101", "1000", "1011", "1101", "1000", "1011", "1101"]


@pytest.mark.core
def test_the_safeguard_ends_the_cycle(options):
    x = [Fraction(3701, 4111), 0, 0, Fraction(410, 4111)]
    loadings, d = (
        np.array(CYCLE.loadings, object),
        np.array([Fraction(n, 100) for n in (10, 100, 1, 1)]),
    )
    slope = loadings @ (loadings.T @ x) + d * x
    assert slope[0] == slope[3] < min(slope[1], slope[2])  # optimal in exact arithmetic
    assert_allclose(
        fq.min_variance(CYCLE, options=options).check().weights, np.array(x, float), rtol=1e-13
    )


@pytest.mark.parametrize("long_only", [True, False])
def test_fixed_point_identities(options, long_only):
    theta = fq.fixed_point(MODEL, long_only=long_only, options=options).check().theta
    assert_allclose(fq.phi(MODEL, theta, long_only=long_only), theta, rtol=1e-10)
    assert_allclose(fq.psi(MODEL, theta, long_only=long_only), theta, rtol=1e-12)

    least = 0 if long_only else -np.inf
    solution = fq.min_variance(MODEL, constraints=fq.Constraints(lower=least), options=options)
    w = np.maximum(1 - B @ theta, least) / D
    assert_allclose(solution.weights, w / w.sum(), atol=1e-13)
    assert_allclose(np.maximum(1 - B @ (V * (B.T @ w)), least) / D, w, atol=1e-9)  # w = Ψ(w)
    assert_allclose(w.sum(), 1 / solution.variance, rtol=1e-12)
    if not long_only:
        assert_allclose(w, np.linalg.solve(dense(*ARRAYS), np.ones(40)), rtol=1e-10)


def test_the_iterates_are_those_of_psi_in_a_batch_too(backend):
    theta, batch = np.zeros(3), MODEL.replace(specific_var=np.tile(D, (40, 1)))
    for steps in (1, 2):
        theta = fq.psi(MODEL, theta)
        early = fq.fixed_point(batch, options=fq.Options(max_iter=steps, backend=backend))[0]
        assert early.status == fq.Status.MAX_ITER
        w = np.maximum(1 - B @ theta, 0) / D
        wanted = V * (B.T @ w)  # the result is V Bᵀx over the variance, for x along w
        assert_allclose(early.theta / early.theta[0], wanted / wanted[0], rtol=1e-10)


def test_one_factor_has_a_threshold_that_the_iterates_rise_to():
    loadings, (variance,), d = arrays = market(1, (), 200, 1)
    model, beta = as_model(arrays), loadings[:, 0]
    solution = fq.min_variance(model)
    held = np.asarray(solution.weights) > 0
    threshold = (1 / variance + np.sum(beta[held] ** 2 / d[held])) / np.sum(beta[held] / d[held])
    assert np.array_equal(held, beta < threshold)  # Clarke, de Silva and Thorley; equation 10
    assert_allclose(1 / solution.theta[0], threshold, rtol=1e-12)

    iterates = [np.zeros(1)]
    for _ in range(12):
        iterates.append(fq.psi(model, iterates[-1]))
    assert np.all(np.diff(np.ravel(iterates)) >= 0)
    assert_allclose(iterates[-1], solution.theta, rtol=1e-12)


def test_budget_weights_of_equation_8():
    a = np.random.default_rng(0).uniform(0.5, 2, 40)
    solution = fq.min_variance(MODEL, constraints=fq.Constraints(budget_weights=a)).check()
    w = np.maximum(a - B @ solution.theta, 0) / D
    assert_allclose(solution.weights, w / (a @ w), atol=1e-13)
    assert_allclose(solution.theta, V * (B.T @ w), rtol=1e-10)


def test_any_start_converges(options):
    starts = (
        np.random.default_rng(0).standard_normal((200, 2))
        * 10.0 ** np.arange(-4, 6).repeat(20)[:, None]
    )
    starts[0] = np.nan
    found = fq.fixed_point(CYCLE, init=starts, options=options).check()
    assert_allclose(found.theta, np.tile(fq.fixed_point(CYCLE).theta, (200, 1)), rtol=1e-11)


def test_cash_leaves_no_fixed_point():
    model = fq.FactorModel([[1.0], [0.0]], factor_var=[1.0], specific_var=[1.0, 0.0])
    with pytest.raises(fq.SolveError, match="UNBOUNDED: a riskless portfolio"):
        fq.fixed_point(model).check()


def test_maps_broadcast_and_take_a_singular_covariance():
    model = MODEL.replace(
        factor_cov=np.outer([1, 0.1, 0], [1, 0.1, 0]) * np.array([0.01, 0.02])[:, None, None]
    )
    theta = fq.fixed_point(model).check().theta
    assert_allclose(fq.psi(model, theta), theta, atol=1e-12)
    assert fq.phi(model, np.zeros((5, 1, 3))).shape == (5, 2, 3)
