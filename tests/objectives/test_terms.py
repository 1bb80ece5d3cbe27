"""Impact, shorting and selling costs, tracking caps and risk parity, checked independently."""

import dataclasses
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import factorqp_jax as fq
from benchmarks import crosscheck
from benchmarks.families import as_model, expected_returns, market, real_limits
from benchmarks.reference import Case, clarabel, fund_error
from tests.helpers import dense, slow_on_jax

P = 20
ARRAYS, MU, ZERO = market(0, (), P, 3), expected_returns(0, (P,)), np.zeros(P)
MODEL, HELD = as_model(ARRAYS), np.random.default_rng(0).dirichlet(np.ones(P))
FUND = Case(
    "mean_variance", *ARRAYS, MU, 0.5, ZERO - 0.1, ZERO + 0.3, max_leverage=1.4, previous=HELD,
    linear_cost=ZERO + 0.002, quadratic_cost=ZERO, max_turnover=1.5, sell_cost=ZERO + 0.004,
    impact=ZERO + 0.01, short_cost=ZERO + 0.003,
)  # fmt: skip


def stored_case(name):
    with np.load(Path(__file__).with_name("cases") / f"{name}.npz") as saved:
        return Case(**{key: a if a.ndim else a.item() for key, a in saved.items()})


@slow_on_jax
def test_corner_cases_against_clarabel(backend):
    changes = {
        "plain": {},
        "outside the bounds": dict(previous=np.r_[0.6, -0.3, HELD[2:]]),
        "kinks at one point": dict(previous=np.where(np.arange(P) % 2, 0, HELD)),
        "no specific risk": dict(specific=ZERO),
        "tiny impact": dict(impact=ZERO + 1e-12),
        "no impact": dict(impact=ZERO),
        "no turnover": dict(max_turnover=0.0),
        "huge impact": dict(impact=ZERO + 1e6),
    }
    batch = [dataclasses.replace(FUND, **change) for change in changes.values()]
    references = [clarabel(case) for case in batch[:-1]] + [("solved", HELD)]
    for dtype in (np.float32, np.float64):
        assert set(crosscheck.verdicts(batch, references, dtype, backend)) == {"solved"}
    x = dict(
        zip(changes, np.asarray(crosscheck.solve(batch, backend=backend).weights), strict=True)
    )
    assert_allclose(x["plain"], references[0][1], atol=1e-6)
    assert x["plain"].min() < 0
    assert_allclose(x["tiny impact"], x["no impact"], atol=1e-10)
    assert_array_equal(x["no turnover"], HELD)
    assert_allclose(x["huge impact"], HELD, atol=1e-13)


@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-10), (np.float32, 1e-4)])
def test_the_real_model_as_a_130_30_fund(real, dtype, tol):
    rng, p = np.random.default_rng(0), len(real[2])
    limits = real_limits(real[0]) | {"lower": -0.005, "max_leverage": 1.6}
    costs = dict(
        previous=rng.dirichlet(np.ones(p)),
        linear_cost=0.001,
        max_turnover=1.5,
        impact=0.01,
        short_cost=0.004,
    )
    limits, costs, mu = jax.tree.map(
        lambda a: np.asarray(a, dtype), (limits, costs, expected_returns(0, (p,)))
    )
    given = {"constraints": fq.Constraints(**limits), "trading": fq.Trading(**costs)}
    solution = fq.mean_variance(as_model(real, dtype), mu, 5.0, **given).check()
    assert solution.weights.min() < 0 < solution.multipliers.turnover
    assert fund_error(real, 5.0, mu, limits | costs, solution).max() < tol


def test_a_search_for_a_proof_leaves_the_weights_alone():
    """In float32, its last step is tried as a proof of infeasibility before it is certified."""
    case = stored_case("last_step_tried_as_proof")
    assert crosscheck.verdicts([case], [clarabel(case)], np.float32, "auto") == ["solved"]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_parity_is_not_certified_where_rounding_hides_the_risk(dtype):
    """The limits allow the budget, so nothing proves that no λ meets it."""
    found = crosscheck.solve([stored_case("parity_out_of_reach")], dtype)
    assert found.status == fq.Status.INACCURATE


def test_parity_is_infeasible_only_with_a_proof():
    half = np.r_[np.ones(P - 1), 0]  # the last asset has no risk budget, and hedges nothing
    limits = fq.Constraints(
        lower=np.array([[0.06], [0], [0], [0]]),
        upper=np.array([[1], [0.04], [1], [1]]) - np.outer([0, 0, 0, 0.99], half),
        budget=np.array([1, 1, 0, 1.0]),
    )
    found = fq.risk_parity(MODEL, half, constraints=limits)
    assert found.status.tolist() == [fq.Status.INFEASIBLE] * 3 + [fq.Status.INACCURATE]
    with pytest.raises(fq.SolveError, match="lower bounds add up to more than the budget"):
        found[0].check()
    with pytest.raises(fq.SolveError, match=r"no risk-parity portfolio was found.*has 0\.19\."):
        found[3].check()


def test_bad_costs_and_budgets_are_invalid():
    bad = np.array([[0.01], [-0.01], [np.nan]])
    for name in ("sell_cost", "impact", "short_cost"):
        costs = dict.fromkeys(
            ("sell_cost", "impact", "short_cost"), 0 * bad[:1] + np.zeros((3, 1))
        ) | {name: bad}
        assert fq.min_variance(MODEL, trading=fq.Trading(HELD, **costs)).status.tolist() == [
            0,
            4,
            4,
        ]
    budgets = np.c_[np.r_[bad[:, 0], 0], np.outer([1, 1, 1, 0], ZERO[1:] + 1)]
    assert fq.risk_parity(MODEL, budgets).status.tolist() == [0, 4, 4, 4]


def test_combinations_without_meaning():
    with pytest.raises(ValueError, match="no agreed place"):
        fq.max_sharpe(MODEL, MU, trading=fq.Trading(HELD, impact=0.1))
    with pytest.raises(ValueError, match="needs a budget"):
        fq.risk_parity(MODEL, constraints=fq.Constraints(budget=None))
    with pytest.raises(ValueError, match="go together"):
        fq.Constraints(max_tracking_error=0.1)


def test_a_tiny_tracking_cap_has_its_derivative_in_float32():
    centre, inverse = ZERO + 1 / P, np.linalg.inv(dense(*ARRAYS))
    free = inverse - np.outer(inverse.sum(0), inverse.sum(0)) / inverse.sum()
    push = MU - dense(*ARRAYS) @ centre
    wanted = MU @ free @ push / np.sqrt(push @ free @ push)  # while no bound is met
    model, mu = as_model(ARRAYS, np.float32), MU.astype(np.float32)

    def reward(cap):
        limits = fq.Constraints(tracked=centre.astype(np.float32), max_tracking_error=cap)
        return fq.mean_variance(model, mu, constraints=limits).weights @ mu

    caps = np.geomspace(3e-6, 1e-4, 40, dtype=np.float32)
    assert_allclose(jax.vmap(jax.grad(reward))(caps), wanted, rtol=5e-3)


def test_a_tracking_cap_and_its_price():
    def solve(cap):
        limits = fq.Constraints(
            upper=0.3, tracked=ZERO + 1 / P + 0.4 * np.eye(P)[0] - 0.02, max_tracking_error=cap
        )
        return fq.mean_variance(MODEL, MU, 2.0, constraints=limits), limits

    found, limits = solve(np.array([0.12, 0.12 + 1e-6, np.inf, 1e-4]))
    case = Case(
        "mean_variance",
        *ARRAYS,
        MU,
        2.0,
        ZERO,
        ZERO + 0.3,
        tracked=np.asarray(limits.tracked),
        max_tracking_error=0.12,
    )
    assert_allclose(found.weights[0], clarabel(case)[1], atol=1e-6)
    value = found.variance - found.expected_return
    assert found.multipliers.tracking[0] == pytest.approx(
        float(value[0] - value[1]) / 1e-6, rel=1e-4
    )
    assert found.multipliers.tracking[2] == 0
    with pytest.raises(fq.SolveError, match="max_tracking_error is below the least"):
        found[3].check()


def test_published_risk_parity(options):
    vol, correlation = np.array([15, 20, 25, 30, 10]) / 100, np.eye(5)
    correlation[np.tril_indices(5, -1)] = 0.1, 0.4, 0.7, 0.5, 0.4, 0.8, 0.5, 0.4, 0.05, 0.1
    model = fq.FactorModel.from_covariance(
        np.maximum(correlation, correlation.T) * np.outer(vol, vol)
    )
    centre, band = np.array([25, 25, 10, 10, 30]) / 100, np.array([[np.inf], [0.05]])
    limits = fq.Constraints(centre - band, centre + band)
    x = fq.risk_parity(model, constraints=limits, options=options).check().weights
    wanted = [[22.40, 16.51, 12.03, 10.51, 38.54], [22.89, 20.00, 11.69, 10.42, 35.00]]
    assert_allclose(100 * x, wanted, atol=0.005)


def test_risk_parity_on_the_real_model(real):
    assert fq.risk_parity(as_model(real)).check().volatility == pytest.approx(
        0.14831914764, abs=1e-11
    )
    assert fq.risk_parity(as_model(real, np.float32)).check().volatility == pytest.approx(
        0.148319, abs=1e-6
    )


def test_risk_budgets():
    budgets = np.r_[0, 0, np.arange(1.0, P - 1)]
    solution = fq.risk_parity(MODEL, budgets).check()
    x = np.asarray(solution.weights)
    shares = x * (dense(*ARRAYS) @ x)
    assert_allclose(shares / shares.sum(), budgets / budgets.sum(), atol=1e-12)
    assert_allclose(fq.explain(MODEL, solution).asset_risk, shares, atol=1e-14)
    cash = MODEL.replace(
        loadings=ARRAYS[0] * (budgets != 1)[:, None], specific_var=ARRAYS[2] * (budgets != 1)
    )
    with pytest.raises(fq.SolveError, match="UNBOUNDED: a riskless asset"):
        fq.risk_parity(cash, budgets).check()


def test_explanations_balance_with_every_term():
    given = {
        "constraints": fq.Constraints(
            -0.1, 0.3, max_leverage=1.1, tracked=HELD, max_tracking_error=0.1
        ),
        "trading": fq.Trading(
            HELD, 0.002, 0.01, 1.5, sell_cost=0.004, impact=0.01, short_cost=0.003
        ),
    }
    solution = fq.mean_variance(MODEL, MU, 0.2, **given).check()
    found = fq.explain(MODEL, solution, MU, **given)
    assert "tracking" in found.limits.index
    assert_allclose(
        solution.variance * (found.threshold - found.score) / ARRAYS[2], solution.weights, atol=1e-9
    )
    with pytest.raises(ValueError, match="not optimal"):
        fq.explain(
            MODEL,
            solution,
            MU,
            constraints=given["constraints"],
            trading=fq.Trading(HELD, impact=1.0),
        )


@pytest.mark.slow
def test_both_engines_smooth_alike():
    given = {
        "constraints": fq.Constraints(-0.1, 0.3, max_leverage=1.2),
        "trading": fq.Trading(HELD, 0.002, impact=0.01),
    }
    x, y = (
        fq.mean_variance(
            MODEL,
            MU,
            options=fq.Options(smoothing=np.array([1e-4, 1e-8, 0]), backend=engine),
            **given,
        )
        .check()
        .weights
        for engine in ("auto", "jax")
    )
    assert_allclose(x, y, atol=1e-10)
    assert 0 < np.abs(x[1] - x[2]).max() < 1e-3 < np.abs(x[0] - x[2]).max()
