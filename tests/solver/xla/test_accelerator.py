"""The program that accelerators get, run on a CPU."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import factorqp_jax as fq
from benchmarks.families import as_model, expected_returns, hard, market, shocked
from benchmarks.reference import fund_error, optimality_error
from factorqp_jax.solver.xla.platforms import PLATFORMS

pytestmark = pytest.mark.slow
JAX = fq.Options(backend="jax")


@pytest.fixture(autouse=True)
def as_on_an_accelerator(request, monkeypatch):
    monkeypatch.setitem(PLATFORMS, "cpu", PLATFORMS[getattr(request, "param", "cuda")])
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.mark.parametrize("as_on_an_accelerator", ["cuda", "accelerator"], indirect=True)
def test_hard_and_failed_scenarios_leave_the_others_alone():
    arrays = market(0, (128,), 400, 4)
    clean = fq.min_variance(as_model(arrays, np.float32), options=JAX).check()
    for array, other in zip(arrays, hard(0, (), 400, 4), strict=True):
        array[3] = other
    arrays[2][5, 0], arrays[2][7, :200] = np.nan, 0
    found = fq.min_variance(as_model(arrays, np.float32), options=JAX)
    assert np.flatnonzero(~found.solved).tolist() == [5]
    rest = np.setdiff1d(np.arange(128), [3, 5, 7])
    assert_array_equal(found.weights[rest], clean.weights[rest])
    assert optimality_error(*arrays, found.weights)[rest].max() < 1e-4


def test_a_fund_with_rows():
    rng, arrays, mu = (
        np.random.default_rng(0),
        market(0, (40,), 400, 3),
        expected_returns(0, (40, 400)),
    )
    limits = dict(
        lower=-0.02,
        upper=0.03,
        max_leverage=1.2,
        rows=np.asarray(fq.group_rows(np.arange(400) % 4), float),
        row_lower=0.23,
        row_upper=0.27,
    )
    costs = dict(
        previous=rng.dirichlet(np.ones(400), 40), linear_cost=0.002, max_turnover=0.6, impact=0.01
    )
    given = {
        "constraints": fq.Constraints(**limits),
        "trading": fq.Trading(**costs),
        "options": JAX,
    }
    solution = fq.mean_variance(as_model(arrays), mu, 5.0, **given).check()
    assert fund_error(arrays, 5.0, mu, limits | costs, solution).max() < 1e-9


def test_shared_loadings_and_gradients():
    loadings, v, d = market(0, (), 1000, 25)
    arrays = shocked(0, 64, (loadings, np.diag(v) + 1e-5, d))

    def loss(model, options):
        solution = fq.min_variance(model, options=options)
        return (solution.weights**2).sum(), solution

    found, solution = jax.grad(loss, has_aux=True)(as_model(arrays), JAX)
    assert optimality_error(*arrays, solution.check().weights).max() < 1e-11
    # Scaling Q leaves the weights as they are.
    by_cov, by_specific = (
        (found.factor_cov * arrays[1]).sum(),
        (found.specific_var * arrays[2]).sum(),
    )
    assert by_specific > 1e-3 or by_specific < -1e-3
    assert_allclose(by_cov, -by_specific, rtol=1e-9)
