"""The kernel's own search for the aversion that meets a volatility target."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import factorqp_jax as fq
from benchmarks.families import as_model, expected_returns, market
from benchmarks.reference import fund_error, gradient, mandate_error
from factorqp_jax.solver import dispatch
from tests.helpers import dense, plain_problem

COUNT, P = 24, 600


def test_the_kernel_moves_the_aversion_to_meet_a_variance(backend):
    problem, control = plain_problem(P, 4)
    matrix = dense(*market(0, (), P, 4))
    wanted = dispatch.solve(problem._replace(aversion=5 * problem.aversion), control, backend)
    variance = wanted.point.values @ matrix @ wanted.point.values
    found = dispatch.solve(problem, control._replace(variance=variance), backend)
    assert found.cause == 0
    assert_allclose(found.aversion, 5, rtol=1e-8)
    assert_allclose(found.point.values, wanted.point.values, atol=1e-10)


def test_a_volatility_target_needs_no_second_solve(options, monkeypatch):
    def steps():
        jax.clear_caches()
        model, mu = as_model(market(0, (COUNT,), P, 4)), expected_returns(1, (COUNT, P))
        return fq.target_volatility(model, mu, 0.12, options=options).check().iterations.mean()

    with_it = steps()
    monkeypatch.setattr(dispatch, "seeks_variance", lambda backend: False)
    assert with_it < 0.9 * steps()
    jax.clear_caches()


@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-9), (np.float32, 1e-4)])
@pytest.mark.parametrize("fund", [False, True])
def test_the_answer_is_optimal_at_the_aversion_that_it_reports(options, fund, dtype, tol):
    arrays, mu = market(0, (COUNT,), P, 4), expected_returns(1, (COUNT, P))
    arrays[2][::5, ::7] = 0
    limits, costs = {"upper": 0.03125}, {}
    if fund:
        limits |= {"lower": -0.015625, "max_leverage": 1.5}
        costs = {"previous": np.full(P, 1 / P), "linear_cost": 0.002, "max_turnover": 0.75}
    given = {"constraints": fq.Constraints(**limits), "options": options}
    if fund:
        given["trading"] = fq.Trading(**costs | {"previous": costs["previous"].astype(dtype)})
    model, aversions = as_model(arrays, dtype), np.geomspace(1, 50, COUNT, dtype=dtype)
    target = fq.mean_variance(model, mu.astype(dtype), aversions, **given).volatility
    found = fq.target_volatility(model, mu.astype(dtype), target, **given).check()

    x, prices = np.asarray(found.weights, float), found.multipliers
    assert found.weights.dtype == dtype
    assert_allclose(np.sqrt(np.sum(x * gradient(*arrays, x), axis=1)), target, rtol=tol)
    aversion = np.asarray(prices.target / found.volatility, float)[:, None]
    if fund and dtype == np.float64:
        assert fund_error(arrays, aversion, mu, limits | costs, found).max() < tol
    elif not fund:
        assert mandate_error(arrays, aversion, mu, limits, x, prices.budget, None).max() < tol
