"""The command `estimate`, and the objective `mean-cvar`."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import factorqp_jax as fq
from tests.cli.conftest import NAMES, RETURNS

LINE = "estimate returns.csv --returns --exposures x.csv --out model"


def test_estimate_uses_only_exposures_from_before_each_return(run):
    index = pd.MultiIndex.from_product([RETURNS.index[::10], NAMES], names=["date", "ticker"])
    table = pd.DataFrame({"value": np.random.default_rng(0).normal(size=24)}, index)
    table.assign(sector=["Oil", "Tech", "oil", "Tech", "Oil", "Tech"] * 4)[::-1].to_csv("x.csv")
    code, _, errors = run(f"{LINE} --industry sector")
    assert code == 0 and "1 dates of returns come before any exposures" in errors
    exposures = np.ones((4, 6, 4))
    exposures[..., 1], exposures[..., 2:] = (
        table.value.to_numpy().reshape(4, 6),
        [[1, 0], [0, 1]] * 3,
    )
    wanted = fq.estimate_fundamental(RETURNS[1:], np.repeat(exposures, 10, axis=0)[:-1])
    found = fq.read_risk_model("model")
    assert found.factors == ("market", "value", "Oil", "Tech") and found.assets == tuple(NAMES)
    assert_allclose(found.factor_cov, wanted.factor_cov, rtol=1e-6)
    assert_allclose(found.specific_var, wanted.specific_var, rtol=1e-6)
    assert "Name the column of industries" in run(LINE)[2]


def test_mean_cvar_takes_its_scenarios_from_the_history(run):
    line = "solve returns.csv --returns --factors 2 --objective mean-cvar --level 0.7"
    code, output, errors = run(line)
    model = fq.estimate_pca(RETURNS, 2)
    wanted = fq.mean_cvar(model, RETURNS.mean(), fq.factor_returns(model, RETURNS), level=0.7)
    assert code == 0 and f"{wanted.cvar:.6g}" in errors
    assert_allclose(pd.read_csv(io.StringIO(output)).weight, wanted.weights, atol=1e-8)
    assert "no meaning for mean-cvar" in run(f"{line} --periods-per-year 252")[2]


def styles(dates):
    index = pd.MultiIndex.from_product([dates, NAMES], names=["date", "ticker"])
    return pd.DataFrame({"value": np.random.default_rng(0).normal(size=len(index))}, index)


@pytest.mark.parametrize(
    ("dates", "hour"),
    [
        (["2023-12", "2024-01"], 0),
        (["202312", "202401"], 0),
        (["Dec 2023", "Jan 2024"], 0),
        (["2023-12-31", "2024-01-31"], 16),
    ],
)
def test_exposures_never_explain_their_own_month_or_day(run, dates, hour):
    RETURNS.shift(hour, freq="h").to_csv("returns.csv")
    (table := styles(dates)).to_csv("x.csv")
    assert run(LINE)[0] == 0
    exposures = table.assign(market=1.0).to_numpy().reshape(2, 6, 2)[..., ::-1]
    wanted = fq.estimate_fundamental(RETURNS, np.repeat(exposures, [31, 9], axis=0))
    assert_allclose(fq.read_risk_model("model").factor_cov, wanted.factor_cov, rtol=1e-6)


def test_estimate_finds_its_columns_in_any_case_and_names_the_factors(run):
    styles(["2023-12-29"]).assign(CAP=np.arange(1.0, 7), sector=np.nan).to_csv("x.csv")
    assert "'sector' names no industry" in run(f"{LINE} --industry sector")[2]
    styles(["2023-12-29"]).assign(CAP=np.arange(1.0, 7)).to_csv("x.csv")
    code, _, errors = run(f"{LINE} --weight cap")
    assert code == 0 and fq.read_risk_model("model").factors == ("market", "value")
    assert "'market', 'value'" in errors
