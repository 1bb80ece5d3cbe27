"""Loadings and rows with the redundancy of real risk models, which the kernel stores apart."""

import numpy as np
import pytest

import factorqp_jax as fq
from benchmarks.families import as_model, market
from benchmarks.reference import mandate_error

pytestmark = pytest.mark.usefixtures("needs_kernel")
COUNT, STYLES = 4, 4


def classified(p, kinds, shared):
    """A market factor, styles, and ``kinds`` classifications of the assets into 14 groups each."""
    loadings, var, specific = market(p, (COUNT,), p, STYLES + 14 * kinds, shared)
    groups = np.random.default_rng(kinds).integers(15, size=(*loadings.shape[:-1], kinds, 1))
    loadings[..., 0] = 1
    loadings[..., STYLES:] *= (groups == np.arange(14)).reshape(*loadings.shape[:-1], -1)
    return loadings, var, specific


def solve(arrays, dtype=np.float64, **limits):
    limits = {name: np.asarray(value, dtype) for name, value in limits.items()}
    return fq.min_variance(as_model(arrays, dtype), constraints=fq.Constraints(**limits))


def error(arrays, solution, **limits):
    prices = solution.multipliers
    return mandate_error(arrays, 2, 0, limits, solution.weights, prices.budget, prices.rows)


@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-10), (np.float32, 1e-4)])
@pytest.mark.parametrize(("p", "kinds"), [(67, 1), (1203, 2)])
def test_limits_on_dense_and_sparse_exposures(p, kinds, dtype, tol):
    arrays = classified(p, kinds, shared=True)
    other = np.random.default_rng(0).standard_normal((2, p))
    rows = np.vstack([arrays[0][:, [9, 2, 5, 9]].T, other, arrays[0][:, 12:].T])
    centre = rows.mean(axis=1)
    limits = {"upper": 1 / 16, "rows": rows, "row_lower": centre - 0.01, "row_upper": centre + 0.01}
    solution = solve(arrays, dtype, **limits).check()
    assert np.all(np.count_nonzero(solution.multipliers.rows, axis=1) >= 2)
    assert error(arrays, solution, **limits).max() < tol


def test_each_scenario_with_a_structure_of_its_own():
    loadings, var, specific = arrays = classified(401, 2, shared=False)
    loadings[0] = market(1, (), 401, 32)[0]
    loadings[1, 300] = 0.5  # one asset in every group
    loadings[2, :, 20] = 0
    assert error(arrays, solve(arrays).check()).max() < 1e-10

    loadings[2, np.argmax(specific[2]), 20] = np.nan
    solution = solve((loadings, var, specific))
    assert solution.solved.tolist() == [True, True, False, True]
    with pytest.raises(fq.SolveError, match="loadings"):
        solution.check()
