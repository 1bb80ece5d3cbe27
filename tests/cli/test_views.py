"""A mandate's equilibrium and views, against dense formulas."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import factorqp_jax as fq
from tests.cli.conftest import NAMES, RETURNS
from tests.helpers import dense

INDEX = np.array([0.1, 0.15, 0.2, 0.25, 0.2, 0.1])
VIEW = "[[views]]\nweights = {{ {} }}\nreturn = {}\nvariance = {}\n"


@pytest.fixture
def solve(run):
    def solve(mandate, table=None, command="solve"):
        table = pd.DataFrame(table or {"weight": INDEX}, pd.Index(NAMES, name="Ticker"))
        table.to_csv("index.csv")
        Path("m.toml").write_text(f'equilibrium = "index.csv"\nrisk_aversion = 3\n{mandate}')
        code, output, messages = run(
            f"{command} returns.csv --returns --factors 1 --mandate m.toml"
        )
        return (code or pd.read_csv(io.StringIO(output))), messages

    return solve


def test_the_risk_free_rate_is_taken_from_the_equilibrium_only_once(solve):
    sharpe = 'objective = "max-sharpe"\nrisk_free_rate = 0.001\nlower = -inf\n'
    assert_allclose(solve(sharpe)[0].weight, INDEX, atol=1e-8)

    model = fq.estimate_pca(RETURNS.to_numpy(), 1, periods_per_year=1)
    q = dense(*map(np.asarray, (model.loadings, model.factor_var, model.specific_var)))
    excess = 3 * q @ INDEX
    excess += q[4] / (2 * q[4, 4]) * (0.002 - 0.001 - excess[4])  # A view is of the whole return.
    wanted = np.linalg.solve(q, excess)
    views = VIEW.format("e = 1", 0.002, "nan") + VIEW.format("f = 1", 0.5, "inf")
    assert_allclose(solve(sharpe + views)[0].weight, wanted / wanted.sum(), atol=1e-8)


@pytest.mark.parametrize(
    "table",
    [
        {"Market Cap": 3 * INDEX},
        {"size": 0.6 * INDEX},
        {"Market Cap": 4.2e12 * INDEX},
        {"Price": 50 + INDEX, "Mkt Cap ($m)": 9e4 * INDEX},
    ],
)
def test_market_caps_in_any_unit(solve, table):
    found, messages = solve('objective = "mean-variance"', table)
    assert_allclose(found.weight, INDEX, atol=1e-8)
    assert "each weight is its share of that total" in messages


def test_an_equilibrium_that_meets_a_levered_budget_is_not_scaled(solve):
    found, _ = solve('objective = "mean-variance"\nbudget = 1.5', {"weight": 1.5 * INDEX})
    assert_allclose(found.weight, 1.5 * INDEX, atol=1e-8)


@pytest.mark.parametrize("command", ["solve", "sweep"])
def test_certain_views_that_conflict_are_named(solve, command):
    views = [("e = 1", 0.04, 0), ("NA = 1", 0.3, 0), ("f = 1", 0.01, 0), ("e = 1, f = -1", 0.02, 0)]
    mandate = 'objective = "mean-variance"\n' + "".join(VIEW.format(*view) for view in views)
    code, messages = solve(mandate, command=command)
    assert code == 2
    assert "The views number 1, 3, 4 are certain" in messages
