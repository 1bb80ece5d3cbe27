import numpy as np
import pytest

import factorqp_jax as fq
from benchmarks import families, reference

pytestmark = pytest.mark.usefixtures("needs_kernel")


@pytest.mark.parametrize("odd", [21, 64, 100])  # two of these are among the three that are tried
def test_shocks_share_a_start_whatever_one_of_them_is(odd):
    loadings, v, d = families.shocked(0, 128, families.market(0, (), 1000, 10))
    v[odd], d[odd], d[7, 0] = 1e-3 * v[odd], 50 * d[odd], np.nan
    found = fq.min_variance(families.as_model((loadings, v, d)))
    alone = fq.min_variance(families.as_model((loadings, v[:127], d[:127])))
    good = np.arange(128) != 7
    assert np.array_equal(found.solved, good)
    assert reference.optimality_error(loadings, v, d, found.weights)[good].max() < 1e-10
    assert found.iterations.mean() < alone.iterations.mean() / 2
    assert found.iterations[odd] <= alone.iterations[odd] + 2


def test_shocks_to_the_real_model_share_a_working_set(real):
    arrays, limits = families.shocked(0, 256, real), {"upper": 0.03}
    found = fq.min_variance(families.as_model(arrays), constraints=fq.Constraints(**limits))
    x, prices = found.check().weights, found.multipliers
    assert (
        reference.mandate_error(arrays, 2.0, 0.0, limits, x, prices.budget, prices.rows).max()
        < 1e-10
    )
    assert np.any(x == 0.03, axis=1).mean() > 0.5
    assert found.iterations.mean() < 6


def test_a_scenario_that_the_start_misleads_is_solved_as_if_alone():
    arrays = families.hard(0, (127,), 200, 3)
    alike = families.shocked(0, 1000, families.market(0, (), 200, 3))
    alike = np.broadcast_to(alike[0], (1000, 200, 3)), *alike[1:]
    both = [np.concatenate(pair) for pair in zip(arrays, alike, strict=True)]
    options = fq.Options(max_iter=7)
    alone, among = (fq.min_variance(families.as_model(a), options=options) for a in (arrays, both))
    assert alone.solved.any()
    assert np.all(among.solved[:127] >= alone.solved)


def test_a_start_is_shared_by_scenarios_that_hold_very_different_numbers():
    loadings, v, d = families.shocked(0, 128, families.market(0, (), 1000, 10))
    v[[21, 64, 106], 0] = 0.16**2 * np.array([4, 1, 1 / 4])  # the three that are tried
    found = fq.min_variance(families.as_model((loadings, v, d))).check()
    held = np.count_nonzero(found.weights, axis=1)
    assert held[21] < 2 / 3 * held[64] and held[106] > 4 / 3 * held[64]
    assert found.iterations.mean() < 4
