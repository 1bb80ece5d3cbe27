"""The memory that a sweep plans for on an accelerator."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import factorqp_jax as fq
from factorqp_jax.sweeps.footprint import peak_bytes

COUNT = 1000
RETURNS = np.random.default_rng(0).normal(0, 0.01, (60, 54)).astype(np.float32)
# cuSOLVER is reported to ask for about 116,000 numbers for each 54×54 matrix of a batch.
WORKSPACE = 116_000 * 4


def bytes_each(draw, on_accelerator):
    program = jax.make_jaxpr(jax.vmap(draw))(jax.random.split(jax.random.key(0), COUNT))
    return peak_bytes(program, on_accelerator) / COUNT


def own_eigh(key):
    return jnp.linalg.eigh(jax.random.uniform(key, (54, 54), np.float32))


@pytest.mark.parametrize("draw", [fq.scenarios.bootstrap(RETURNS, 2), own_eigh])
def test_eigh_has_a_workspace_on_an_accelerator(draw):
    assert bytes_each(draw, False) < WORKSPACE / 2
    assert WORKSPACE < bytes_each(draw, True) - bytes_each(draw, False) < 2 * WORKSPACE


def test_shocks_and_their_solves_have_none():
    shocks = fq.scenarios.shocks(fq.estimate_pca(RETURNS, 2))
    assert bytes_each(lambda key: fq.min_variance(shocks(key)), True) < WORKSPACE / 10
