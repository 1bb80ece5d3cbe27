"""The engine's time to compile follows the size of its program, so that is capped."""

import jax
import jax.export
import numpy as np
import pytest

import factorqp_jax as fq
from benchmarks.families import as_model
from tests.helpers import finish, python

JAX = fq.Options(backend="jax")


def least_risk(loadings, v, d):
    return fq.min_variance(as_model((loadings, v, d)), options=JAX)


def fund(loadings, v, d):
    limits, trading = fq.Constraints(-0.02, 0.03, max_leverage=1.6), fq.Trading(d, 0.002, 0, 0.3)
    model = as_model((loadings, v, d))
    return fq.mean_variance(model, d, 5.0, constraints=limits, trading=trading, options=JAX)


@pytest.mark.parametrize(
    ("function", "platform", "most"),
    [
        (least_risk, "cpu", 3300),
        (least_risk, "cuda", 3100),
        (fund, "cpu", 5800),
        (fund, "cuda", 5800),
    ],
)
def test_operations_in_the_lowered_program(function, most, platform):
    shapes = (4096, 1000, 10), (4096, 10), (4096, 1000)
    traced = jax.jit(function).trace(*(jax.ShapeDtypeStruct(s, np.float32) for s in shapes))
    assert traced.lower(lowering_platforms=(platform,)).as_text().count("stablehlo.") <= most


@pytest.mark.slow
def test_every_process_lowers_the_same_program():
    """Or the cache of compiled programs would miss."""
    code = """
import jax, factorqp_jax as fq
from benchmarks.families import as_model, market
def solve(loadings, v, d):
    limits = fq.Constraints(-0.1, 0.2, max_leverage=1.6, max_holdings=9, min_holding=0.01)
    trading = fq.Trading(d, max_turnover=0.3, max_trades=3, min_trade=0.01)
    return fq.min_variance(as_model((loadings, v, d)), constraints=limits, trading=trading)
print(jax.jit(solve).lower(*market(0, (), 30, 2)).as_text())
"""
    runs = [python(code, wait=False, PYTHONHASHSEED=seed) for seed in "12"]
    assert len(set(map(finish, runs))) == 1
