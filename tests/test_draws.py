import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import factorqp_jax as fq
from benchmarks.families import as_model, market
from factorqp_jax import draws

TABLE = np.random.default_rng(0).lognormal(size=draws.SIZE)


def by_jax_bits(key, table, base):
    words = np.asarray(jax.random.bits(key, ((len(base) + 1) // 2,), jnp.uint32))
    return base * table[np.c_[words & 0xFFFF, words >> 16].ravel()[: len(base)]]


@pytest.mark.core
@pytest.mark.parametrize(("size", "dtype"), [(1, "float64"), (128, "float32"), (1003, "float64")])
def test_multiples_follow_the_keys_bits(either_twin, size, dtype):
    table, base = TABLE.astype(dtype), np.linspace(1, 2, size, dtype=dtype)
    words = np.array([[0, 0], [2**32 - 1, 2**32 - 3], [123456789, 987654321]], np.uint32)
    keys = jax.random.wrap_key_data(words)
    found = jax.vmap(lambda key: draws.multiples(key, jnp.asarray(table), jnp.asarray(base)))(keys)
    assert found.dtype == dtype
    assert_array_equal(found, [by_jax_bits(key, table, base) for key in keys])


@pytest.mark.core
@pytest.mark.parametrize(("kind", "partitionable"), [("rbg", True), ("threefry2x32", False)])
def test_other_kinds_of_random_bits(kind, partitionable):
    key, base = jax.random.key(5, impl=kind), np.ones(9)
    with jax.threefry_partitionable(partitionable):
        found = draws.multiples(key, jnp.asarray(TABLE), jnp.asarray(base))
        assert_array_equal(found, by_jax_bits(key, TABLE, base))
        assert_array_equal(draws.normal(key, (9,), base.dtype), jax.random.normal(key, (9,)))


@pytest.mark.core
@pytest.mark.parametrize(("dtype", "slack"), [("float64", 1e-11), ("float32", 1e-5)])
def test_normals_are_those_of_the_key(either_twin, dtype, slack):
    keys, shape = jax.random.split(jax.random.key(0), 3), (101, 333)
    found = jax.vmap(lambda key: draws.normal(key, shape, np.dtype(dtype)))(keys)
    assert found.dtype == dtype
    assert_allclose(found, [jax.random.normal(key, shape, dtype) for key in keys], rtol=slack)


def test_the_kernels_normals_are_exact_quantiles(needs_kernel):
    """One of the second key's draws is beyond 6.7, the end of the tail's fitted range."""
    for key in (jax.random.key(1), jax.random.key(9508859)):
        fraction = (np.asarray(jax.random.bits(key, (5000,), jnp.uint64)) >> 12) * 2.0**-52
        offset = fraction - 0.5 + 2.0**-54
        wanted = -np.sign(offset) * special.ndtri(0.5 - np.abs(offset))
        assert_allclose(draws.normal(key, (5000,), np.dtype(float)), wanted, rtol=4e-15, atol=1e-15)
    assert np.abs(wanted).max() > 6.7


def test_a_shock_has_a_derivative_in_its_model():
    model = as_model(market(0, (), 30, 2))

    def shocked(model):
        return fq.scenarios.shocks(model)(jax.random.key(0)).specific_var

    slopes = jax.grad(lambda model: shocked(model).sum())(model)
    assert_allclose(slopes.specific_var, shocked(model) / model.specific_var, rtol=1e-14)
