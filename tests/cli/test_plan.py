"""The command ``plan``."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import factorqp_jax as fq
from factorqp_jax.cli.output import as_text
from factorqp_jax.files.forecasts import read_forecasts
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
    tables = (
        MU.rename_axis("period"),
        MU.T.rename_axis("asset"),
        MU[::-1].stack().rename("mu").rename_axis(["period", "asset"]),
    )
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


def _read(text, dayfirst=None):
    Path("mu.csv").write_text(text)
    return read_forecasts("mu.csv", ["A", "B"], None, None, dayfirst)


@pytest.mark.filterwarnings("ignore::factorqp_jax.FileWarning")
@pytest.mark.parametrize(
    "text",
    [
        "period,A,B\nDay 10,0.003,0.004\nDay 9,0.001,0.002\n",
        "asset,t+2,t+1\nA,0.003,0.001\nB,0.004,0.002\n",
        "Return (%),A,B\n1,0.1,0.2\n2,0.3,0.4\n",
        "period,asset,forecast (%)\n1,A,0.1\n1,B,0.2\n2,A,0.3\n2,B,0.4\n",
        "asset,period,forecast\nA,1,0.001\nA,2,0.003\nB,1,0.002\nB,2,0.004\n",
        "date,A,B\n01/02/2026,0.003,0.004\n02/01/2026,0.001,0.002\n",
    ],
)
def test_forecasts_as_people_save_them(run, text):
    assert_allclose(_read(text, dayfirst=True), [[0.001, 0.002], [0.003, 0.004]])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("asset,1,2,Total\nA,0.01,0.02,0.03\nB,0.01,0.02,0.03\n", "'Total' is not a period"),
        ("period,A,B\n1,0.1%,0.2\n2,0.3%,0.4%\n", "no percent sign"),
        ("A,B\n0.01,0.02\n0.03,0.04\n", "first column must name the periods"),
        ("asset,1,2\nA,0.01,\nB,0.01,0.02\n", "no forecast for 'A' in the period '2'"),
        ("date,A,B\n01/02/2026,0.03,0.04\n02/01/2026,0.01,0.02\n", "YYYY-MM-DD"),
    ],
)
def test_doubtful_forecasts_are_refused(run, text, words):
    with pytest.raises(ValueError, match=words):
        _read(text)


def test_notes_on_skipped_periods_and_on_forecasts_in_another_unit(schedule, run):
    MU.rename_axis("period").to_csv("mu.csv")  # annual, beside daily returns
    err = run(f"{START} --forecasts mu.csv")[2]
    assert "not evenly spaced" in err
    assert "times a typical volatility" in err
    assert "typical volatility" not in run(f"{START} --forecasts mu.csv --periods-per-year 252")[2]
