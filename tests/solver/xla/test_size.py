"""The engine's time to compile follows the size of its program, so that is capped."""

import jax
import jax.export
import numpy as np
import pytest

import factorqp_jax as fq
from benchmarks.families import as_model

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
        (least_risk, "cpu", 4000),
        (least_risk, "cuda", 2700),
        (fund, "cpu", 5200),
        (fund, "cuda", 5200),
    ],
)
def test_operations_in_the_lowered_program(function, most, platform):
    shapes = (4096, 1000, 10), (4096, 10), (4096, 1000)
    traced = jax.jit(function).trace(*(jax.ShapeDtypeStruct(s, np.float32) for s in shapes))
    assert traced.lower(lowering_platforms=(platform,)).as_text().count("stablehlo.") <= most
