import io

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import factorqp_jax as fq
from benchmarks.families import as_model, market
from factorqp_jax.cli import main

NAMES = ["=1+1", "NA", "a,b", "@x", "e", "f"]
RETURNS = pd.DataFrame(
    np.asarray(
        fq.scenarios.simulate_returns(jax.random.key(0), as_model(market(0, (), 6, 2)), 40), float
    )
    / 15
    + 0.002,
    pd.date_range("2024-01-01", periods=40),
    NAMES,
)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    RETURNS.to_csv("returns.csv")
    (1 + RETURNS).cumprod().to_csv("prices.csv")
    return lambda line: (main(line.split()), *capsys.readouterr())


def weights(output):
    return pd.read_csv(io.StringIO(output), index_col="asset", keep_default_na=False).weight


def test_solve(run):
    code, output, summary = run("solve prices.csv --prices --factors 2 --max-weight 0.3")
    assert code == 0
    assert "SOLVED" in summary
    assert list(weights(output).index) == ["'=1+1", "NA", "a,b", "'@x", "e", "f"]
    wanted = fq.min_variance(fq.estimate_pca(RETURNS[1:], 2), constraints=fq.Constraints(upper=0.3))
    assert_allclose(weights(output), wanted.weights, atol=1e-11)

    output = run(
        "solve returns.csv --returns --factors 1 --objective max-sharpe --periods-per-year 252 "
        "--risk-free-rate 0.02"
    )[1]
    wanted = fq.max_sharpe(fq.estimate_pca(RETURNS, 1), RETURNS.mean(), 0.02 / 252)
    assert_allclose(weights(output), wanted.weights, atol=1e-10)


def test_solve_a_risk_model(run, data, tmp_path):
    (tmp_path / "model").symlink_to(data / "riskprism")
    found = weights(run("solve model --max-weight 0.01")[1])
    assert (np.count_nonzero(found), found.max()) == (346, 0.01)


def test_sweep(run):
    code, output, _ = run("sweep --scenarios 300 --out results")
    assert code == 0
    assert "300 of 300 scenarios" in output
    assert f"median {fq.load_sweep('results').quantiles()[1]:.4g}" in output
    assert (
        "10 of 10"
        in run("sweep returns.csv --returns --factors 1 --generator rolling --window 30")[1]
    )


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("solve", 2, "needs a FILE"),
        ("solve nowhere.csv --prices --factors 1", 2, "nowhere.csv: No such file"),
        ("solve prices.csv --factors 1", 2, "either --prices or --returns"),
        ("solve prices.csv --returns --factors 1", 2, "look like prices"),
        ("solve prices.csv --prices --factors 7", 2, "allow at most 6 factors"),
        ("solve prices.csv --prices --factors 1 --target 1", 2, "--target has no meaning"),
        (
            "solve prices.csv --prices --factors 1 --max-weight 0.1",
            1,
            "upper bounds add up to less",
        ),
        ("solve prices.csv --prices --factors 1000000000", 2, "from 0 to 1,000"),
        ("sweep --scenarios 1000000000000", 2, "from 1 to 100,000,000"),
        ("sweep --assets 10000000 --factors 1000", 2, "too many"),
        (
            "sweep --assets 5 --scenarios 3 --max-weight 0.1",
            1,
            "3 scenarios were not solved. Scenario 0",
        ),
    ],
)
def test_errors_are_one_line(run, line, code, message):
    found, _, errors = run(line)
    assert found == code
    assert message in errors
    assert errors.count("\n") == 1
