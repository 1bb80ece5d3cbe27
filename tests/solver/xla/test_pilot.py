"""Batches in which only the variances vary, which the JAX engine starts from their mean."""

import numpy as np
import pytest

import factorqp_jax as fq
from benchmarks.families import as_model, market
from benchmarks.reference import mandate_error

JAX = fq.Options(backend="jax")


@pytest.mark.parametrize(("dtype", "tol"), [(np.float32, 1e-4)])
def test_no_first_scenario_harms_the_others(dtype, tol):
    loadings, var, specific = market(0, (64,), 600, 3, shared=True)
    # Variables off the shortlist sit on bounds that are not zero.
    limits = {"lower": 2.0**-12, "upper": 2.0**-5}
    constraints = fq.Constraints(**limits)

    def others(var_0, specific_0):
        arrays = loadings, np.vstack([var_0, var[1:]]), np.vstack([specific_0, specific[1:]])
        solution = fq.min_variance(as_model(arrays, dtype), constraints=constraints, options=JAX)
        assert np.all(solution.solved[1:])
        x, prices = solution.weights[1:], solution.multipliers
        rest = loadings, var[1:], specific[1:]
        assert mandate_error(rest, 2, 0, limits, x, prices.budget[1:], None).max() < tol
        return np.mean(solution.iterations[1:])

    usual = others(var[0], specific[0])
    for scale in (np.nan, 0, -1, 1e-12, 5, 1e12):
        assert others(var[0] * scale, specific[0]) < 1.2 * usual
        assert others(var[0], specific[0] * scale) < 1.2 * usual
    assert others(var[0, ::-1], specific[0]) < 1.2 * usual
