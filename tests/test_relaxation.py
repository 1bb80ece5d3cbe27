import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import factorqp_jax as fq
from benchmarks.families import as_model, market, real_limits
from factorqp_jax.objectives import arguments
from tests.helpers import slow_on_jax

NAMES = list("ABCDEF")
MODEL = fq.FactorModel(
    pd.DataFrame(np.ones((6, 1)), NAMES), factor_var=[0.04], specific_var=[0.1] * 6
)
ROWS = fq.group_rows(pd.Series(["Banks", "Energy", "Tech", "Other", "Other", "Other"], NAMES))
FLOORS = fq.Constraints(rows=ROWS, row_lower={"Banks": 0.1, "Energy": 0.1, "Tech": 0.1})
TRADING = fq.Trading({"D": 0.5, "E": 0.5}, 0.01, max_turnover=0.1)


def least_change(rows, low, high, leverage, turnover, previous, soft):
    """By HiGHS, over x, |x|, |x - previous| and the change in each limit."""
    (m, p), eye = rows.shape, np.eye(rows.shape[1])
    o, ones, slack = np.zeros((p, p)), np.ones((1, p)), -np.eye(m + 2)
    blocks = [
        *(([s * eye, -eye, o, np.zeros((p, m + 2))], np.zeros(p)) for s in (1, -1)),
        *(([s * eye, o, -eye, np.zeros((p, m + 2))], s * previous) for s in (1, -1)),
        ([0 * ones, ones, 0 * ones, slack[:1]], [leverage]),
        ([0 * ones, 0 * ones, ones, slack[1:2]], [turnover]),
        *(([s * rows, 0 * rows, 0 * rows, slack[2:]], s * b) for s, b in ((1, high), (-1, low))),
    ]
    found = linprog(
        np.r_[np.zeros(3 * p), np.ones(m + 2)],
        np.block([block for block, _ in blocks]),
        np.concatenate([bound for _, bound in blocks]),
        np.r_[ones[0], np.zeros(2 * p + m + 2)][None],
        [1],
        [(-0.05, 0.3)] * p + [(0, None)] * (2 * p) + [(0, None if s else 0) for s in soft],
    )
    return found.fun if found.success else np.nan


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-8), (np.float32, 2e-4)])
def test_against_a_linear_programme(dtype, error):
    names, conflicts = ["max_leverage", "max_turnover", *(f"row {j}" for j in range(4))], 0
    for seed in range(25):
        rng, model = np.random.default_rng(seed), as_model(market(seed, (), 12, 2), dtype)
        rows = np.where(
            rng.random((4, 1)) < 0.5, rng.normal(size=(4, 12)), rng.random((4, 12)) < 0.4
        )
        previous = rng.dirichlet(np.ones(12))
        low = rows @ previous + rng.normal(0, 0.5, 4)
        given = (
            rows,
            low,
            low + rng.choice([0, 0.3], 4),
            rng.uniform(0.95, 1.4),
            rng.uniform(0, 1.5),
            previous,
        )
        rows, low, high, leverage, turnover, previous = (np.asarray(a, dtype) for a in given)
        limits = fq.Constraints(-0.05, 0.3, 1, None, rows, low, high, leverage)
        found = fq.relax(model, constraints=limits, trading=fq.Trading(previous, 0.1, 0, turnover))
        table = found.limits
        conflicts += len(table) > 0
        assert_allclose(
            (table.together - table.given).abs().sum(), least_change(*given, [1] * 6), atol=error
        )
        alone = (table.alone - table.given).abs().reindex(names)
        wanted = [least_change(*given, soft) or np.nan for soft in np.eye(6)]
        assert_allclose(alone, wanted, atol=error, rtol=error)
        mended = {"constraints": found.constraints, "trading": found.trading}
        fq.mean_variance(model, previous, 2.0, **mended).check()
        single = jax.tree.map(np.float32, (model, mended))
        fq.min_variance(single[0], **single[1]).check()
    assert conflicts > 15


@slow_on_jax
@pytest.mark.filterwarnings("error")
def test_the_real_model(real, backend, monkeypatch):
    monkeypatch.setattr(arguments, "_DEFAULTS", fq.Options(backend=backend))
    model, limits = as_model(real), real_limits(real[0])
    held, rows = np.asarray(fq.min_variance(model).weights), limits["rows"]
    trading = fq.Trading(held, max_turnover=0.05)
    found = fq.relax(model, constraints=fq.Constraints(**limits), trading=trading).limits
    # The variables are the purchases and the sales.
    moves, now = np.hstack([rows, -rows]), rows @ held
    least = linprog(
        np.ones(2 * len(held)),
        np.vstack([moves, -moves]),
        np.r_[limits["row_upper"] - now, now - limits["row_lower"]],
        np.repeat([[1, -1]], len(held), axis=1),
        [0],
        np.c_[np.r_[0 * held, held - 0.01].clip(0), np.r_[(0.01 - held).clip(0), held]],
    )
    assert_allclose(found.alone["max_turnover"], least.fun, rtol=1e-7)


def test_three_floors_behind_one_cap():
    found = fq.relax(MODEL, constraints=FLOORS, trading=TRADING)
    assert list(found.limits.index) == ["max_turnover", "Banks", "Energy", "Tech"]
    assert_allclose(found.limits.alone, [0.6, np.nan, np.nan, np.nan])
    assert_allclose(found.limits.together.sum(), 0.1 + 0.05)
    solution = fq.min_variance(MODEL, constraints=found.constraints, trading=found.trading).check()
    assert list(solution.multipliers.rows.index) == list(ROWS.index)
    assert found.trading.linear_cost == 0.01


def test_a_limit_behind_a_tighter_one_is_listed():
    rows = np.tile(np.eye(6)[0], (4, 1))
    limits = fq.Constraints(rows=rows, row_lower=[0.5, 0, 0, 0], row_upper=[1, 0.1, 0.3, 0.9])
    table = fq.relax(MODEL, constraints=limits).limits
    assert list(table.index) == ["row 0", "row 1", "row 2"]
    assert_allclose(table.alone, [0.1, np.nan, np.nan])


def test_a_tracking_cap():
    limits = fq.Constraints(upper=0.5, tracked={"A": 1.0}, max_tracking_error=0.01)
    least = fq.min_variance(MODEL, constraints=fq.Constraints(upper=0.5), benchmark={"A": 1.0})
    found = fq.relax(MODEL, constraints=limits)
    assert_allclose(found.limits.loc["max_tracking_error"], [0.01, *[least.volatility] * 2], 1e-6)
    fq.mean_variance(MODEL, np.arange(6) / 100, constraints=found.constraints).check()


@pytest.mark.slow
def test_discrete_limits_stay():
    limits = fq.Constraints(rows=ROWS, row_lower={"Banks": 0.1}, min_holding=0.25)
    with pytest.raises(fq.SolveError, match=r"raise max_turnover from 0\.1 to 0\.5"):
        fq.min_variance(MODEL, constraints=limits, trading=TRADING).check()


def test_what_needs_no_change_and_what_none_would_mend():
    soft = fq.Trading({"D": 0.5, "E": 0.5}, max_turnover=0.1, turnover_penalty=1)
    found = fq.relax(MODEL, constraints=FLOORS, trading=soft)
    assert found.limits.empty
    assert found.trading is soft
    for trading in (None, TRADING):
        with pytest.raises(fq.SolveError, match="upper bounds add up to less than the budget"):
            fq.relax(MODEL, constraints=fq.Constraints(upper=0.1), trading=trading)
    with pytest.raises(ValueError, match=r"one scenario, but max_leverage has the batch shape"):
        fq.relax(MODEL, constraints=fq.Constraints(max_leverage=[1, 2]))


def test_check_gives_advice_for_the_scenario():
    trading = fq.Trading({"D": 0.5, "E": 0.5}, max_turnover=np.array([0.7, 0.1, 0.5]))
    batch = fq.min_variance(MODEL, constraints=FLOORS, trading=trading)
    with pytest.raises(fq.SolveError, match=r"raise max_turnover from 0\.1 to 0\.6\.$"):
        batch.check()
    with pytest.raises(fq.SolveError, match=r"limit of the row 'Banks' from 0\.1 to 0\.05"):
        batch[::-1][0].check()
    with pytest.raises(fq.SolveError, match=r"fq\.relax finds"):
        pickle.loads(pickle.dumps(batch)).check()
    two = fq.Constraints(rows=ROWS, row_lower={"Banks": 0.6, "Tech": 0.6}, upper=0.4)
    with pytest.raises(fq.SolveError, match=r"No one change mends it, so lower .*, and lower"):
        fq.min_variance(MODEL, constraints=two).check()
