"""Pricing on a copy of a shared B that is rounded to 16 bits."""

import ctypes

import numpy as np
import pytest

import factorqp_jax as fq
from benchmarks import families, reference
from factorqp_jax.kernel import library


@pytest.fixture(autouse=True)
def builds_a_screen(needs_kernel):
    path = library._folder() / f"kernel_{library.load().build}.so"
    built = ctypes.CDLL(str(path)).factorqp_screens_built
    before = built()
    yield
    assert built() > before


def _with_industries(rng, loadings, industries):
    """A constant column, and two sparse entries of any size for most assets."""
    sparse = np.zeros((len(loadings), industries))
    for _ in range(2):
        values = rng.uniform(0.2, 1.5, len(loadings)) * (rng.random(len(loadings)) < 0.8)
        sparse[np.arange(len(loadings)), rng.integers(industries, size=len(loadings))] = values
    return np.c_[loadings, np.ones(len(loadings)), sparse]


@pytest.mark.parametrize(("industries", "unit"), [(0, 1.0), (20, 1e-60), (140, 1e60)])
def test_rounding_a_shared_b_for_pricing_hides_no_asset(industries, unit):
    """In each scenario 20 other assets are within 1e-7 of wanting to be held, on either side."""
    rng, count, half = np.random.default_rng(0), 128, 1301
    loadings, v, d = families.market(0, (), 2 * half, 5)
    if industries:
        loadings = _with_industries(rng, loadings, industries)
        v = np.r_[v, np.full(industries + 1, 0.03**2)]
    shifts, limits = rng.normal(0, 1e-3, (count, 2 * half)), {"upper": 0.05}
    returns = families.expected_returns(1, (2 * half,)) + shifts
    upper = np.where(np.arange(2 * half) < half, 0.05, 0)
    first = fq.mean_variance(
        families.as_model((loadings, v, d)), returns, 30.0, constraints=fq.Constraints(upper=upper)
    ).check()
    x = np.asarray(first.weights)
    worth = 30 * (x @ loadings * v) @ loadings.T + np.asarray(first.multipliers.budget)[:, None]
    returns[:, half:] = worth[:, half:] - 1e-2
    rows, late = np.arange(count)[:, None], half + rng.integers(half, size=(count, 20))
    returns[rows, late] += 1e-2 + rng.uniform(-1e-7, 1e-7, late.shape)

    arrays = loadings, unit * np.tile(v, (count, 1)), unit * np.tile(d, (count, 1))
    found = fq.mean_variance(
        families.as_model(arrays), unit * returns, 30.0, constraints=fq.Constraints(**limits)
    ).check()
    prices = found.multipliers
    error = reference.mandate_error(
        arrays, 30.0, unit * returns, limits, found.weights, prices.budget, prices.rows
    )
    assert error.max() < 1e-10
    assert np.count_nonzero(found.weights[:, half:]) > 5 * count


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_shared_b_with_rows_of_its_own_for_each_scenario(dtype):
    """Some rows repeat a column of B, which changes how the kernel stores M."""
    rng, count = np.random.default_rng(0), 128
    loadings, v, d = families.market(0, (), 1500, 5)
    loadings = _with_industries(rng, loadings, 20)
    arrays = families.shocked(0, count, (loadings, np.r_[v, np.full(21, 0.03**2)], d))
    rows = loadings[:, 1] + (np.arange(count) % 3 > 0)[:, None, None] * rng.normal(0, 0.1, 1500)
    upper = np.where(rng.random(1500) < 0.2, 0, 0.03)
    limits = {"upper": upper, "rows": rows, "row_lower": np.array([0.1]), "row_upper": np.ones(1)}
    limits = {name: value.astype(dtype) for name, value in limits.items()}
    found = fq.min_variance(families.as_model(arrays, dtype), constraints=fq.Constraints(**limits))
    x, prices = found.check().weights, found.multipliers
    for i in np.arange(count)[:, None]:
        one = loadings, arrays[1][i], arrays[2][i]
        error = reference.mandate_error(
            one, 2.0, 0.0, limits | {"rows": rows[i[0]]}, x[i], prices.budget[i], prices.rows[i]
        )
        assert error < (1e-10 if dtype == np.float64 else 1e-3)
