"""Wrong values give a status with a cause, and leave the other scenarios alone."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import factorqp_jax as fq
from benchmarks.families import as_model, market

NAN, INF = np.nan, np.inf
FAULTS = [
    ("loadings", (-1, 0), NAN, "INVALID_INPUT: loadings"),
    ("loadings", (0, 1), INF, "INVALID_INPUT: loadings"),
    ("cov", (0, 0), -1, "INVALID_INPUT: factor_var or factor_cov"),
    ("cov", ([0, 1], [1, 0]), 1, "indefinite"),
    ("cov", (0, 1), 1e-3, "asymmetric"),
    ("cov", (1, 0), NAN, "factor_cov is NaN"),
    ("d", 3, -1e-9, "INVALID_INPUT: specific_var"),
    ("d", 3, INF, "INVALID_INPUT: specific_var"),
    ("mu", 2, NAN, "INVALID_INPUT: mu, expected_returns"),
    ("gamma", (), -1, "INVALID_INPUT: risk_aversion"),
    ("gamma", (), NAN, "INVALID_INPUT: risk_aversion"),
    ("lower", 1, NAN, "INVALID_INPUT: a bound"),
    ("budget", (), INF, "INVALID_INPUT: a bound"),
    ("rows", (1, 1), INF, "INVALID_INPUT: a bound"),
    ("row_upper", 0, NAN, "INVALID_INPUT: a bound"),
    ("previous", 0, NAN, "INVALID_INPUT: previous"),
    ("cost", 0, -0.1, "INVALID_INPUT: previous or a trading cost"),
    ("benchmark", 0, NAN, "INVALID_INPUT: benchmark"),
    ("lower", 4, 2, "INFEASIBLE: no weight .* position 4"),
    ("lower", 4, INF, "INFEASIBLE: no weight .* position 4"),
    ("row_upper", 1, -1, "INFEASIBLE: no value .* position 1"),
    ("lower", slice(None), 0.15, "lower bounds add up to more than the budget"),
    ("upper", slice(None), 1e-3, "upper bounds add up to less than the budget"),
    ("row_upper", slice(None), 0.4, "INFEASIBLE: no portfolio meets"),
]


@pytest.mark.parametrize("p", [10, 200])
def test_each_fault_is_named(options, p):
    loadings, v, d = market(0, (), p, 2)
    half = np.arange(p) < p / 2
    good = dict(
        loadings=loadings,
        cov=np.diag(v),
        d=d,
        mu=np.linspace(0, 0.1, p),
        gamma=2.0,
        lower=np.zeros(p),
        upper=np.ones(p),
        budget=1.0,
        rows=np.array([half, ~half], float),
        row_upper=np.ones(2),
        previous=np.ones(p) / p,
        cost=np.full(p, 0.001),
        benchmark=np.ones(p) / p,
    )
    a = {name: np.array([value] * (len(FAULTS) + 1)) for name, value in good.items()}

    def solve():
        limits = {name: a[name] for name in ("lower", "upper", "budget", "rows", "row_upper")}
        return fq.mean_variance(
            as_model((a["loadings"], a["cov"], a["d"])),
            a["mu"],
            a["gamma"],
            constraints=fq.Constraints(row_lower=0, **limits),
            trading=fq.Trading(a["previous"], a["cost"]),
            benchmark=a["benchmark"],
            options=options,
        )

    clean = solve().check()
    for i, (name, where, value, _) in enumerate(FAULTS):
        a[name][i, ...][where] = value
    solution = solve()
    for i, (*_, message) in enumerate(FAULTS):
        with pytest.raises(fq.SolveError, match=message):
            solution[i].check()
    assert np.isnan(solution.weights[:-1]).all()
    assert np.isnan(solution.variance[:-1]).all()
    assert solution.iterations[:-1].max() < 20
    assert_array_equal(solution.weights[-1], clean.weights[-1])
    assert repr(solution) == "Solution(batch (25,): 1 SOLVED, 6 INFEASIBLE, 18 INVALID_INPUT)"
    with pytest.raises(fq.SolveError, match=r"24 of 25 scenarios failed. Scenario 0 is"):
        solution.check()


def test_an_unreachable_tolerance_is_not_certified(backend):
    model = as_model(market(0, (), 300, 3))
    options = fq.Options(tol=np.array([1e-30, 1e-10]), max_iter=np.array([500, 2]), backend=backend)
    solution = fq.min_variance(model, options=options)
    assert solution.status.tolist() == [fq.Status.INACCURATE, fq.Status.MAX_ITER]
    assert solution.residual[0] < 1e-14 < 1e-3 < solution.residual[1]
    assert solution.iterations[1] == 2
    assert np.isfinite(solution.weights).all()
    with pytest.raises(fq.SolveError, match="Raise Options\\(max_iter"):
        solution[1].check()


def test_zero_specific_variance(options):
    # Two stocks, cash, and a future on their factor.
    model = fq.FactorModel(
        [[1.0], [1.2], [0.0], [1.0]], factor_var=[0.04], specific_var=[0.1, 0.1, 0, 0]
    )
    mu, free = np.array([0.08, 0.09, 0.02, 0.06]), -INF
    limits = fq.Constraints(
        lower=np.array([[0.0], [free], [free]]),
        budget_weights=np.array([[1, 1, 1, 1]] * 2 + [[1, 1, 0, 1.0]]),
    )
    solution = fq.mean_variance(model, mu, 5.0, constraints=limits, options=options)
    assert solution.status.tolist() == [0, 0, fq.Status.UNBOUNDED]  # cash that costs no budget
    # The future prices the factor at 0.04, which leaves each stock an alpha.
    stocks = np.array([0.02, 0.022]) / (5 * 0.1)
    future = 0.04 / (5 * 0.04) - stocks @ [1, 1.2]
    np.testing.assert_allclose(
        solution.weights[1], [*stocks, 1 - stocks.sum() - future, future], rtol=1e-10
    )
    assert fq.min_variance(model).check().weights.tolist() == pytest.approx([0, 0, 1, 0], abs=1e-12)
