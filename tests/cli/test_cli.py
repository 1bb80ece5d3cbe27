import io
import os
import re
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import factorqp_jax as fq
from tests.cli.conftest import NAMES, RETURNS
from tests.helpers import ROOT, python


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


MANDATE = """
objective = "mean-variance"
risk_aversion = 50
holdings = "held.csv"
lower = -0.1
upper = { default = 0.5, e = 0.1 }
max_leverage = 1.2
linear_cost = 1e-4
impact = 1e-3
max_turnover = 0.6
[groups]
file = "sectors.csv"
upper = { x = 0.55 }
[factors]
lower = { PC1 = 0.5 }
"""


def test_rebalancing_a_fund(run, tmp_path):
    held, sectors = pd.Series({"NA": 0.5, "=1+1": 0.3, "f": 0.2}), pd.Series(list("xxyyzz"), NAMES)
    held.to_csv("held.csv", header=["weight"], index_label="asset")
    sectors.to_csv("sectors.csv", header=["sector"], index_label="asset")
    (tmp_path / "fund.toml").write_text(MANDATE)
    line = "returns.csv --returns --factors 1 --mandate fund.toml --plot out.png"
    code, output, summary = run(f"solve {line} --trades trades.csv")
    assert code == 0, summary
    model = fq.estimate_pca(RETURNS, 1)
    rows = pd.concat([fq.group_rows(sectors), fq.factor_rows(model)])
    limits = fq.Constraints(
        -0.1,
        [0.5] * 4 + [0.1, 0.5],
        rows=rows,
        row_lower={"PC1": 0.5},
        row_upper={"x": 0.55},
        max_leverage=1.2,
    )
    trading = fq.Trading(held, 1e-4, max_turnover=0.6, impact=1e-3)
    wanted = fq.mean_variance(model, RETURNS.mean(), 50, constraints=limits, trading=trading)
    assert_allclose(weights(output), wanted.check().weights, atol=1e-10)
    trades = pd.read_csv("trades.csv", index_col="asset", keep_default_na=False).trade
    assert trades.abs().sum() == pytest.approx(0.6)
    assert "'=1+1" in trades
    assert (tmp_path / "out.png").stat().st_size > 1000
    assert "reason" in run(f"explain {line}")[1]

    (tmp_path / "fund.toml").write_text("max_turnovr = 1")
    assert "Is it max_turnover?" in run(f"solve {line}")[2]


def test_the_other_commands(run):
    def table(line):
        code, output, summary = run(line)
        assert code == 0, summary
        return pd.read_csv(io.StringIO(output), index_col=0)

    RETURNS.cov().to_csv("cov.csv")
    x = table("solve cov.csv --covariance --objective risk-parity").weight.to_numpy()
    assert_allclose(x * (RETURNS.cov().to_numpy() @ x), x @ RETURNS.cov() @ x / 6, rtol=1e-8)
    frontier = table("frontier returns.csv --returns --factors 1 --points 4")
    assert frontier.expected_return.iloc[-1] == pytest.approx(RETURNS.mean().max())
    history = table("backtest returns.csv --returns --factors 1 --window 30 --every 5")
    first = fq.min_variance(fq.estimate_pca(RETURNS[:30], 1)).weights
    assert history["return"].iloc[0] == pytest.approx(first @ RETURNS.iloc[30])
    assert run("sweep cov.csv --covariance --scenarios 7 --figures figures.csv")[0] == 0
    assert pd.read_csv("figures.csv").status.tolist() == ["SOLVED"] * 7


def test_help_and_usage_errors_do_not_import_jax():
    for flag, text in (("--help", "usage"), ("--version", "factorqp "), ("solv", "invalid choice")):
        command = [sys.executable, "-X", "importtime", "-m", "factorqp_jax", flag]
        done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=60)
        assert text in done.stdout + done.stderr
        assert not re.search(r"\| +(jax|numpy)$", done.stderr, re.M)


def test_the_package_is_whole_whatever_the_program_is_called():
    code = """
import sys
sys.argv[0] = "factorqp"
import factorqp_jax as fq
assert "jax" not in sys.modules and "min_variance" in dir(fq) and not hasattr(fq, "nothing")
from factorqp_jax import *
print(min_variance.__name__, fq.scenarios.shocks.__name__, fq.solver.__name__)
"""
    assert python(code) == "min_variance shocks factorqp_jax.solver\n"


def test_an_interrupt_while_importing():
    code = """
import os, signal, sys
class Interrupt:
    def find_spec(self, name, *_):
        if name == "jax":
            try:
                signal.raise_signal(signal.SIGINT)
            except KeyboardInterrupt:
                pass
sys.meta_path.insert(0, Interrupt())
from factorqp_jax.cli import main
main(["sweep"])
"""
    process = python(code, wait=False)
    assert (process.communicate()[1], process.returncode) == ("factorqp: error: interrupted\n", 130)


def test_a_tpu_gets_float32(run, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    try:
        assert "float32" in run("solve returns.csv --returns --factors 1")[2]
    finally:
        jax.config.update("jax_enable_x64", True)


def test_the_command_reads_what_it_writes(run, tmp_path):
    line = "solve returns.csv --returns --factors 1"
    (tmp_path / "first.csv").write_text(run(line)[1])
    (tmp_path / "second.csv").write_text(run(f"{line} --holdings first.csv")[1])
    code, output, _ = run(f"{line} --holdings second.csv")
    assert code == 0
    assert not pd.read_csv(io.StringIO(output)).trade.any()
    assert run(f"{line} --holdings second.csv --holdings-column nothing")[0] == 2


def test_a_group_in_two_spellings_has_one_cap(run, tmp_path):
    sectors = pd.Series(["Info Tech", "info  tech", *"wxyz"], NAMES)
    sectors.to_csv("sectors.csv", header=["sector"], index_label="asset")
    (tmp_path / "m.toml").write_text(
        '[groups]\nfile = "sectors.csv"\nupper = { "INFO TECH" = 0.01 }'
    )
    found = weights(run("solve returns.csv --returns --factors 1 --mandate m.toml")[1])
    assert found[:2].sum() == pytest.approx(0.01)
    with pytest.warns(UserWarning, match="differ only in case or spacing"):
        fq.group_rows(sectors)


def test_a_fund_in_cash_invests_and_earns_the_rate(run, tmp_path):
    (tmp_path / "m.toml").write_text("max_turnover = 0.1\nholdings = 0")
    given = "returns.csv --returns --factors 1 --mandate m.toml"
    assert weights(run(f"solve {given}")[1]).sum() == pytest.approx(1)
    code, output, summary = run(
        f"backtest {given} --window 20 --every 5 --risk-free-rate 0.5 --periods-per-year 252"
    )
    daily = pd.read_csv(io.StringIO(output))["return"]
    assert code == 0
    shown = float(re.search(r"sharpe ratio +(\S+)", summary)[1])
    assert shown == pytest.approx((252 * daily.mean() - 0.5) / (252**0.5 * daily.std()), rel=1e-3)


@pytest.mark.slow
def test_a_damaged_cache_heals_and_output_is_utf8(tmp_path):
    RETURNS.set_axis([*"トヨタソニ", "Ż"], axis=1).to_csv(tmp_path / "r.csv")
    command = [sys.executable, "-m", "factorqp_jax", "sweep", tmp_path / "r.csv", "--returns"]
    variables = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "PYTHONIOENCODING": "cp1252"}
    variables.pop("JAX_COMPILATION_CACHE_DIR", None)  # which would be used instead

    def run():
        flags = ["--factors", "1", "--scenarios", "5"]
        return subprocess.run(
            [*command, *flags], cwd=ROOT, env=variables, capture_output=True, check=True
        )

    assert re.search("[トヨタソニ]", run().stdout.decode())
    entries = list(tmp_path.glob("factorqp/*-cache"))
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:100])
    assert b"cache" not in run().stderr
    assert entries
    assert all(entry.stat().st_size > 100 for entry in tmp_path.glob("factorqp/*-cache"))


def test_risk_and_views(run, tmp_path):
    (tmp_path / "held.csv").write_text("asset,weight\ne,0.6\nf,0.4\n")
    given, model = "returns.csv --returns --factors 1", fq.estimate_pca(RETURNS, 1)
    code, output, summary = run(f"risk {given} --holdings held.csv --plot risk.png")
    variance = float(model.variance({"e": 0.6, "f": 0.4}))
    assert code == 0, summary
    assert pd.read_csv(io.StringIO(output)).risk.sum() == pytest.approx(variance)
    assert f"{variance**0.5:.6g}" in summary

    (tmp_path / "m.toml").write_text(
        'objective = "mean-variance"\nrisk_aversion = 3\nequilibrium = "held.csv"\n'
        "[[views]]\nweights = { NA = 1, e = -1 }\nreturn = 0.001"
    )
    prior = fq.implied_returns(model, {"e": 0.6, "f": 0.4}, 3)
    means = fq.black_litterman(model, prior, [[0, 1, 0, 0, -1, 0]], [0.001])
    found = weights(run(f"solve {given} --mandate m.toml")[1])
    assert_allclose(found, fq.mean_variance(model, means, 3).weights, atol=1e-10)


def test_a_bootstrap_resamples_the_means_unless_it_was_begun_without(run, monkeypatch, tmp_path):
    line = "sweep returns.csv --returns --factors 1 --generator bootstrap --objective mean-variance"
    line += " --scenarios 40 --out"
    assert run(f"{line} new")[0] == 0
    with monkeypatch.context() as patch:
        patch.setattr("factorqp_jax.cli.mandate.Request.uses_means", False)
        assert run(f"{line} old")[0] == 0
    fixed, resampled = (fq.load_sweep(n).figures["expected_return"] for n in ("old", "new"))
    assert fixed.max() <= RETURNS.mean().max() * (1 + 1e-9) < resampled.max()
    next((tmp_path / "old").glob("part-*")).unlink()
    assert "not resampled" in run(f"{line} old")[2]
    assert_allclose(fq.load_sweep("old").figures["expected_return"], fixed)
