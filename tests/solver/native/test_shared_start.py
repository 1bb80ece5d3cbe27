import numpy as np
import pytest

import factorqp_jax as fq
from benchmarks import families, reference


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


def test_shocks_to_a_model_with_industries_share_a_working_set():
    rng, (styles, _, d) = np.random.default_rng(1), families.market(0, (), 3000, 5)
    loadings, mix = (
        np.c_[styles, np.eye(18)[rng.integers(18, size=3000)]],
        rng.normal(size=(23, 46)),
    )
    arrays = families.shocked(0, 128, (loadings, mix @ mix.T / 4600, d * rng.lognormal(size=3000)))
    found = fq.min_variance(families.as_model(arrays), constraints=fq.Constraints(upper=0.01))
    x, prices = found.check().weights, found.multipliers
    error = reference.mandate_error(
        arrays, 2.0, 0.0, {"upper": 0.01}, x, prices.budget, prices.rows
    )
    assert error.max() < 1e-10
    assert np.all(np.any(x == 0.01, axis=1))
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
