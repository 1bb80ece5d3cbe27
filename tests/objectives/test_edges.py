"""Inputs at the edges, in JAX's default float32 where that is where they bite."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import factorqp_jax as fq
from benchmarks.families import as_model, market
from factorqp_jax.support.precision import float64

NAMES = list("abcdef")
B, V, D = market(0, (), 6, 2)
MODEL = fq.FactorModel(pd.DataFrame(B, NAMES), factor_var=V, specific_var=D)


@pytest.fixture
def single():
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


def test_whole_numbers_do_not_wrap(single):
    model, big = as_model((B, V, D)), 5_000_000_000
    for budget in (
        np.int64(big),
        np.uint64(big),
        np.array([big]),
        [big],
        pd.Series([big]),
        [2**45],
    ):
        total = np.sum(
            fq.min_variance(model, constraints=fq.Constraints(budget=budget))
            .check()
            .unlabelled()
            .weights
        )
        assert total == pytest.approx(float(np.max(budget)), rel=1e-5)
    with pytest.warns(UserWarning, match="too small for float32"):
        model.replace(specific_var=D * 1e-50)
    with pytest.raises(TypeError, match="real numbers"):
        fq.mean_variance(model, pd.Series(pd.date_range("2024", periods=6)))


def test_dicts_and_partial_labels():
    partial = {
        "constraints": fq.Constraints(
            lower={"c": 0.2},
            upper={"a": 0.05},
            rows=fq.group_rows(dict(zip(NAMES, "xxyyzz", strict=True))),
            row_upper={"z": 0.2},
        ),
        "trading": fq.Trading(pd.Series({"f": 0.5, "b": 0.5}), 0.002),
        "benchmark": {"e": 1},
    }
    whole = {
        "constraints": fq.Constraints(
            [0, 0, 0.2, 0, 0, 0],
            [0.05] + [np.inf] * 5,
            rows=fq.group_rows(list("xxyyzz")),
            row_upper=[np.inf, np.inf, 0.2],
        ),
        "trading": fq.Trading([0, 0.5, 0, 0, 0, 0.5], 0.002),
        "benchmark": np.eye(6)[4],
    }
    mu = dict(zip(NAMES[::-1], D[::-1], strict=True))
    assert_allclose(
        fq.mean_variance(MODEL, mu, **partial).weights,
        fq.mean_variance(MODEL, D, **whole).weights,
        atol=1e-14,
    )
    with pytest.raises(ValueError, match=r"unknown asset labels 'gone'.*add them to the model"):
        fq.min_variance(MODEL, benchmark={"a": 0.5, "gone": 0.5})
    with pytest.raises(ValueError, match="missing the asset labels"):
        fq.mean_variance(MODEL, {"a": 0.1})


def test_a_column_of_bounds_warns():
    limits = fq.Constraints(upper=np.full((6, 1), 0.5))
    with pytest.warns(UserWarning, match="makes 6 scenarios") as caught:
        fq.min_variance(MODEL, constraints=limits)
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        fq.min_variance(MODEL.replace(factor_var=np.tile(V, (6, 1))), constraints=limits)


def test_investable_is_respected_everywhere():
    mask, mu = np.array([0, 1, 1, 1, 1, 0]), np.array([0.9, 0.05, 0.06, 0.07, 0.08, 0.9])
    model, rest = as_model((B, V, D)).replace(investable=mask), as_model((B[1:5], V, D[1:5]))
    for function in (
        lambda m, mu: fq.max_sharpe(m, mu).weights,
        lambda m, mu: (
            fq.efficient_frontier(m, mu, 3, constraints=fq.Constraints(lower=-np.inf)).weights
        ),
        lambda m, mu: fq.risk_parity(m).weights,
        lambda m, mu: fq.sensitivities(m).weights_by_specific_var,
    ):
        found = np.asarray(function(model, mu))
        assert not found[..., [0, 5]].any()
        assert_allclose(found[..., 1:5], function(rest, mu[1:5]), atol=1e-10)
    assert_allclose(fq.psi(model, np.zeros(2)), fq.psi(rest, np.zeros(2)))
    floor = fq.Constraints(lower=np.array([0.1, 0, 0, 0, 0, -1]))
    forced = fq.min_variance(model, constraints=floor).check()
    assert forced.weights[np.array([0, 5])].tolist() == [0.1, 0]
    assert forced.variance == pytest.approx(
        fq.explain(model, forced, constraints=floor).asset_risk.sum()
    )
    assert fq.min_variance(model.replace(investable=mask / 2)).status == fq.Status.INVALID_INPUT


def test_conflicting_rows_are_named(options):
    rows = pd.DataFrame(
        [[1, 1, 1, 0, 0, 0], [1, 0, 0, 0, 0, 1], [1, 1, 1, 1, 0, 0]],
        ["tech", "idle", "growth"],
        NAMES,
    )
    limits = fq.Constraints(
        rows=rows, row_lower={"tech": 0.6}, row_upper={"growth": 0.5, "idle": 0.9}
    )
    with pytest.raises(fq.SolveError, match="meets the row 'tech' and the row 'growth' within"):
        fq.min_variance(MODEL, constraints=limits, options=options).check()


def test_a_rounded_singular_covariance():
    rng = np.random.default_rng(0)
    exact = np.cov((rng.normal(0, 0.02, (20, 1)) + rng.normal(0, 0.02, (20, 30))).T)
    saved = [np.vectorize(lambda x, n=n: float(f"{x:.{n}g}"))(exact) for n in (17, 10, 8, 6)]
    matrices = np.array([*saved, exact - 1e-6 * np.eye(30)])
    as_factors = fq.FactorModel(np.eye(30), factor_cov=matrices, specific_var=np.zeros(30))
    for model in (fq.FactorModel.from_covariance(matrices), as_factors):
        solution = fq.min_variance(model)
        assert_allclose(solution[:4].check().variance, solution.variance[0], rtol=1e-4)
        with pytest.raises(fq.SolveError, match=r"least eigenvalue is -1e-06.*set its negative"):
            solution[4].check()


def test_good_float32_weights_are_certified(single, options):
    rng = np.random.default_rng(0)
    returns = rng.normal(0, 0.009, (200, 8, 1)) * rng.normal(1, 0.3, 30) + rng.normal(
        0, 0.015, (200, 8, 30)
    )
    returns[100:, :-2, :3] = np.nan
    with pytest.warns(UserWarning, match="set aside"):
        fq.min_variance(fq.estimate_pca(returns, 2), options=options).check()
    rng = np.random.default_rng(1)
    beta = np.sort(rng.normal(1, rng.uniform(0.1, 1, (300, 1)), (300, 1000)), 1)
    model = fq.FactorModel(
        beta[..., None], factor_var=[0.04], specific_var=rng.uniform(0.01, 0.5, (300, 1000))
    )
    fq.min_variance(model, options=options).check()


def test_a_deposit_whose_variance_is_dust(single):
    dust = np.array([0, 1e-36, 1e-24, 1e-16, 1e-12])[:, None]
    model = fq.FactorModel(
        [[1.0], [0.8], [0.0]], factor_var=[0.02], specific_var=[0.03, 0.04, 0] + dust * [0, 0, 1]
    )
    mu = np.array([0.2, 0.3, 0.1])
    for found in (fq.target_volatility(model, mu, 0.05), fq.max_sharpe(model, mu, 0.12)):
        assert_allclose(found.check().weights, np.tile(found.weights[0], (5, 1)), atol=1e-5)
    assert_allclose(
        fq.target_volatility(model, mu, 0.0)[:3].check().weights, [[0, 0, 1]] * 3, atol=1e-5
    )


@pytest.mark.parametrize("wide", [False, True])
def test_degenerate_sharpe_ratios_in_both_precisions(single, wide):
    rng = np.random.default_rng(0)
    values, vectors = np.linalg.eigh(
        np.corrcoef((rng.normal(size=(300, 1)) + rng.normal(size=(300, 20))).T)
    )
    with float64(wide):
        detoned = fq.FactorModel.from_covariance(
            0.04 * (vectors[:, :-1] * values[:-1]) @ vectors[:, :-1].T
        )
        assert fq.max_sharpe(detoned, np.linspace(0.01, 0.1, 20)).status == fq.Status.UNBOUNDED
        many = as_model(market(0, (20,), 30, 3))
        neutral = fq.max_sharpe(
            many, rng.normal(0.07, 0.04, 30), 0.02, constraints=fq.Constraints(budget=0)
        )
        assert set(neutral.status.tolist()) == {fq.Status.INFEASIBLE}


def test_a_number_that_asks_for_too_much_memory_is_refused():
    key, huge = jax.random.key(0), 10**13
    for name, call in {
        "num_points": lambda: fq.efficient_frontier(MODEL, D, huge),
        "num_dates": lambda: fq.scenarios.simulate_returns(key, MODEL, huge),
        "num_assets": lambda: fq.scenarios.simulated_market(key, huge),
    }.items():
        with pytest.raises(ValueError, match=f"{name} is {huge}.*Lower {name}"):
            call()


def test_no_float64_lu_is_asked_of_a_tpu():
    model = MODEL.unlabelled()
    for call in (lambda m: fq.psi(m, np.zeros(2)), fq.sensitivities):
        text = jax.jit(call).trace(model).lower(lowering_platforms=("tpu",)).as_text()
        assert "LuDecomposition" not in text
