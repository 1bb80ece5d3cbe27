"""Plans against closed forms, against one period, and against Clarabel."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import factorqp_jax as fq
from benchmarks import plan_crosscheck, plan_reference
from benchmarks.families import as_model, expected_returns, market
from benchmarks.plans import simulated
from factorqp_jax.plans import statement
from factorqp_jax.plans.start import started
from tests.helpers import dense

ANYTHING = fq.Constraints(lower=-np.inf, budget=None)
EVERYTHING = dict.fromkeys(plan_crosscheck._CHANCES, True) | {"unbudgeted": False}


def test_almgren_and_chriss(backend):
    variance, cost, periods = 0.04, 0.5, 10
    model = fq.FactorModel([[1.0]], factor_var=[0.01], specific_var=[variance - 0.01])
    aversions = np.array([0, 0.5, 50])
    found = fq.plan(
        model,
        np.zeros((periods, 1)),
        aversions,
        trading=fq.Trading([2.0], quadratic_cost=cost),
        constraints=ANYTHING,
        final=0,
        options=fq.Options(backend=backend),
    ).check()
    left = np.arange(periods)[::-1]
    for aversion, x in zip(aversions, found.weights[..., 0], strict=True):
        k = np.arccosh(1 + aversion * variance / cost / 2)
        assert_allclose(
            x / 2, np.sinh(k * left) / np.sinh(k * periods) if k else left / periods, atol=1e-10
        )


@pytest.mark.kernel
def test_garleanu_and_pedersen():
    """With costs in proportion to risk, a long plan moves a fixed share of the way to its aim."""
    p, aversion, cost, decay = 6, 2.0, 3.0, 0.7
    d, signal, held = market(0, (), p, 1)[2], expected_returns(1, (p,)), np.full(p, 1 / p)
    model = fq.FactorModel(np.zeros((p, 1)), factor_var=[1.0], specific_var=d)
    mu = decay ** np.arange(50)[:, None] * signal
    trading = fq.Trading(held, quadratic_cost=cost * d)
    found = fq.plan(model, mu, aversion, trading=trading, constraints=ANYTHING).check()
    a = (np.sqrt(aversion**2 + 4 * aversion * cost) - aversion) / 2
    aim = signal / (aversion * d) / (1 + (1 - decay) * a / aversion)
    assert_allclose(found.weights[0], held + a / cost * (aim - held), rtol=1e-10)


@pytest.mark.kernel
def test_quadratic_costs_against_one_linear_system():
    arrays, mu, held = market(0, (), 9, 3), expected_returns(1, (4, 9)), np.arange(9) / 36
    trading = fq.Trading(held, quadratic_cost=0.3)
    found = fq.plan(as_model(arrays), mu, 2.0, trading=trading, constraints=ANYTHING).check()
    trades = np.eye(36) - np.eye(36, k=-9)
    matrix = np.kron(np.eye(4), 2 * dense(*arrays)) + 0.3 * trades.T @ trades
    wanted = np.linalg.solve(matrix, mu.ravel() + 0.3 * np.pad(held, (0, 27)))
    assert_allclose(found.weights.ravel(), wanted, atol=1e-12)


@pytest.mark.kernel
def test_one_period_is_mean_variance():
    model, mu = as_model(market(0, (), 70, 3)), expected_returns(1, (5, 70))
    held = np.where(np.arange(70) < 10, 0.1, 0)
    given = {
        "constraints": fq.Constraints(-0.02, 0.06, max_leverage=1.3),
        "trading": fq.Trading(held, 0.002, 0.1, 0.9, impact=0.02, short_cost=0.003, max_trade=0.03),
        "benchmark": np.full(70, 1 / 70),
    }
    found = fq.plan(model, mu[:, None], 4.0, **given).check()
    wanted = fq.mean_variance(model, mu, 4.0, **given).check()
    assert_allclose(found.weights[:, 0], wanted.weights, atol=1e-11)
    assert np.array_equal(found.trades[:, 0] == 0, wanted.trades == 0)
    assert_allclose(found.objective, wanted.objective, rtol=1e-11)
    assert_allclose(found.breaches.amount, wanted.breaches.amount)


def _agree(batch, backend, dtypes):
    references = [plan_reference.clarabel(plan) for plan in batch]
    for dtype in dtypes:
        verdicts = plan_crosscheck.verdicts(batch, references, dtype, backend)
        assert "WRONG" not in verdicts
        assert verdicts.count("unsolved") <= (dtype == np.float32)
        assert verdicts.count("solved") >= len(batch) / 3


@pytest.mark.parametrize("seed", [3, 5, 9, 12])
def test_random_plans_against_clarabel(needs_kernel, seed):
    _agree(plan_crosscheck.cases(seed, 16), "native", (np.float64, np.float32))


@pytest.mark.slow
def test_every_cost_and_limit_at_once(backend):
    """`.ci/gpu` has the JAX engine's plans in float32."""
    batch = plan_crosscheck.cases(4, 16 if backend == "native" else 6, **EVERYTHING)
    _agree(batch, backend, [np.float64, np.float32] if backend == "native" else [np.float64])


@pytest.mark.kernel
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_prohibitive_numbers_change_nothing_else(dtype):
    """One asset has a huge variance, one a huge cost, and one a huge loss in a single period."""
    (loadings, v, d), mu = market(0, (), 40, 3), expected_returns(1, (4, 40))
    cost, upper, held = np.full(40, 0.002), np.full(40, 0.1), np.arange(40) // 30 / 10

    def weights():
        model = as_model((loadings, v, d), dtype)
        trading = fq.Trading(held.astype(dtype), cost.astype(dtype), 0.05)
        limits = fq.Constraints(upper=upper.astype(dtype))
        return (
            fq.plan(model, mu.astype(dtype), 3.0, trading=trading, constraints=limits)
            .check()
            .weights
        )

    upper[:2], mu[:, 2], mu[2, 2] = 0, 0.3, -20
    wanted = weights()
    upper[:2], d[0], cost[1], mu[2, 2] = 0.1, 1e15, 1e9, -1e9
    assert wanted[1, 2] > 0
    assert_allclose(weights(), wanted, atol=1e-11 if dtype == np.float64 else 1e-5)


def test_a_start_from_one_period_saves_steps(needs_kernel, monkeypatch):
    def steps():
        jax.clear_caches()
        return plan_reference.solve(simulated(4, 5, 300, 3)).check().iterations

    monkeypatch.setattr(statement, "started", lambda *given: (started(*given)[0], 0))
    with_it = steps()
    monkeypatch.setattr(statement, "started", lambda *given: (given[-1], 0))
    assert with_it.sum() < 0.75 * steps().sum()
    jax.clear_caches()
