import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import factorqp_jax as fq
from benchmarks.families import as_model, market

B, V, _ = market(0, (), 20, 2)


def test_it_learns_how_specific_risk_depends_on_a_feature():
    def predict(slope, feature):
        return fq.FactorModel(B, factor_var=V, specific_var=0.1 * jnp.exp(slope * feature))

    keys, features = (
        jax.random.split(jax.random.key(0), 200),
        np.random.default_rng(0).standard_normal((200, 20)),
    )
    returns = np.array(
        jax.vmap(lambda key, f: fq.scenarios.simulate_returns(key, predict(0.8, f), 100))(
            keys, features
        )
    )
    features[1, 0] = np.nan
    with pytest.warns(UserWarning, match="1 of the 200 training.*period 1, a feature is NaN"):
        result = fq.fit(predict, 0.0, features, returns, optax.adam(0.05), steps=100)
    assert result.params == pytest.approx(0.8, abs=0.08)
    assert result.losses[-1] < result.losses[0]
    assert result.failures.tolist() == [1] * 100


@pytest.mark.parametrize("optimizer", [optax.adam(0.02), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_it_learns_expected_returns(optimizer):
    model, truth = as_model((B, V, np.full(20, 0.1))), np.array([0.3, -0.2, 0.0])
    features = np.random.default_rng(0).standard_normal((300, 20, 3))
    returns = (
        fq.scenarios.simulate_returns(jax.random.key(1), model, 300 * 20).reshape(300, 20, 20)
        + (features @ truth)[:, None] / 10
    )
    result = fq.fit(
        lambda w, f: f @ w / 10,
        np.zeros(3),
        features,
        returns,
        optimizer,
        steps=60,
        model=model,
        risk_aversion=3.0,
    )
    assert_allclose(result.params, truth, atol=0.06)


def test_losses_and_minibatches():
    x, returns = np.array([0.25, 0.75]), np.array([[0.04, 0.0], [0.0, -0.04]])
    assert fq.variance_loss(x, returns) == pytest.approx(0.0005)
    assert fq.utility_loss(x, returns, 4.0) == pytest.approx(0.011)
    model = fq.FactorModel(
        np.ones((2, 1)), factor_var=[1.0], specific_var=np.array([[3.0, 1.0], [2.0, 2.0]])
    )
    result = fq.fit(
        lambda mu, _: mu,
        np.zeros(2),
        None,
        returns,
        optax.sgd(0.0),
        steps=20,
        model=model,
        loss=fq.variance_loss,
        batch_size=1,
        key=jax.random.key(0),
    )
    assert set(np.round(np.asarray(result.losses), 12)) == {0.0001, 0.0004}
    with pytest.raises(ValueError, match="expected a leading axis of 2 periods"):
        fq.fit(lambda mu, _: mu, np.zeros(2), np.ones(3), returns, optax.sgd(0.1))


def test_pandas_inputs_are_aligned_by_label():
    rng, names = np.random.default_rng(0), [f"s{i}" for i in range(20)]
    model = fq.FactorModel(pd.DataFrame(B, names), factor_var=V, specific_var=np.full(20, 0.1))
    signal, returns = (pd.DataFrame(rng.normal(0, 0.1, (6, 20)), columns=names) for _ in range(2))
    run = functools.partial(
        fq.fit, jnp.multiply, 1.0, optimizer=optax.sgd(1.0), steps=2, model=model
    )
    plain = run(signal.to_numpy(), returns.to_numpy())
    shuffled = run(signal.iloc[::-1, ::-1], returns.sample(frac=1, axis=1, random_state=0))
    assert_allclose(shuffled.losses, plain.losses, rtol=1e-12)


def test_fit_sees_what_predict_closes_over_as_it_is_now():
    model = fq.FactorModel([[0.0], [0.0]], factor_var=[1.0], specific_var=[1.0, 1.0])
    scale, optimiser = np.ones(2), optax.sgd(0.0)

    def predict(params, features):
        return model.replace(specific_var=params * scale)

    def loss():
        return fq.fit(predict, 1.0, None, np.array([[1.0, 0]]), optimiser, steps=1).losses[0]

    assert loss() == pytest.approx(0.5**2)
    scale[1] = 3
    assert loss() == pytest.approx(0.75**2)


def test_fit_with_a_turnover_cap_from_each_periods_holdings():
    loadings = pd.DataFrame([[0.0], [0.0]], ["a", "b"])
    model = fq.FactorModel(loadings, factor_var=[1.0], specific_var=[1.0, 1.0])
    returns = pd.DataFrame({"b": [0.0, 0], "a": [1.0, 2]})
    trading = fq.Trading(pd.DataFrame({"a": [0.0, 1], "b": [1.0, 0]}, [1, 0]), max_turnover=0.2)
    found = fq.fit(lambda *_: model, 0.0, None, returns, optax.sgd(0.0), steps=1, trading=trading)
    assert found.losses[0] == pytest.approx((0.9**2 + 0.2**2) / 2)
