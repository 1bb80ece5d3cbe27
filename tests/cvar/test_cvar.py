"""CVaR against the closed form, Clarabel and finite differences."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

import factorqp_jax as fq
from benchmarks import cvar_crosscheck
from benchmarks.families import as_model, expected_returns, market

B, V, D = market(0, (), 8, 2)
MODEL, MU = as_model((B, V, D)), expected_returns(1, (8,))
F = cvar_crosscheck.fat_tails(np.random.default_rng(0), V, 400) + np.array([0.02, -0.01])


def test_normal_factors_give_the_closed_form():
    # Quantiles stand for the first factor's normal law, and the second has no risk.
    draws = stats.norm.ppf((np.arange(400) + 0.5) / 400)
    model = as_model((B, V * [1, 0], D))
    found = fq.mean_cvar(model, MU, np.outer(draws / draws.std(), [V[0] ** 0.5, 0]), 0.5).check()
    z = stats.norm.ppf(0.95)
    assert_allclose(found.cvar, stats.norm.pdf(z) / 0.05 * found.volatility, rtol=1e-3)
    assert_allclose(found.value_at_risk, z * found.volatility, rtol=1e-3)
    same = fq.mean_variance(model, MU, 0.5 * stats.norm.pdf(z) / 0.05 / float(found.volatility))
    assert_allclose(found.weights, same.weights, atol=1e-3)


def test_clarabel_agrees_given_the_specific_return_as_conditional_means():
    import clarabel

    scenarios, edges = F[:40], np.r_[-np.inf, np.linspace(-4, 4, 99), np.inf]
    chances = np.diff(stats.norm.cdf(edges))
    means, n = -np.diff(stats.norm.pdf(edges)) / chances, 4000
    # The variables are x, σ, the value at risk, and each pair's loss beyond it.
    losses = np.c_[np.repeat(-scenarios @ B.T, 100, axis=0), np.tile(means, 40), -np.ones(n)]
    own = np.r_[[np.r_[np.ones(8), 0, 0]], -np.eye(8, 10)]
    cone = -np.r_[np.eye(1, 10, 8), np.eye(8, 10) * D[:, None] ** 0.5]
    less = -sparse.eye(n)
    matrix = sparse.bmat([[own, None], [losses, less], [None, less], [cone, None]], format="csc")
    cones = (
        clarabel.ZeroConeT(1),
        clarabel.NonnegativeConeT(8 + 2 * n),
        clarabel.SecondOrderConeT(9),
    )
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    cost, none = (
        np.r_[-MU, 0, 1, np.tile(chances / 40 / 0.05, 40)],
        sparse.csc_matrix((n + 10, n + 10)),
    )
    right = np.eye(1, matrix.shape[0])[0]
    best = clarabel.DefaultSolver(none, cost, matrix, right, list(cones), settings).solve()
    found = fq.mean_cvar(MODEL, MU, np.tile(scenarios, (10, 1))).check()
    assert_allclose(found.weights, best.x[:8], atol=2e-3)
    assert_allclose(found.objective, best.obj_val, rtol=2e-3)


def test_the_crosscheck_finds_none_wrong():
    batch, scenarios = next(
        found
        for seed in range(200)
        if (case := (found := cvar_crosscheck.problems(seed, 12))[0][0]).tracked is not None
        and case.benchmark is not None
        and case.previous is not None
    )
    found = cvar_crosscheck.solve(batch, scenarios, np.float64)
    answers = np.asarray(found.status), np.asarray(found.weights)
    verdicts = list(map(cvar_crosscheck.judge, batch, scenarios, *answers))
    assert not {"WRONG", "unsolved"} & set(verdicts)
    assert verdicts.count("solved") >= 6


def test_cash_is_held_exactly_where_no_risk_pays():
    model = as_model((B * (np.arange(8) > 0)[:, None], V, D * (np.arange(8) > 0)))
    found = fq.mean_cvar(model, MU, F, 1.0).check()
    assert_allclose(found.weights, np.eye(8)[0], atol=1e-12)
    assert abs(found.cvar) < 1e-12


def test_derivatives_match_finite_differences():
    def figures(scale):
        model = MODEL.replace(specific_var=D * scale[0], loadings=B + (scale[1] - 1))
        found = fq.mean_cvar(model, MU * scale[2], F * scale[3], 0.3, level=0.95 * scale[4])
        return jax.numpy.append(found.weights @ np.arange(8.0), found.value_at_risk)

    steps, figures = 1e-5 * np.eye(5), jax.jit(figures)
    wanted = [(figures(1 + step) - figures(1 - step)) / 2e-5 for step in steps]
    assert_allclose(jax.jit(jax.jacrev(figures))(np.ones(5)).T, wanted, rtol=1e-3, atol=1e-5)


def test_bad_input_is_named():
    with pytest.raises(fq.SolveError, match="factor_returns has a NaN"):
        fq.mean_cvar(MODEL, MU, np.where(F[3, 1] == F, np.nan, F)).check()
    with pytest.raises(ValueError, match="level is 95"):
        fq.mean_cvar(MODEL, MU, F, level=95)
    with pytest.warns(UserWarning, match="only 4 of the 400"):
        fq.mean_cvar(MODEL, MU, F, level=0.99)
    with pytest.raises(ValueError, match="takes no max_holdings"):
        fq.mean_cvar(MODEL, MU, F, constraints=fq.Constraints(max_holdings=3))
    with pytest.raises(ValueError, match="no solution of mean_cvar"):
        fq.explain(MODEL, fq.mean_cvar(MODEL, MU, F), MU)


def test_factors_are_matched_by_label():
    model = fq.FactorModel(pd.DataFrame(B, columns=["a", "b"]), factor_var=V, specific_var=D)
    swapped = pd.DataFrame(F, np.zeros(400), ["a", "b"])[["b", "a"]]
    assert_allclose(fq.mean_cvar(model, MU, swapped).weights, fq.mean_cvar(MODEL, MU, F).weights)


def test_a_date_without_factor_returns_is_no_scenario():
    def solve(scenarios, aversion=0.5):
        return fq.mean_cvar(MODEL, MU, scenarios, aversion)

    gaps = np.insert(F, np.arange(0, 400, 4), np.nan, axis=0)
    found, wanted = jax.jit(solve)(gaps).check(), solve(F)
    assert_allclose(found.weights, wanted.weights, atol=1e-8)
    assert_allclose([found.cvar, found.value_at_risk], [wanted.cvar, wanted.value_at_risk])
    slope = jax.jit(jax.grad(lambda scenarios: solve(scenarios).cvar))(gaps)
    assert_allclose(np.nansum(slope * gaps), (solve(F * 1.00001).cvar - wanted.cvar) / 1e-5, 1e-3)
    with pytest.warns(UserWarning, match="only 4 of the 400"):
        fq.mean_cvar(MODEL, MU, gaps, level=0.99)
    with pytest.raises(fq.SolveError, match="factor_returns has a NaN"):
        jax.jit(solve)(gaps * np.nan).check()


def test_the_benchmark_is_certified_where_skewed_factors_make_it_the_optimum():
    batch, scenarios = cvar_crosscheck.problems(12, 20)
    found = cvar_crosscheck.solve(batch, scenarios, np.float64)
    for i in (7, 18):
        assert found.solved[i]
        assert_allclose(found.weights[i], batch[i].benchmark, atol=1e-12)
        assert (
            cvar_crosscheck.judge(batch[i], scenarios[i], 0, np.asarray(found.weights[i]))
            == "solved"
        )
