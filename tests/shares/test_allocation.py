import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import factorqp_jax as fq
from benchmarks.families import as_model, market
from tests.helpers import dense, python


def account(seed, p, short=False):
    rng, arrays = np.random.default_rng(seed), market(seed, (), p, 2)
    weights = rng.dirichlet(np.ones(p)) * (np.arange(p) > 0)
    weights[-1] *= -0.5 if short else 1
    return arrays, weights / weights.sum(), np.round(10 ** rng.uniform(0.5, 2.7, p), 2)


def error(arrays, shares, weights, prices, wealth):
    apart = shares * prices / wealth - weights
    return np.sqrt(np.sum(apart @ dense(*arrays) * apart, axis=-1))


def largest_remainders(weights, prices, wealth, lot):
    wanted = weights * wealth / prices / lot
    lots = np.floor(wanted)
    for i in np.argsort(lots - wanted):
        if weights[i] and (lots @ prices + prices[i]) * lot <= wealth:
            lots[i] += 1
    return lots * lot


@pytest.mark.parametrize("seed", range(24))
def test_it_keeps_its_promises_and_beats_largest_remainders(seed):
    arrays, weights, prices = account(seed, 40, short=seed % 2)
    wealth, lot = 10.0 ** (4 + seed % 3), (1, 10, 100, 0.25)[seed % 4]
    found = fq.allocate(as_model(arrays), weights, prices, wealth, lot=lot)
    assert not np.any(found.shares % lot)
    assert found.shares[0] == 0
    assert np.all(found.shares * weights >= 0)
    assert found.cash >= 0
    assert_allclose(found.cash + found.shares @ prices, wealth, rtol=1e-14)
    assert_allclose(found.weights, found.shares * prices / wealth, rtol=1e-14)
    assert_allclose(found.tracking_error, error(arrays, found.shares, weights, prices, wealth))
    simple = largest_remainders(weights, prices, wealth, lot)
    assert found.tracking_error <= error(arrays, simple, weights, prices, wealth) * (1 + 1e-12)


def test_it_is_close_to_enumeration():
    ratios = []
    for seed in range(40):
        arrays, weights, prices = account(seed, 5)
        near = [np.arange(-3, 5) + n for n in np.floor(weights * 3000 / prices)[1:]]
        every = np.array(list(itertools.product([0], *near)))
        every = every[np.all(every >= 0, axis=1) & (every @ prices <= 3000)]
        found = fq.allocate(as_model(arrays), weights, prices, 3000).tracking_error
        ratios.append(found / error(arrays, every, weights, prices, 3000).min())
    assert np.mean(np.array(ratios) < 1 + 1e-9) >= 0.9


MODEL = fq.FactorModel(
    pd.DataFrame([1.0, 1.2, 0.8], list("abc")), factor_var=[0.04], specific_var=[0.1] * 3
)
PRICES = pd.Series([10.0, 10.0, 10.0], list("cab"))


@pytest.mark.parametrize(
    ("held", "wanted", "wealth", "shares"),
    [
        ([130, 270, 0], [170, 230, 600], 1000, [130, 270, 600]),  # within half a lot
        ([130, 270, 55], [340, 660, 0], 1000, [330, 670, 0]),  # an odd lot is closed
        ([500, 500, 0], [455, 455, 0], 910, [400, 500, 0]),  # the cash needs a sale
        ([-10, 0, 0], [5, 500, 0], 1000, [90, 500, 0]),  # no sign is wrong
    ],
)
def test_trades_from_held_shares(held, wanted, wealth, shares):
    found = fq.allocate(MODEL, np.array(wanted) / wealth, PRICES, 10 * wealth, lot=100, held=held)
    assert sorted(found.shares) == sorted(shares)
    assert list(found.shares.index) == list("abc")


def test_a_fund_at_its_target_does_not_trade():
    for seed in range(20):
        arrays, _, prices = account(seed, 30)
        held = np.random.default_rng(seed).uniform(1, 900, 30).round(3)
        found = fq.allocate(
            as_model(arrays), held * prices / (held @ prices), prices, held @ prices, held=held
        )
        assert_array_equal(found.shares, held)


def test_batches_and_jit_agree_with_single_calls():
    arrays, weights, prices = account(0, 8)
    model, wealth = as_model(arrays), np.array([1e3, 1e4, -1.0])
    batch = fq.allocate(model, weights, prices, wealth[:2])
    traced = jax.jit(jax.vmap(lambda w: fq.allocate(model, weights, prices, w)))(wealth)
    for i in range(2):
        assert_array_equal(batch[i].shares, fq.allocate(model, weights, prices, wealth[i]).shares)
        assert_array_equal(traced.shares[i], batch.shares[i])
    assert np.isnan(traced.cash[2])


def test_money_keeps_its_cents_in_float32():
    code = """
import factorqp_jax as fq
model = fq.FactorModel([[1.0], [1.0]], factor_var=[0.04], specific_var=[0.1, 0.1])
found = fq.allocate(model, fq.min_variance(model).weights, [0.07, 123.45], 987654321.01)
print(abs(found.cash + found.shares @ [0.07, 123.45] - 987654321.01), found.cash)"""
    lost, cash = map(float, python(code).split())
    assert lost < 1e-6
    assert 0 <= cash < 124


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"prices": {"a": 1.0}}, "prices has no positive number for the assets 'b'"),
        ({"weights": [np.nan, 1, 0]}, "weights is NaN or infinite for the assets 'a'"),
        ({"wealth": 0}, "wealth is 0.0"),
        ({"lot": 0}, "lot is not a positive"),
        ({"held": {"z": 1}}, "unknown asset labels 'z'"),
    ],
)
def test_bad_input(change, message):
    given = {"weights": {"a": 0.5, "b": 0.5}, "prices": {"a": 1.0, "b": 2.0}, "wealth": 100}
    assert list(fq.allocate(MODEL, **given).shares) == [50, 25, 0]
    with pytest.raises(ValueError, match=message):
        fq.allocate(MODEL, **given | change)


def test_weights_beyond_the_wealth_are_cut():
    with pytest.warns(UserWarning, match="add up to 1.5"):
        found = fq.allocate(MODEL, [0.5] * 3, PRICES, 1e7)
    assert found.shares.sum() == 1e6
