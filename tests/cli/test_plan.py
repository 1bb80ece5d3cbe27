"""The command ``plan``."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import factorqp_jax as fq
from factorqp_jax.cli.output import as_text
from tests.cli.conftest import NAMES, RETURNS

START = "plan returns.csv --returns --factors 2 --mandate m.toml"
MU = pd.DataFrame(np.random.default_rng(0).normal(0.1, 0.2, (3, 6)), [1, 2, 10], NAMES)


@pytest.fixture
def schedule(run):
    Path("m.toml").write_text("holdings = { e = 0.5, f = 0.5 }\nquadratic_cost = 0.01\n")

    def schedule(flags):
        code, out, err = run(f"{START} {flags}")
        assert code == 0, err
        table = pd.read_csv(io.StringIO(out), index_col=[0, 1], keep_default_na=False)
        return table.weight.unstack().reindex(columns=list(map(as_text, NAMES))).fillna(0)

    return schedule


def test_forecasts_in_any_layout_and_in_the_units_of_the_model(schedule):
    trading = fq.Trading({"e": 0.5, "f": 0.5}, quadratic_cost=0.01)
    wanted = fq.plan(fq.estimate_pca(RETURNS, 2), MU * 5 / 252, 3 * 5, trading=trading).check()
    tables = MU.rename_axis("period"), MU.T.rename_axis("asset"), MU[::-1].stack().rename("mu")
    for table in tables:
        table.to_csv("mu.csv")
        flags = "--forecasts mu.csv --periods-per-year 252 --period-length 5 --risk-aversion 3"
        assert_allclose(schedule(flags), wanted.weights, atol=1e-9)


def test_a_liquidation_and_a_transition(schedule):
    left = schedule("--liquidate --periods 4 --risk-aversion 1e-9 --plot plan.png")
    assert_allclose(left.e, [0.375, 0.25, 0.125, 0], atol=1e-8)
    assert Path("plan.png").stat().st_size
    Path("target.csv").write_text("asset,weight\nNA,100%\n")
    moved = schedule("--final target.csv --periods 4 --risk-aversion 1e-9")
    assert_allclose(moved["NA"], [0.25, 0.5, 0.75, 1], atol=1e-8)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("", "either --forecasts or --periods"),
        ("--periods 3", "needs --final"),
        ("--forecasts mu.csv", "no forecast for 'f'"),
    ],
)
def test_what_it_refuses(schedule, run, flags, words):
    MU.drop(columns="f").rename_axis("period").to_csv("mu.csv")
    code, out, err = run(f"{START} {flags}")
    assert (code, out) == (2, "")
    assert words in err
