"""Two statements of the manual: the slope under discrete limits, and the shrinking of means."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import factorqp_jax as fq


def test_perturbing_recovers_the_slope_that_discrete_limits_hide():
    rng = np.random.default_rng(0)
    model = fq.FactorModel(np.ones((6, 1)), factor_var=0.03, specific_var=0.09)
    limits = fq.Constraints(upper=0.5, max_holdings=2)
    signal, noise = rng.normal(0, 0.1, (2, 2000, 6))
    keys = jax.random.split(jax.random.key(0), 2000)

    def loss(means, returns):
        weights = fq.mean_variance(model, means, constraints=limits).weights
        return fq.utility_loss(weights, returns)

    def perturbed_loss(key, means, returns):
        normal = optax.perturbations.Normal()
        smooth = optax.perturbations.make_perturbed_fun(
            lambda m: loss(m, returns), 16, 0.05, normal
        )
        return smooth(key, means)

    @jax.jit
    @jax.value_and_grad
    def mean_loss(trust):
        return jax.vmap(perturbed_loss)(keys, trust * signal + noise, signal).mean()

    exact = jax.grad(lambda trust: jax.vmap(loss)(trust * signal + noise, signal).mean())
    assert jax.jit(exact)(0.5) == 0
    differences = (mean_loss(0.6)[0] - mean_loss(0.4)[0]) / 0.2
    assert differences < -0.03
    assert mean_loss(0.5)[1] == pytest.approx(float(differences), rel=0.1)


def test_utility_shrinks_learnt_means_by_one_plus_the_squared_sharpe_ratio():
    means, variances = np.array([0.1, 0.2]), np.array([0.04, 0.16])
    signs = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    model = fq.FactorModel(np.zeros((2, 1)), factor_var=1, specific_var=variances)
    found = fq.fit(
        lambda learnt, _: learnt,
        jnp.zeros(2),
        None,
        means + signs * variances**0.5,
        optax.sgd(0.03),
        steps=200,
        model=model,
        constraints=fq.Constraints(-np.inf, budget=None),
    )
    assert_allclose(found.params, means / (1 + np.sum(means**2 / variances)), rtol=1e-6)
