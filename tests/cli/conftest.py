import jax
import numpy as np
import pandas as pd
import pytest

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
