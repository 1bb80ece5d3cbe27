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
    signal, noise = rng.normal(0, 0.1, (2, 1000, 6))
    keys = jax.random.split(jax.random.key(0), 1000)

    def loss(means, returns):
        weights = fq.mean_variance(model, means, constraints=limits).weights
        return fq.utility_loss(weights, returns)

    def perturbed_loss(key, means, returns):
        normal = optax.perturbations.Normal()
        smooth = optax.perturbations.make_perturbed_fun(
            lambda m: loss(m, returns), 16, 0.05, normal
        )
        return smooth(key, means)

    def mean_loss(trust, loss, *keys):
        return jax.vmap(loss)(*keys, trust * signal + noise, signal).mean()

    def by_sorting(trust):
        """The best two names have the two highest means, since their risks are alike."""
        means = trust * signal + noise + np.random.default_rng(1).normal(0, 0.05, (200, 1000, 6))
        earned = np.take_along_axis(signal[None], np.argsort(means)[..., -2:], -1).mean(axis=-1)
        return np.mean(earned**2 / 2 - earned)

    slope = jax.jit(jax.grad(mean_loss), static_argnums=1)
    assert slope(0.5, loss) == 0
    differences = (by_sorting(0.55) - by_sorting(0.45)) / 0.1
    assert float(slope(0.5, perturbed_loss, keys)) == pytest.approx(differences, rel=0.1)
    assert differences < -0.03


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
