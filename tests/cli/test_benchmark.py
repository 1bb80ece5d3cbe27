"""With a benchmark, the backtest and the sweep report tracking error under that name."""

import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.cli.conftest import RETURNS

COMMON = "returns.csv --returns --factors 1 --mandate fund.toml --no-cache"


@pytest.fixture(autouse=True)
def mandate(run):
    Path("fund.toml").write_text("benchmark = { e = 0.7, f = 0.3 }\nupper = 0.4\n")


def test_a_backtest(run):
    code, table, summary = run(f"backtest {COMMON} --window 20 --every 5")
    earned = pd.read_csv(io.StringIO(table))["return"].to_numpy()
    active = earned - (0.7 * RETURNS.e + 0.3 * RETURNS.f)[20:].to_numpy()
    printed = float(re.search(r"tracking error\W+([\d.]+)", summary)[1])
    assert code == 0
    assert printed == pytest.approx(np.std(active, ddof=1) * 365**0.5, rel=1e-3)


def test_a_sweep(run):
    code, summary, _ = run(f"sweep {COMMON} --scenarios 9 --figures all.csv")
    printed = float(re.search(r"tracking error\W+median ([\d.]+)", summary)[1])
    assert code == 0
    assert printed == pytest.approx(pd.read_csv("all.csv").tracking_error.median(), rel=1e-3)
    assert "volatility" not in summary
