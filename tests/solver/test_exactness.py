"""The paper's problem against independent answers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import factorqp_jax as fq
from benchmarks.families import as_model, hard, market, shocked
from benchmarks.reference import gradient, optimality_error
from tests.helpers import exact_weights, optimised, relative_error, slow_on_jax


@pytest.mark.parametrize(("p", "q", "count"), [(4, 2, 50_000), (12, 5, 40_000), (50, 10, 10_000)])
@slow_on_jax
def test_hard_family(options, p, q, count):
    arrays = hard(p, (count,), p, q)
    # Here the time is in running, not in compiling.
    solve = optimised(fq.min_variance)
    best = solve(as_model(arrays), options=options).check()
    assert optimality_error(*arrays, best.weights).max() < 1e-8

    single = solve(as_model(arrays, np.float32), options=options)
    solved, x = np.asarray(single.solved), np.asarray(single.weights, np.float64)
    error = x - best.weights
    tracking = np.sqrt(np.sum(error * gradient(*arrays, error), axis=1) / best.variance)
    assert solved.mean() > 0.99
    assert tracking[solved].max() < 1e-3
    assert relative_error(x, best.weights)[solved].max() < 1e-4


def check_both_precisions(arrays, options):
    solution = fq.min_variance(as_model(arrays), options=options).check()
    wanted = exact_weights(*arrays, np.asarray(solution.weights) > 0)
    assert relative_error(solution.weights, wanted) < 1e-9
    single = fq.min_variance(as_model(arrays, np.float32), options=options).check()
    assert single.weights.dtype == np.float32
    assert relative_error(single.weights, wanted) < 2e-5
    return solution


@slow_on_jax
def test_real_model(options, real):
    solution = check_both_precisions(real, options)
    assert solution.variance == pytest.approx(0.0109755692345, abs=5e-14)
    assert np.count_nonzero(solution.weights) == 358
    capped = fq.min_variance(
        as_model(real), constraints=fq.Constraints(upper=0.01), options=options
    )
    assert capped.check().variance == pytest.approx(0.0109945743345, abs=5e-14)
    assert np.count_nonzero(capped.weights) == 346
    assert capped.weights.max() == 0.01


@slow_on_jax
def test_large_market(options):
    check_both_precisions(market(0, (), 100_000, 10), options)


@pytest.mark.parametrize("q", [1, 3, 4, 8, 15, 16, 33])
def test_the_kernel_at_every_row_width(needs_kernel, q):
    arrays = market(q, (5,), 1003, q)
    solution = fq.min_variance(as_model(arrays)).check()
    assert optimality_error(*arrays, solution.weights).max() < 1e-11
    single = fq.min_variance(as_model(arrays, np.float32)).check()
    assert relative_error(single.weights, solution.weights).max() < 2e-5


@slow_on_jax
def test_shared_loadings_and_warm_starts(options):
    base = market(0, (), 600, 5)
    arrays = shocked(0, 150, base)
    cold = fq.min_variance(as_model(arrays), options=options).check()
    assert optimality_error(*arrays, cold.weights).max() < 1e-11
    warm = fq.min_variance(as_model(arrays), init=fq.min_variance(as_model(base)), options=options)
    assert_allclose(warm.check().weights, cold.weights, atol=1e-13)
    few = arrays[0], arrays[1][:20], arrays[2][:20]
    alone = fq.min_variance(as_model(few), options=options)
    assert warm.iterations[:20].mean() < 0.7 * alone.iterations.mean()


@slow_on_jax
def test_a_start_of_another_scale_loses_no_solve(options):
    (loadings, v, d), scale = market(0, (), 200, 5), np.logspace(-14, 14, 24)[:, None]
    limits = fq.Constraints(0, 0.05, rows=fq.group_rows(np.arange(200) % 10), row_upper=0.11)
    start = fq.min_variance(as_model((loadings, v, d), np.float32), constraints=limits).check()
    model = as_model((loadings, v * scale, d * scale), np.float32)
    found = fq.min_variance(model, constraints=limits, init=start, options=options).check()
    assert relative_error(found.weights, start.weights[None]).max() < 1e-4


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_edges_in_one_batch(options, dtype):
    loadings, v, d = (np.tile(a, (8,) + (1,) * a.ndim) for a in market(3, (), 30, 4))
    v[1:3], d[1:3] = v[0] * [[1e-10], [1e10]], d[0] * [[1e-10], [1e10]]
    loadings[3, 15:], d[3, 15:] = loadings[3, :15], d[3, :15]  # duplicate assets
    loadings[4, :, 3] = loadings[4, :, 1]  # rank-deficient
    v[5, 1] = 0
    first = fq.min_variance(as_model((loadings[0], v[0], d[0])))
    out = int(np.argmin(first.weights))
    loadings[6, out] /= loadings[6, out] @ first.theta  # exactly on the threshold
    loadings[7, 2, 1] = np.nan

    solution = fq.min_variance(as_model((loadings, v, d), dtype), options=options)
    x, slack = np.asarray(solution.weights), 1e3 * np.finfo(dtype).eps
    assert solution.status.tolist() == [0] * 7 + [fq.Status.INVALID_INPUT]
    assert optimality_error(loadings, v, d, x)[:7].max() < slack
    assert_allclose(x[[1, 2, 6]], x[[0, 0, 0]], atol=slack / 50)
    assert_array_equal(x[3, :15], x[3, 15:])
    assert np.isnan(x[7]).all()
    loadings[7] = loadings[0]
    assert_array_equal(
        fq.min_variance(as_model((loadings, v, d), dtype), options=options).weights[:7], x[:7]
    )


def test_huge_bounds_act_as_infinite_ones():
    model = as_model(market(0, (), 300, 3), np.float32)
    bound = np.array([[1e30], [np.inf]], np.float32)
    x = fq.min_variance(model, constraints=fq.Constraints(-bound, bound)).check().weights
    assert relative_error(x[0], x[1]) < 2e-5


@slow_on_jax
def test_extreme_shapes(options):
    one = fq.FactorModel([[2]], factor_var=[3], specific_var=[1])
    assert fq.min_variance(one, options=options).variance == pytest.approx(13, rel=1e-14)
    none = fq.FactorModel(np.zeros((2, 0)), factor_var=np.zeros(0), specific_var=[1, 3])
    solution = fq.min_variance(none, options=options)
    assert_allclose(solution.weights, [0.75, 0.25], rtol=1e-14)
    assert solution.theta.shape == (0,)
    wide = hard(0, (20,), 3, 7)
    assert (
        optimality_error(*wide, fq.min_variance(as_model(wide), options=options).weights).max()
        < 1e-10
    )
    empty = fq.min_variance(as_model(market(0, (0,), 5, 2)), options=options).check()
    assert empty.weights.shape == (0, 5)


def test_precision_follows_the_inputs():
    loadings, v, d = market(0, (), 5, 2)

    def dtype(first, rest, **limits):
        model = fq.FactorModel(
            loadings.astype(first), factor_var=v.astype(rest), specific_var=d.astype(rest)
        )
        return fq.min_variance(model, constraints=fq.Constraints(**limits)).check().weights.dtype

    assert dtype(np.float32, np.float32, upper=0.5) == np.float32
    assert dtype(np.int64, np.float32) == np.float32
    assert dtype(np.float16, np.float16) == np.float32
    assert dtype(np.float32, np.float64) == np.float64
