import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import factorqp_jax as fq
from benchmarks.families import as_model, expected_returns, index_weights, market
from benchmarks.reference import gradient

ARRAYS, MU, INDEX = market(0, (), 40, 3), expected_returns(1, (40,)), index_weights(2, (40,))
MODEL = as_model(ARRAYS)


def tracker(model=MODEL, names=8.0, least=0.0, upper=np.inf, **options):
    limits = fq.Constraints(upper=upper, max_holdings=names, min_holding=least)
    return fq.min_variance(
        model, constraints=limits, benchmark=INDEX, options=fq.Options(**options)
    )


def test_new_values_do_not_compile_and_faults_are_named(compilations):
    first = tracker().check()
    assert np.count_nonzero(first.weights) == 8
    assert_array_equal(tracker().weights, first.weights)
    compilations.clear()
    few, *bad = (
        tracker(names=5, upper=0.1),
        tracker(names=2.5),
        tracker(names=-1),
        tracker(least=-1),
    )
    sizes = tracker(least=0.4, upper=0.45)
    assert not compilations
    with pytest.raises(fq.SolveError, match=r"INFEASIBLE: max_holdings is too few.* at least 10"):
        few.check()
    with pytest.raises(fq.SolveError, match=r"INFEASIBLE: .*max_holdings and min_holding"):
        sizes.check()
    for solution in bad:
        with pytest.raises(fq.SolveError, match=r"INVALID_INPUT: .* not a whole number"):
            solution.check()
    assert np.isnan(few.weights).all()
    with pytest.raises(ValueError, match="risk_parity takes no max_holdings"):
        fq.risk_parity(MODEL, constraints=fq.Constraints(max_holdings=3))


def test_a_convex_problem_has_no_gap():
    solution = fq.mean_variance(MODEL, MU, 3.0)
    assert_allclose(solution.objective, 1.5 * solution.variance - solution.expected_return)
    assert (solution.bound, solution.gap) == (solution.objective, 0)


def test_feasible_keeps_its_weights_and_derivatives():
    def figure(specific):
        solution = tracker(MODEL.replace(specific_var=specific), gap=0, max_nodes=1)
        return solution.objective, solution

    slopes, solution = jax.jit(jax.grad(figure, has_aux=True))(ARRAYS[2])
    assert (solution.status, solution.solved) == (fq.Status.FEASIBLE, False)
    with pytest.warns(UserWarning, match=f"a gap of {solution.gap:.3g}"):
        solution.check()
    x = np.asarray(solution.weights)
    assert np.ptp(gradient(*ARRAYS, x - INDEX)[x > 0]) < 1e-12
    assert_allclose(slopes, (x - INDEX) ** 2, atol=1e-12)
    assert solution.bound <= tracker(gap=0).objective < solution.objective + 1e-12
    limits = fq.Constraints(max_holdings=8)
    table = fq.explain(MODEL, solution, constraints=limits, benchmark=INDEX).assets
    assert_array_equal(table.held_by == "max_holdings", (table.weight == 0) & (table.gap < 0))
    assert (table.held_by != "").any()


@pytest.mark.slow
def test_derivatives_in_the_least_sizes_under_vmap():
    def figure(least):
        return jnp.sum(tracker(names=40, least=least).weights * MU)

    at = np.array([0.05, 0.08])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(figure)))(at)
    assert_allclose(values, [figure(a) for a in at.tolist()])
    wanted = [(figure(a + 1e-8) - figure(a - 1e-8)) / 2e-8 for a in at.tolist()]
    assert np.all(np.abs(slopes) > 1e-3)
    assert_allclose(slopes, wanted, rtol=1e-5)


def test_trades_have_exact_zeros_in_float32():
    with jax.enable_x64(False):
        trading = fq.Trading(INDEX, 0.001, max_trades=4, min_trade=0.02, fixed_cost=1e-4)
        solution = fq.mean_variance(as_model(ARRAYS), MU, 3.0, trading=trading).check()
    trades = np.asarray(solution.trades)
    assert trades.dtype == np.float32
    assert np.count_nonzero(trades) == 4
    assert np.abs(trades[trades != 0]).min() >= np.float32(0.02)
    assert_allclose(trades, np.asarray(solution.weights) - INDEX, atol=1e-7)


@pytest.mark.slow
def test_a_sweep_uses_feasible_portfolios():
    found = fq.sweep(
        fq.scenarios.shocks(MODEL),
        lambda m: tracker(m, gap=0, max_nodes=1),
        count=6,
        progress=False,
    )
    assert np.sum(found.status == fq.Status.FEASIBLE) > 3
    assert not found.failures
    assert_allclose(found.held_frequency.sum(), 8)
    assert found.quantiles("gap")[1] > 0


@pytest.mark.slow
def test_a_backtest_uses_them_and_charges_fixed_costs():
    returns = np.random.default_rng(0).normal(0, 0.1, (5, 40))

    def policy(now):
        trading = fq.Trading(now.weights, max_trades=6, fixed_cost=1e-5)
        return fq.min_variance(MODEL, trading=trading, options=fq.Options(gap=0, max_nodes=1))

    found = fq.backtest(policy, returns, window=1, fixed_cost=1e-4)
    assert fq.Status.FEASIBLE in found.status
    assert found.summary(12)["failed_solves"] == 0
    assert_allclose(found.costs, 6e-4)
