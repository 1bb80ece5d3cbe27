"""Networks as the users of Equinox and Flax write them."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import factorqp_jax as fq
from tests.training.test_panels import MODEL, RETURNS, X, utility


def check(predict, network, evaluated):
    """With a rate of zero, only dropout can move the loss, and validation must not have it."""
    given = {"steps": 3, "model": MODEL, "validation": (X, RETURNS), "key": 1}
    optimizer = optax.sgd(lambda step: 0.1 * (step == 2))
    found = fq.fit(predict, network, X, RETURNS, optimizer, **given)
    assert type(found.params) is type(found.best_params) is type(network)
    assert len(set(np.asarray(found.losses).tolist())) == 3
    means = np.array([evaluated(network, x) for x in X])
    wanted = utility(np.ones(1), means[..., None], RETURNS).mean()
    assert_allclose(found.validation_losses[0], wanted, rtol=1e-6)
    return found


def test_equinox():
    import equinox as eqx

    first, second = jax.random.split(jax.random.key(0))
    network = eqx.nn.Sequential(
        [
            eqx.nn.Linear(2, 8, key=first),
            eqx.nn.Lambda(jax.nn.tanh),
            eqx.nn.Dropout(0.3),
            eqx.nn.Linear(8, "scalar", key=second),
        ]
    )

    def predict(network, x, *, key=None):
        keys = jax.random.split(key, len(x))
        return jax.vmap(lambda row, key: network(row, key=key))(x, keys) / 20

    found = check(predict, network, lambda n, x: predict(eqx.nn.inference_mode(n), x, key=first))
    assert (found.params.layers[2].p, found.params.layers[2].inference) == (0.3, False)
    assert np.all(found.params.layers[0].weight != network.layers[0].weight)


def test_flax():
    from flax import nnx

    class Network(nnx.Module):
        def __init__(self, rngs):
            self.norm = nnx.BatchNorm(2, momentum=0.5, rngs=rngs)
            self.hidden = nnx.Linear(2, 8, rngs=rngs)
            self.dropout = nnx.Dropout(0.3, rngs=rngs)
            self.out = nnx.Linear(8, 1, rngs=rngs)

        def __call__(self, x):
            return self.out(self.dropout(jnp.tanh(self.hidden(self.norm(x)))))[:, 0] / 20

    def evaluated(network, x):
        network = nnx.clone(network)
        network.eval()
        return network(x)

    network = Network(nnx.Rngs(0))
    kernel = np.array(network.hidden.kernel[...])
    trained = check(lambda network, x: network(x), network, evaluated).params
    assert_array_equal(network.hidden.kernel[...], kernel)
    assert np.all(trained.hidden.kernel[...] != kernel)
    assert not trained.dropout.deterministic
    assert trained.norm.mean[...] == pytest.approx((1 - 0.5**3) * X.mean(axis=(0, 1)), rel=1e-4)
