"""Gaps, arguments by period, validation and continuation, against a loop in NumPy."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import factorqp_jax as fq
from benchmarks.families import as_model, market

RNG = np.random.default_rng(0)
MODEL = as_model(market(0, (), 6, 1))
X, RETURNS = RNG.normal(size=(20, 6, 2)), RNG.normal(0, 0.1, (20, 6))
START = np.full(2, 0.01)


def linear(w, x):
    return x @ w


def utility(w, x, returns, aversion=1.0, model=MODEL, **given):
    """Each period's loss, from one batched solve."""
    weights = np.asarray(fq.mean_variance(model, x @ w, aversion, **given).weights)
    earned = np.sum(weights * np.nan_to_num(returns), axis=1)
    return aversion / 2 * earned**2 - earned


def test_gaps_count_as_zero_and_each_fault_leaves_only_its_period_out(monkeypatch):
    monkeypatch.setattr("factorqp_jax.training.means._GRADIENT_NUMBERS", 14)  # Three groups.
    x, returns, caps, spoil = X.copy(), RETURNS.copy(), np.ones((20, 1)), np.ones((20, 2))
    returns[:, 5], returns[0, 5], returns[2, :3] = np.nan, np.inf, np.nan
    x[3, 0, 0], returns[4, :5], caps[5], spoil[6, 0] = np.nan, np.inf, 0.1, 0
    spoil[7, 1] = np.nan  # `predict` allows for this gap.
    model = MODEL.replace(investable=np.arange(6) < 5)

    def predict(w, features):
        x, spoil = features
        return x @ w + 0 * jnp.sqrt(spoil[0] * w[0]) + 0 * jnp.nan_to_num(spoil[1])

    given = {"steps": 1, "model": model, "constraints": fq.Constraints(upper=caps)}
    with pytest.warns(UserWarning, match="4 of the 20 training periods") as caught:
        found = fq.fit(predict, START, (x, spoil), returns, optax.sgd(1.0), **given)
    for words in ("3, a feature", "4, a held asset", "5, the solve was INFEASIBLE", "6, the gradi"):
        assert words in str(caught[0].message)

    kept = np.delete(np.arange(20), [3, 4, 5, 6])

    def loss(w):
        return utility(w, x[kept], returns[kept], model=model).mean()

    slopes = [(loss(START + h) - loss(START - h)) / 2e-7 for h in 1e-7 * np.eye(2)]
    assert_allclose(found.losses, [loss(START)], rtol=1e-12)
    assert_allclose(START - found.params, slopes, rtol=1e-6)
    held = np.asarray(fq.mean_variance(model, x[kept] @ START).weights) != 0
    assert (found.failures[0], found.missing[0]) == (4, np.sum(held & np.isnan(returns[kept])))
    assert found.missing[0] > 0


def test_a_line_search_is_not_spoilt_by_a_period_that_is_left_out():
    x = X.copy()
    x[3] = np.nan
    with pytest.warns(UserWarning, match="1 of the 20"):
        found = fq.fit(linear, START, x, RETURNS, optax.lbfgs(), steps=4, model=MODEL)
    assert np.all(np.diff(found.losses) < 0)


def test_arguments_by_period_are_matched_by_label_in_training_and_validation():
    names, dates = list("abcdef"), pd.period_range("2020-01", periods=20, freq="M")
    caps, aversion = RNG.uniform(0.2, 0.5, (20, 6)), RNG.uniform(1, 5, 20)
    specific, row = RNG.uniform(0.05, 0.2, (20, 6)), np.array([[1.0, 1, 0, 0, 0, 0]])

    def table(values):
        return pd.DataFrame(values, dates, names)

    model = fq.FactorModel(
        pd.DataFrame(np.asarray(MODEL.loadings), names),
        factor_var=MODEL.factor_var,
        specific_var=table(specific).iloc[::-1],
    )
    limits = fq.Constraints(
        upper=table(caps).iloc[::-1, ::-1],
        rows=pd.DataFrame(row, columns=names).iloc[:, ::-1],
        row_upper=0.3,
    )
    signal, returns = table(X[..., 0]), table(RETURNS)
    found = fq.fit(
        jnp.multiply,
        0.05,
        signal[:12],
        returns[:12],
        optax.sgd(0.0),
        steps=1,
        model=model,
        constraints=limits,
        risk_aversion=pd.Series(aversion, dates).sample(frac=1, random_state=0),
        validation=(signal[12:].iloc[::-1], returns[12:].iloc[:, ::-1]),
    )
    wanted = utility(
        np.array([0.05, 0]),
        X,
        RETURNS,
        aversion,
        MODEL.replace(specific_var=specific),
        constraints=fq.Constraints(upper=caps, rows=row, row_upper=0.3),
    )
    assert_allclose(found.losses, [wanted[:12].mean()], rtol=1e-10)
    assert_allclose(found.validation_losses, [wanted[12:].mean()], rtol=1e-10)


def test_early_stopping_and_exact_continuation():
    """The signal is weaker in the later periods, so the best parameters for them come early."""
    earlier, later = X[:12] @ [0.1, 0.1], X[12:] @ [0.02, 0.02]
    model = fq.FactorModel(np.ones((6, 1)), factor_var=0.03, specific_var=0.09)

    def noisy(w, x, key):
        return x @ w * (1 + 0.1 * jax.random.normal(key, (6,)))

    def run(params, steps, **more):
        given = {"model": model, "batch_size": 8, "validation": (X[12:], later), "key": 3}
        given["loss"] = lambda x, r: x @ x * 0.045 - x @ r
        return fq.fit(noisy, params, X[:12], earlier, optax.adam(2e-3), steps=steps, **given | more)

    whole = run(START, 40, patience=12)
    best = int(np.argmin(whole.validation_losses))
    assert 0 < best < 10 < len(whole.losses) == best + 13
    first = pickle.loads(pickle.dumps(run(START, 10, patience=12)))
    latest = first
    losses = [first.losses]
    with pytest.warns(UserWarning, match="patience had already ended"):
        for _ in range(3):
            latest = run(latest.params, 10, patience=12, state=latest.state, key=None)
            losses.append(latest.losses)
    assert_array_equal(np.concatenate(losses), whole.losses)
    assert_array_equal(latest.params, whole.params)
    assert_array_equal(latest.best_params, whole.best_params)
    again = run(whole.best_params, 10, patience=12)
    assert again.validation_losses[0] == whole.validation_losses[best]

    params, _, _ = first
    assert jax.tree.map(np.asarray, first)._replace(params=0).state.step == 10
    with pytest.raises(ValueError, match="state comes from a fit with another optimizer"):
        fq.fit(noisy, params, X, RETURNS, optax.sgd(0.1), model=MODEL, state=first.state)

    from matplotlib.figure import Figure

    ax = fq.plots.losses(whole, Figure().subplots())
    assert_array_equal(ax.lines[1].get_ydata(), whole.validation_losses)
    assert ax.collections[0].get_offsets()[0, 0] == best


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"patience": 3}, "patience needs validation"),
        ({"params": {"w": 0}}, r"params\['w'\] holds whole numbers"),
        ({"risk_aversion": np.ones(7)}, r"risk_aversion has batch shape \(7,\)"),
        ({"constraints": fq.Constraints(upper=np.ones((7, 6)))}, r"upper has batch shape \(7,\)"),
        ({"validation": (X[:3], RETURNS[:4])}, "validation's features has shape"),
        ({"predict": lambda w, x: (x @ w)[:, None]}, "Squeeze the last axis"),
        ({"key": 0.5}, "key must be a JAX key or a whole number"),
    ],
)
def test_wrong_arguments_are_named(change, words):
    given = {"predict": linear, "params": START, "features": X, "returns": RETURNS}
    with pytest.raises((TypeError, ValueError), match=words):
        fq.fit(**given | change, optimizer=optax.sgd(0.1), model=MODEL)


def test_frenchs_industries_lose_no_month_to_late_listings(data):
    with pytest.warns(fq.FileWarning):
        returns = fq.read_returns(data / "french" / "49_Industry_Portfolios.CSV")[:400]
    listed = returns.notna()
    assert not listed.all(axis=1).any()
    model = fq.FactorModel(
        pd.DataFrame(1.0, returns.columns, ["market"]),
        factor_var=0.003,
        specific_var=0.002,
        investable=listed,
    )
    momentum = returns.rolling(12, min_periods=1).mean().shift().fillna(0)
    found = fq.fit(jnp.multiply, 0.0, momentum, returns, optax.adam(0.02), steps=10, model=model)
    assert not found.failures.any()
    assert not found.missing.any()
    assert found.losses[-1] < found.losses[0]
