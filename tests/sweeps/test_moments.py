import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from factorqp_jax.sweeps.moments import moments


@pytest.mark.parametrize(
    ("shape", "dtype"), [((48, 2051), "float64"), ((7, 3, 5), "float64"), ((4096, 9), "float32")]
)
def test_moments_against_numpy(either_twin, shape, dtype):
    rng = np.random.default_rng(0)
    weights = (rng.normal(size=shape) * (rng.random(shape) < 0.3)).astype(dtype)
    weights[..., 0] = 1 + 1e-4 * rng.normal(size=shape[:-1])  # whose plain squares would cancel
    counted = rng.random(shape[:-1]) < 0.8
    counted[0] = False
    weights[~counted] = np.nan
    found, holdings = jax.jit(lambda *given: moments(*given))(weights, counted)

    exact, slack = weights.astype(float), 100 * np.finfo(dtype).eps
    held = np.nan_to_num(exact) != 0
    assert_array_equal(found.solved[0], np.sum(~np.isnan(exact), axis=0))
    assert_allclose(found.mean[0], np.nanmean(exact, axis=0), rtol=0, atol=slack)
    assert_allclose(found.squares[0] / found.solved[0], np.nanvar(exact, axis=0), rtol=slack)
    assert_array_equal(found.held[0], held.sum(axis=0))
    assert_array_equal(holdings, held.sum(axis=-1))
