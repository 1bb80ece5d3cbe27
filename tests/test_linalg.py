"""The linear solve that a TPU gets."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import factorqp_jax as fq
from benchmarks.families import as_model, market
from factorqp_jax.support.linalg import solve_by_qr

FORMULAS = {
    "psi": lambda model: fq.psi(model, model.factor_var),
    "sensitivities": lambda model: fq.sensitivities(model).weights_by_specific_var,
}


@pytest.mark.parametrize("shape", [(3,), (3, 2)])
def test_qr_has_the_values_and_derivatives_of_lu(shape):
    rng = np.random.default_rng(0)
    given = rng.normal(size=(3, 3)), rng.normal(size=shape)

    def derivatives(solve):
        def loss(matrix, rhs):
            return jnp.sum(jnp.sin(solve(matrix, rhs)))

        every = solve, jax.grad(loss, (0, 1)), jax.hessian(loss, (0, 1))
        return jax.tree.leaves(jax.jit(lambda *a: [f(*a) for f in every])(*given))

    for found, wanted in zip(derivatives(solve_by_qr), derivatives(jnp.linalg.solve), strict=True):
        assert_allclose(found, wanted, rtol=1e-9)


@pytest.mark.parametrize("name", FORMULAS)
def test_derivatives_on_a_tpu_multiply_at_full_precision(name):
    slopes = jax.jit(jax.grad(lambda model: FORMULAS[name](model).sum()))
    traced = slopes.trace(as_model(market(0, (), 6, 2), np.float32))
    lines = traced.lower(lowering_platforms=("tpu",)).as_text().splitlines()
    products = [line for line in lines if "stablehlo.dot_general" in line]
    assert products
    assert [line for line in products if "HIGHEST, HIGHEST" not in line] == []
