"""General mandates against Clarabel, published frontiers and closed forms."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import factorqp_jax as fq
from benchmarks import crosscheck
from benchmarks.families import as_model, expected_returns, market, real_limits
from benchmarks.reference import Case, clarabel, mandate_error
from tests.helpers import dense, slow_on_jax

ARRAYS, MU = market(0, (), 20, 3), expected_returns(0, (20,))
MODEL, BASE = (
    as_model(ARRAYS),
    Case("mean_variance", *ARRAYS, MU, 2.0, np.zeros(20), np.full(20, np.inf)),
)


@pytest.mark.parametrize(
    ("engine", "seed"), [*(("auto", s) for s in range(7)), *(("jax", s) for s in (16, 19))]
)
def test_random_problems_against_clarabel(engine, seed):
    batch = crosscheck.cases(seed, 50)
    references = [clarabel(case) for case in batch]
    verdicts = crosscheck.verdicts(batch, references, np.float64, engine)
    for case, verdict in zip(batch, verdicts, strict=True):
        if verdict not in ("solved", "rejected"):
            # Where the limits allow the budget, nothing can prove that no risk parity meets it.
            assert (case.objective, verdict) == ("risk_parity", "undecided")
            assert clarabel(dataclasses.replace(case, objective="min_variance"))[0] == "solved"
    single = crosscheck.verdicts(batch, references, np.float32, engine)
    assert "WRONG" not in single
    assert single.count("unsolved") <= 2


@pytest.mark.kernel
@pytest.mark.parametrize("objective", ["min_variance", "mean_variance", "target_return"])
def test_random_problems_large_enough_for_a_working_set(objective):
    has = dict.fromkeys(
        ["dense", "weighted", "leverage", "trading", "turnover", "benchmark"],
        objective != "target_return",
    )
    rng = np.random.default_rng(1)
    batch = [
        crosscheck.random_case(rng, objective, 150, 2, 3, has | {"unbudgeted": False})
        for _ in range(20)
    ]
    for case in batch:
        crosscheck.hold_few(rng, case)
    references = [clarabel(case) for case in batch]
    assert set(crosscheck.verdicts(batch, references, np.float64, "auto")) <= {"solved", "rejected"}


@pytest.mark.parametrize(("number", "engine"), [(1, "jax"), (1, "auto"), (2, "auto"), (5, "auto")])
def test_published_frontiers(data, number, engine):
    words = (data / "orlib" / f"port{number}.txt").read_text().split()
    p = int(words[0])
    mean, vol = np.array(words[1 : 2 * p + 1], float).reshape(p, 2).T
    i, j, rho = np.array(words[2 * p + 1 :], float).reshape(-1, 3).T
    cov = np.zeros((p, p))
    cov[i.astype(int) - 1, j.astype(int) - 1] = cov[j.astype(int) - 1, i.astype(int) - 1] = rho
    model = fq.FactorModel.from_covariance(cov * np.outer(vol, vol))
    targets, variances = np.loadtxt(data / "orlib" / f"portef{number}.txt").T
    solution = fq.target_return(model, mean, targets, options=fq.Options(backend=engine)).check()
    # Both columns are printed to ten decimals, and an error in the mean moves the variance.
    printed = 0.5e-10 * (1 + np.abs(np.gradient(variances, targets)))
    assert np.all(solution.variance - variances <= printed)
    # Some published variances are high by up to 4 in the last digit: these weights attain less.
    assert np.all(variances - solution.variance <= 4e-10)
    assert np.mean(variances - solution.variance <= printed) > 0.9
    x = np.asarray(solution.weights)
    assert x.min() == 0
    assert np.all(x @ mean >= targets - 1e-15)
    assert_allclose(x.sum(axis=1), 1, rtol=1e-13)
    assert_allclose(np.sum((x * vol) @ cov * (x * vol), axis=1), solution.variance, rtol=1e-11)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@slow_on_jax
def test_real_model_with_39_rows(options, real, dtype):
    limits, mu = real_limits(real[0]), expected_returns(0, (6307,))
    aversion, mu = (
        np.array([2, 0.1, 1, 10, 100]),
        np.array([0 * mu, mu, mu, mu, mu]),
    )  # the first is minimum variance
    constraints = fq.Constraints(
        **{name: np.asarray(value, dtype) for name, value in limits.items()}
    )
    solution = fq.mean_variance(
        as_model(real, dtype),
        mu.astype(dtype),
        aversion.astype(dtype),
        constraints=constraints,
        options=options,
    ).check()

    limits["upper"], prices = dtype(0.01), solution.multipliers
    error = mandate_error(real, aversion, mu, limits, solution.weights, prices.budget, prices.rows)
    assert error.max() < {np.float64: 1e-11, np.float32: 2e-5}[dtype]


@slow_on_jax
def test_cases_that_broke_other_tools(backend):
    half, zero = (np.arange(20) < 10) * 1.0, np.zeros(20)
    loose = dict(
        rows=np.zeros((3, 20)),
        row_lower=np.full(3, -np.inf),
        row_upper=np.full(3, np.inf),
        previous=np.random.default_rng(0).dirichlet(np.ones(20)),
        linear_cost=zero,
        quadratic_cost=zero,
        max_turnover=np.inf,
    )
    changes = {
        "infinite bounds": dict(lower=zero - np.inf),
        "rows of zeros": dict(row_lower=-np.ones(3), row_upper=np.zeros(3)),
        "dependent rows": dict(
            rows=np.array([half, half, 1 - half]),
            row_lower=np.array([0.3, 0.3, 0.7]),
            row_upper=np.array([0.3, 0.3, 0.7]),
        ),
        "one point": dict(upper=zero + 1 / 20),
        "ties": dict(returns=zero + 0.05),
        "ties at a vertex": dict(returns=np.minimum(MU, np.sort(MU)[-3]), number=1e-7),
        "outlier": dict(returns=np.r_[216, MU[1:]], upper=zero + 0.1),
        "vertex": dict(number=1e-12),
        "linear program": dict(number=0.0, upper=zero + 0.25),
        "no turnover": dict(max_turnover=0.0),
        "daily": dict(cov=ARRAYS[1] / 252, specific=ARRAYS[2] / 252, returns=MU / 252),
        "annual": {},
        "infeasible": dict(rows=np.array([half, 1 - half, zero]), row_upper=np.full(3, 0.499)),
    }
    batch = [dataclasses.replace(BASE, **loose | change) for change in changes.values()]
    references = [clarabel(case) for case in batch]
    for dtype in (np.float32, np.float64):
        assert crosscheck.verdicts(batch, references, dtype, backend) == ["solved"] * 12 + [
            "rejected"
        ]
    solution = crosscheck.solve(batch, backend=backend)
    x = dict(zip(changes, np.asarray(solution.weights), strict=True))
    assert_array_equal(x["one point"], 1 / 20)
    assert_allclose(x["ties"], fq.min_variance(MODEL).weights, atol=1e-12)
    best = fq.min_variance(MODEL, constraints=fq.Constraints(upper=1.0 * (np.sort(MU)[-3] <= MU)))
    assert_allclose(x["ties at a vertex"], best.weights, atol=1e-5)
    assert_allclose(x["outlier"], references[6][1], atol=1e-6)
    assert_allclose(x["vertex"], MU.max() == MU, rtol=1e-13)
    assert_array_equal(x["no turnover"], loose["previous"])
    assert_allclose(x["daily"], x["annual"], atol=1e-13)
    assert solution.iterations[-1] < 20


def test_no_rows_at_all():
    solution = fq.mean_variance(
        MODEL, MU, constraints=fq.Constraints(rows=np.zeros((0, 20)), lower=-np.inf, budget=None)
    )
    assert_allclose(solution.check().weights, np.linalg.solve(dense(*ARRAYS), MU), rtol=1e-11)
    assert solution.multipliers.rows.shape == (0,)
    assert solution.multipliers.budget is None


def test_lower_bounds_above_the_budget():
    solution = fq.min_variance(
        as_model(market(0, (), 73, 2)), constraints=fq.Constraints(lower=0.15)
    )
    assert solution.iterations == 0
    with pytest.raises(
        fq.SolveError, match=r"lower bounds add up to more than the budget, by 9\.95"
    ):
        solution.check()


def test_sharpe_ratio():
    free = fq.Constraints(lower=np.array([[-np.inf], [-np.inf], [0]]))
    solution = fq.max_sharpe(MODEL, MU, np.array([0.01, 0.08, 1.0]), constraints=free)
    tangent = np.linalg.solve(dense(*ARRAYS), MU - 0.01)
    assert_allclose(solution.weights[0], tangent / tangent.sum(), rtol=1e-10)
    with pytest.raises(fq.SolveError, match="UNBOUNDED: the Sharpe ratio has no maximum"):
        solution[1].check()
    with pytest.raises(
        fq.SolveError, match="INFEASIBLE: no allowed portfolio has an expected return above"
    ):
        solution[2].check()


def test_sharpe_ratio_refuses_what_has_no_meaning():
    with pytest.raises(ValueError, match="trading costs have no agreed place"):
        fq.max_sharpe(MODEL, MU, trading=fq.Trading(MU, linear_cost=0.01))
    with pytest.raises(ValueError, match="takes no benchmark"):
        fq.max_sharpe(MODEL, MU, benchmark=MU)


def test_volatility_targets():
    least = fq.min_variance(MODEL)
    solution = fq.target_volatility(MODEL, MU, np.array([0.01, least.volatility, 0.2, 10, np.inf]))
    with pytest.raises(fq.SolveError, match=f"below the least attainable, {least.volatility:.6g}"):
        solution[0].check()
    assert_allclose(solution[1:].check().volatility[:2], [least.volatility, 0.2], rtol=1e-10)
    assert_allclose(solution.expected_return[3:], MU.max(), rtol=1e-12)
    assert solution.multipliers.target[3] == pytest.approx(0, abs=1e-10)


def test_frontier():
    limits = fq.Constraints(
        lower=np.array([[0], [-np.inf], [0.1]]), upper=np.array([[0.25], [np.inf], [1]])
    )
    frontier = fq.efficient_frontier(MODEL, MU, 7, constraints=limits)
    assert frontier.weights.shape == (3, 7, 20)
    low = fq.min_variance(MODEL, constraints=limits).weights @ MU
    assert_allclose(
        frontier[0].check().expected_return,
        np.linspace(low[0], np.sort(MU)[-4:].mean(), 7),
        rtol=1e-11,
    )
    assert_allclose(
        frontier[1].check().expected_return, low[1] + np.linspace(0, np.ptp(MU), 7), rtol=1e-11
    )
    middle = dataclasses.replace(
        BASE,
        objective="target_return",
        number=float(frontier.expected_return[0, 3]),
        upper=np.full(20, 0.25),
    )
    assert_allclose(frontier.weights[0, 3], clarabel(middle)[1], atol=1e-7)
    with pytest.raises(fq.SolveError, match="lower bounds add up"):
        frontier[2].check()


def test_a_search_that_runs_out_of_numbers_does_not_blame_the_input():
    """The least variance is over the target, but no solve can certify that so finely."""
    model, options = as_model(ARRAYS, np.float32), fq.Options(tol=1e-30)
    found = fq.target_volatility(model, MU.astype(np.float32), 0.01, options=options)
    assert found.status == fq.Status.INACCURATE
    assert_allclose(found.weights, fq.min_variance(MODEL).weights, atol=1e-4)


def test_a_volatility_target_holds_where_float32_blurs_a_hedge():
    rng, direction = np.random.default_rng(0), np.array([1, -0.51, 0.13])
    loadings = rng.normal(size=(64, 12, 3))
    mu = loadings @ [0.0051, 0.01, 0]  # a return for exposures whose risks cancel
    arrays = loadings, 2e-4 * np.outer(direction, direction), np.full(12, 1e-7)
    model = fq.FactorModel(
        loadings.astype(np.float32),
        factor_cov=arrays[1].astype(np.float32),
        specific_var=arrays[2].astype(np.float32),
    )
    free = fq.Constraints(-np.inf, np.inf)
    found = fq.target_volatility(model, mu.astype(np.float32), 2.0**-9, constraints=free)
    x = np.asarray(found.weights, float)
    y = np.einsum("si,sij->sj", x, loadings)
    excess = np.sqrt(2e-4 * (y @ direction) ** 2 + x**2 @ arrays[2]) * 2**9 - 1
    # Rounding may keep a scenario from its certificate, but not from nearly the right answer.
    assert set(found.status.tolist()) <= {fq.Status.SOLVED, fq.Status.INACCURATE}
    exact = fq.target_volatility(
        fq.FactorModel(loadings, factor_cov=arrays[1], specific_var=arrays[2]),
        mu,
        2.0**-9,
        constraints=free,
    )
    assert_allclose(np.sum(mu * x, axis=1), exact.check().expected_return, rtol=2e-3)
    assert np.abs(excess).max() < 2e-3
    assert found.solved.any()
    assert np.all((excess[found.solved] < 3e-5) & (excess[found.solved] > -1e-3))
