"""A working set is a part of the assets. Whatever is wrong with the others must still be found."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import factorqp_jax as fq
from benchmarks import crosscheck
from benchmarks.families import as_model, expected_returns, market, shocked
from benchmarks.reference import clarabel, mandate_error, optimality_error
from factorqp_jax.solver.xla import working_set
from factorqp_jax.solver.xla.platforms import PLATFORMS
from tests.helpers import optimised

JAX, COUNT, P = fq.Options(backend="jax"), 192, 300


@pytest.fixture(autouse=True)
def reaches_a_working_set(monkeypatch):
    calls, minimise = [], working_set.minimise
    monkeypatch.setattr(working_set, "minimise", lambda *a: (calls.append(1), minimise(*a))[1])
    monkeypatch.setitem(PLATFORMS, "cpu", PLATFORMS["accelerator"])
    jax.clear_caches()
    yield
    jax.clear_caches()
    assert calls


def test_faults_outside_the_set():
    loadings, v, d = market(0, (COUNT,), P, 2)
    loadings[:, -1, 0] = 5  # the last asset is never near to being held
    mu, weights = expected_returns(1, (COUNT, P)) / 100, np.ones((COUNT, P))
    lower, upper = np.zeros((COUNT, P)), np.ones((COUNT, P))
    invalid = [
        (loadings[..., 1], np.nan), (loadings[..., 0], np.inf), (d, -1e-9), (d, np.inf),
        (mu, -np.inf), (lower, np.nan), (upper, np.nan), (weights, np.inf),
    ]  # fmt: skip
    for i, (array, value) in enumerate(invalid):
        array[i, -1] = value
    upper[10, -1], lower[11, -1], upper[11, -1] = -1e-9, 2, 3  # infeasible
    lower[12, -1], lower[13, -1], d[14, -1] = 0.125, -1e9, 0  # unusual, but sound
    upper[15], lower[16] = 1.25 / P, -1  # more are held than the set has room for

    limits = fq.Constraints(lower, upper, budget_weights=weights)
    found = fq.mean_variance(as_model((loadings, v, d)), mu, constraints=limits, options=JAX)
    wanted = np.full(COUNT, fq.Status.SOLVED)
    wanted[: len(invalid)], wanted[10:12] = fq.Status.INVALID_INPUT, fq.Status.INFEASIBLE
    assert_array_equal(found.status, wanted)
    assert found.weights[12, -1] == 0.125
    assert found.weights[13, -1] < 0
    arrays, bounds = (loadings[12:], v[12:], d[12:]), {"lower": lower[12:], "upper": upper[12:]}
    x, budget = found.weights[12:], found.multipliers.budget[12:]
    assert mandate_error(arrays, 1, mu[12:], bounds, x, budget, None).max() < 1e-9


def test_no_scenario_harms_those_that_share_its_loadings():
    loadings, var, specific = market(0, (COUNT,), P, 3, shared=True)
    limits = {"lower": 2.0**-12, "upper": 2.0**-5}  # so the assets outside the set count

    def others(var_0, specific_0):
        arrays = loadings, np.vstack([var_0, var[1:]]), np.vstack([specific_0, specific[1:]])
        model = as_model(arrays, np.float32)
        solution = fq.min_variance(model, constraints=fq.Constraints(**limits), options=JAX)[1:]
        x, budget = solution.check().weights, solution.multipliers.budget
        rest = loadings, var[1:], specific[1:]
        assert mandate_error(rest, 2, 0, limits, x, budget, None).max() < 1e-4
        return np.mean(solution.iterations)

    usual = others(var[0], specific[0])
    for scale in (np.nan, 0, -1, 1e-12, 5, 1e12):
        assert others(var[0] * scale, specific[0]) < 1.2 * usual
        assert others(var[0], specific[0] * scale) < 1.2 * usual


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["min_variance", "mean_variance"])
def test_random_problems_against_clarabel(objective):
    has = dict.fromkeys(["leverage", "trading", "unbudgeted"], False)
    has |= dict.fromkeys(["dense", "weighted", "benchmark"], objective == "mean_variance")
    rng = np.random.default_rng(2)
    cases = [crosscheck.random_case(rng, objective, 120, 2, 0, has) for _ in range(30)]
    batch, references = cases * 14, [clarabel(case) for case in cases] * 14
    for dtype in (np.float64, np.float32):
        found = optimised(lambda dtype=dtype: crosscheck.solve(batch, dtype, backend="jax"))()
        results = zip(
            batch, references, np.asarray(found.status), np.asarray(found.weights), strict=True
        )
        verdicts = np.reshape([crosscheck.judge(*result) for result in results], (14, 30))
        # Weights of ten million that hedge each other are beyond float32, with any engine.
        beyond = [np.abs(x).max() > 1e7 and dtype == np.float32 for _, x in references[:30]]
        assert set(verdicts[:, ~np.array(beyond)].flat) <= {"solved", "rejected"}
        assert "WRONG" not in verdicts


@pytest.mark.slow
def test_shocks_to_the_real_model(real):
    arrays = shocked(0, 65, real)
    found = fq.min_variance(as_model(arrays), options=JAX).check()
    assert optimality_error(*arrays, found.weights).max() < 1e-9
    assert found.iterations.mean() < 8.5  # the set has the assets that only some scenarios hold
