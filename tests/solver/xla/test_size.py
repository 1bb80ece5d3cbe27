"""The engine's time to compile follows the size of its program, so that is capped."""

import itertools
import re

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


def parity(loadings, v, d):
    return fq.risk_parity(as_model((loadings, v, d)), options=JAX)


@pytest.fixture
def never_cached():
    """A program that came from the persistent cache would leave no dump."""
    name = "jax_persistent_cache_min_compile_time_secs"
    usual = getattr(jax.config, name)
    jax.config.update(name, float("inf"))
    yield
    jax.config.update(name, usual)


@pytest.mark.parametrize("function", [least_risk, parity])
def test_the_compiler_folds_no_reduction_over_the_assets(function, tmp_path, never_cached):
    """It would do that in its interpreter, which takes seconds for every million entries."""
    shapes = (4, 777, 3), (4, 3), (4, 777)
    lowered = jax.jit(function).lower(*(jax.ShapeDtypeStruct(s, np.float32) for s in shapes))
    lowered.compile({"xla_dump_to": str(tmp_path), "xla_dump_hlo_pass_re": ".*"})

    def reductions(stage):
        text = stage.read_text()
        wide = set(re.findall(r"(%\S+) = \w+\[[\d,]*777\]", text))
        found = re.findall(r"(%\S+) = .*? reduce\((%[^,]+)", text)
        return {name for name, operand in found if operand in wide}

    stages = itertools.pairwise(sorted(tmp_path.glob("*.txt")))
    folds = [pair for pair in stages if "after_constant_folding" in pair[1].name]
    assert folds and reductions(folds[0][0])
    for before, after in folds:
        assert reductions(before) <= reductions(after)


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
