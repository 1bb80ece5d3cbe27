"""No asset, row or factor that is far off in scale may change the answer for the others."""

import jax
import numpy as np
import pytest
from scipy.optimize import linprog

import factorqp_jax as fq
from benchmarks import crosscheck, outliers
from benchmarks.families import as_model, expected_returns, market
from benchmarks.reference import clarabel
from tests.helpers import relative_error, slow_on_jax

ACCURACY = {np.float32: 2e-4, np.float64: 1e-8}
FAR = np.array([1e4, 1e9, 1e18])


def _scaled(array, chosen, power=1.0):
    """A batch in which the chosen assets' entries are each of `FAR` times as large."""
    factors = np.where(chosen[None], FAR[:, None] ** power, 1)
    return array[None] * factors.reshape(factors.shape + (1,) * (array.ndim - 1))


def _chosen(p):
    """One asset, and then all but a tenth of them."""
    return np.arange(p) == 5, np.arange(p) % 10 != 0


@slow_on_jax
@pytest.mark.parametrize(("dtype", "p"), [(np.float32, 50), (np.float32, 600), (np.float64, 50)])
def test_assets_that_are_left_out_change_nothing(options, dtype, p):
    loadings, v, d = market(0, (), p, 3)
    mu, free, ones = expected_returns(1, (p,)), np.full(p, np.inf), np.ones((3, 1))
    market_only = np.abs(loadings) * np.array([[1, 0, 0]])
    batches = []
    for chosen in _chosen(p):
        banned = np.where(chosen, 0, free)
        harmful = np.where(chosen[:, None], market_only, loadings)
        huge_d = np.where(chosen[None], 1e7, 1) * _scaled(d, chosen)
        batches += [
            (loadings, d, mu, banned),
            (loadings, huge_d, mu, free),
            (loadings, huge_d, _scaled(mu, chosen), banned),
            (_scaled(harmful, chosen, 0.75), d, mu, free),
            (loadings, d, _scaled(np.where(chosen, -1, mu), chosen), free),
        ]

    def stacked(index, shape):
        whole = [np.broadcast_to(batch[index], (len(ones), *shape)) for batch in batches]
        return np.reshape(whole, (2, -1, *shape)).astype(dtype)

    model = fq.FactorModel(
        stacked(0, (p, 3)), factor_var=v.astype(dtype), specific_var=stacked(1, (p,))
    )
    limits = fq.Constraints(upper=stacked(3, (p,)))
    found = fq.mean_variance(model, stacked(2, (p,)), 10.0, constraints=limits, options=options)
    weights = np.asarray(found.check().weights)
    assert relative_error(weights, weights[:, :1]).max() < ACCURACY[dtype]


@pytest.mark.parametrize("seed", [0, 3, 4, 5, 13, 14])
def test_random_problems_with_outliers(seed):
    batch = crosscheck.cases(seed, 40)
    references = [clarabel(case) for case in batch]
    plain = crosscheck.verdicts(batch, references, np.float64, "auto")
    batch, references = outliers.added(seed, batch, references)
    assert crosscheck.verdicts(batch, references, np.float64, "auto") == plain
    assert "WRONG" not in crosscheck.verdicts(batch, references, np.float32, "auto")


@slow_on_jax
def test_a_huge_factor_is_hedged_or_the_status_says_that_it_is_not(options):
    loadings, v, d = market(0, (), 50, 3)
    variances = v[None] * np.array([[1, far, 1] for far in 10.0 ** np.arange(3, 19)])
    neutral = fq.Constraints(rows=loadings[:, 1:2].T, row_lower=0, row_upper=0)
    wanted = np.asarray(fq.min_variance(as_model((loadings, v, d)), constraints=neutral).weights)
    for dtype, reach in (np.float32, 5), (np.float64, 11):
        models = fq.FactorModel(
            loadings.astype(dtype), factor_var=variances.astype(dtype), specific_var=d.astype(dtype)
        )
        found = fq.min_variance(models, options=options)
        solved, errors = np.asarray(found.solved), relative_error(found.weights, wanted[None])
        assert solved[:reach].all()
        assert errors[solved].max() < 0.01


def test_a_soft_row_out_of_reach_sets_no_size(options):
    loadings, v, d = market(0, (), 30, 2)
    model, row = as_model((loadings, v, d), np.float32), np.float32(np.arange(30) < 10)[None]
    floors = np.float32([[2], [1e9]])
    limits = fq.Constraints(rows=row, row_lower=floors, row_penalty=0.01)
    weights = fq.min_variance(model, constraints=limits, options=options).check().weights
    assert relative_error(weights[1], np.asarray(weights[0])) < 1e-4


def test_a_soft_row_of_banned_assets_reports_its_breach():
    model, row = as_model(market(0, (), 30, 2)), 1.0 * (np.arange(30) < 10)
    limits = fq.Constraints(upper=1 - row, rows=row[None], row_lower=0.2, row_penalty=0.01)
    found = fq.min_variance(model, constraints=limits).check()
    assert found.objective == pytest.approx(found.variance + 0.2 * 0.01)


@slow_on_jax
@pytest.mark.parametrize(("dtype", "p"), [(np.float32, 30), (np.float64, 400)])
def test_several_nearly_riskless_assets_are_not_the_only_ordinary_ones(options, dtype, p):
    loadings, v, d = market(0, (), p, 2)
    dust = np.array([0, 1e-30, 1e-14, 1e-9])
    loadings[:3], mu = 0, np.r_[0.01, 0.011, 0.012, expected_returns(1, (p - 3,))]
    specific = np.where(np.arange(p)[None] < 3, dust[:, None], d[None])
    model = fq.FactorModel(
        loadings.astype(dtype), factor_var=v.astype(dtype), specific_var=specific.astype(dtype)
    )
    found = fq.target_return(model, mu.astype(dtype), 0.04, options=options).check()
    assert relative_error(found.weights, np.asarray(found.weights[:1])).max() < 1e-4
    assert np.all(fq.min_variance(model, options=options).check().variance < 1e-9)


def test_a_search_over_names_ignores_outliers():
    loadings, v, d = market(0, (), 40, 2)
    chosen, mu = _chosen(40)[0], expected_returns(1, (40,))
    specific = np.r_[d[None], _scaled(d, chosen), [d] * 3]
    returns = np.r_[[np.where(chosen, -1, mu)] * 4, _scaled(np.where(chosen, -1, mu), chosen)]
    model = fq.FactorModel(
        np.float32(loadings), factor_var=np.float32(v), specific_var=np.float32(specific)
    )
    found = fq.mean_variance(
        model, np.float32(returns), 20.0, constraints=fq.Constraints(max_holdings=4)
    )
    assert np.all(found.solved)
    assert relative_error(found.weights, np.asarray(found.weights[:1])).max() < 1e-4


def test_derivatives_ignore_outliers(options):
    loadings, v, d = (np.float32(a) for a in market(0, (), 30, 2))
    chosen = _chosen(30)[0]
    limits = fq.Constraints(upper=np.float32(np.where(chosen, 0, np.inf)))

    def concentration(v, d):
        solution = fq.min_variance(as_model((loadings, v, d)), constraints=limits, options=options)
        return solution.weights @ solution.weights

    specific = np.float32(np.r_[d[None], _scaled(d, chosen)])
    slopes = np.asarray(jax.vmap(jax.grad(concentration), (None, 0))(v, specific))
    assert relative_error(slopes, slopes[:1]).max() < 1e-4


@slow_on_jax
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_hundreds_of_soft_rows_without_risk(options, dtype):
    rng, n, p = np.random.default_rng(0), 200, 20
    rows = rng.normal(0.01, 0.045, (n, 1)) * rng.normal(1, 0.25, p)[None]
    rows += rng.normal(0, 0.045, (n, p))
    limits = fq.Constraints(rows=rows.astype(dtype), row_lower=-0.03, row_penalty=0.1)
    model = as_model(market(0, (), p, 2), dtype)
    found = fq.mean_variance(model, np.zeros(p, dtype), 0.0, constraints=limits, options=options)
    costs, budget = np.r_[np.zeros(p), np.full(n, 0.1)], [np.r_[np.ones(p), np.zeros(n)]]
    best = linprog(costs, np.c_[-rows, -np.eye(n)], np.full(n, 0.03), budget, [1]).fun
    assert found.check().objective == pytest.approx(best, rel=ACCURACY[dtype])
    assert found.iterations < 120
