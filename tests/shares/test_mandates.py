"""``allocate`` within a mandate, judged by dense arithmetic and by enumeration."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import factorqp_jax as fq
from benchmarks.families import as_model, index_weights, market
from tests.helpers import dense

TWO = fq.FactorModel(
    pd.DataFrame([1.0, 1.2], ["a", "b"]), factor_var=[0.04], specific_var=[0.1] * 2
)


def small_account(seed):
    """Five assets, and a mandate that the target weights meet with little room."""
    rng = np.random.default_rng(seed)
    prices = rng.uniform(40, 300, 5).round(2)
    held = np.floor(rng.dirichlet(np.ones(5)) * 5000 / prices) + (seed % 3 == 0) * 0.25
    previous = held * prices / 5400
    x = rng.dirichlet(4 * np.ones(5))
    rows = np.array([[1.0, 1, 0, 0, 0], rng.uniform(40, 90, 5)])
    error = np.sqrt((x - 0.2) @ dense(*market(seed, (), 5, 2)) @ (x - 0.2))
    limits = {
        "upper": x.max(),
        "min_holding": 0.9 * x.min(),
        "rows": rows,
        "row_lower": rows @ x - [rng.choice([0, 1]), 1],
        "tracked": np.full(5, 0.2),
        "max_tracking_error": error * rng.choice([1, 9]),
    }
    costs = {
        "linear_cost": 0.004,
        "fixed_cost": 0.0005,
        "min_trade": np.abs(x - previous).min(),
        "max_trade": np.abs(x - previous).max(),
        "max_turnover": np.abs(x - previous).sum(),
    }
    return x, prices, held, limits, costs


def keeps(shares, prices, held, limits, costs, cov):
    x, t = shares * prices / 5400, np.abs(shares - held) * prices / 5400
    room = [
        1 - np.sum(x + 0.004 * t + 0.0005 * (t > 0), axis=1, keepdims=True),
        limits["upper"] - x,
        np.where(x > 0, x - limits["min_holding"], 0),
        x @ limits["rows"].T - limits["row_lower"],
        limits["max_tracking_error"] ** 2 - np.sum((x - 0.2) @ cov * (x - 0.2), 1, keepdims=True),
        np.where(t > 0, t - costs["min_trade"], 0),
        costs["max_trade"] - t,
        costs["max_turnover"] - np.sum(t, axis=1, keepdims=True),
    ]
    return np.all(np.hstack(room) >= -1e-11, axis=1)


def test_against_enumeration():
    ratios, impossible = [], 0
    for seed in range(40):
        x, prices, held, limits, costs = small_account(seed)
        arrays = market(seed, (), 5, 2)
        cov = dense(*arrays)
        mandate = {
            "constraints": fq.Constraints(**limits),
            "trading": fq.Trading(held * prices / 5400, **costs),
        }
        found = fq.allocate(as_model(arrays), x, prices, 5400, held=held, **mandate)
        assert found.cash >= found.costs
        assert (
            keeps(found.shares[None], prices, held, limits, costs, cov)[0] == found.breaches.empty
        )
        nearest = held + np.rint(x * 5400 / prices - held)
        every = np.array(list(itertools.product(*(n + np.arange(-2, 3) for n in nearest))))
        every = every[keeps(every, prices, held, limits, costs, cov) & np.all(every >= 0, axis=1)]
        if not len(every):
            impossible += 1
            continue
        assert found.breaches.empty
        apart = every * prices / 5400 - x
        ratios.append(found.tracking_error / np.sqrt(np.sum(apart @ cov * apart, axis=1).min()))
    assert 0 < impossible < len(ratios)
    assert np.median(ratios) < 1 + 1e-9
    assert np.mean(ratios) < 1.05


def test_a_book_keeps_binding_bands_at_any_wealth_and_equals_single_calls():
    rng = np.random.default_rng(0)
    model, index = as_model(market(0, (), 120, 4)), index_weights(3, (120,))
    prices = np.exp(rng.normal(4, 0.8, 120)).round(2)
    wealth = np.array([2e5, 1e7, 1e9])
    held = np.floor(rng.dirichlet(200 * index, 3) * wealth[:, None] / prices)
    rows = np.vstack([fq.group_rows(rng.integers(0, 6, 120)), rng.uniform(30, 90, 120)])
    lower, upper = rows @ index + [[*[-0.005] * 6, 3], [*[0.005] * 6, np.inf]]
    limits = fq.Constraints(upper=0.04, rows=rows, row_lower=lower, row_upper=upper)
    previous = held * prices / wealth[:, None]
    costs = {"linear_cost": 0.001, "sell_cost": 0.002, "impact": 0.01, "max_turnover": 0.5}
    trading = fq.Trading(previous, **costs)
    mu = rng.normal(0.05, 0.03, 120)
    x = fq.mean_variance(model, mu, 5, constraints=limits, trading=trading).check().weights
    found = fq.allocate(model, x, prices, wealth, held=held, constraints=limits, trading=trading)

    w, t = found.weights, found.weights - previous
    assert found.breaches.empty
    assert np.all((lower - 1e-11 <= w @ rows.T) & (w @ rows.T <= upper + 1e-11))
    assert w.max() <= 0.04 and np.abs(t).sum(axis=1).max() <= 0.5 + 1e-11
    paid = np.sum(np.where(t > 0, 0.001, -0.002) * t + 0.01 * np.abs(t) ** 1.5, axis=1)
    assert_allclose(found.costs, paid * wealth)
    assert np.all((found.costs <= found.cash) & (found.cash < found.costs + 1e-3 * wealth))
    assert np.all(np.abs(w - np.asarray(x)).max(axis=1) < 2 * paid + 3 * prices.max() / wealth)
    for i in range(3):
        own = {"constraints": limits, "trading": fq.Trading(previous[i], **costs), "held": held[i]}
        assert_array_equal(
            fq.allocate(model, x[i], prices, wealth[i], **own).shares, found.shares[i]
        )


def test_a_dear_share_moves_no_other_far():
    found = fq.allocate(TWO, [0.15, 0.15], [400_000, 10], 1e6)
    assert found.shares["a"] == 0
    assert 15_000 <= found.shares["b"] <= 16_000


def test_closing_an_odd_lot_pays_for_the_rest():
    found = fq.allocate(TWO, [0.6, 0.4], 100.0, 15_000, lot=100, held=[90, 90])
    assert found.shares.tolist() == [90, 0]


def test_weights_beyond_the_budget_shrink_in_proportion():
    found = fq.allocate(TWO, [0.6, 0.4], 1.0, 1e6, constraints=fq.Constraints(budget=0.5))
    assert found.shares.tolist() == [300_000, 200_000]


def test_cash_comes_before_a_floor_that_whole_lots_cannot_meet():
    limits = fq.Constraints(lower={"a": 0.5, "b": 0.5})
    found = fq.allocate(TWO, [0.5, 0.5], [30, 70], 1000, constraints=limits)
    assert found.shares.tolist() == [17, 7]
    assert found.breaches.amount.to_dict() == pytest.approx({"lower of b": 0.01})
    both = jax.jit(
        jax.vmap(lambda w: fq.allocate(TWO, [0.5, 0.5], [30, 70], w, constraints=limits))
    )
    assert both(np.array([1000.0, 2100.0])).breaches.index.tolist() == [(0, "lower of b")]


def test_drift_comes_back_only_as_far_as_max_trade_allows():
    mandate = {
        "constraints": fq.Constraints(upper=0.6),
        "trading": fq.Trading([0.9, 0.1], max_trade=0.105),
    }
    found = fq.allocate(TWO, [0.795, 0.205], 10, 1000, held=[90, 10], **mandate)
    assert found.shares.tolist() == [80, 20]
    assert found.breaches.amount.to_dict() == pytest.approx({"upper of a": 0.2})


def test_a_soft_limit_is_reported_but_not_forced():
    limits = fq.Constraints(rows=[[1.0, 0]], row_upper=0.2, row_penalty=0.01)
    found = fq.allocate(TWO, [0.5, 0.5], 10, 1000, constraints=limits)
    assert found.breaches.amount.to_dict() == pytest.approx({"row 0": 0.3})


def test_previous_without_held_and_against_it():
    trading = fq.Trading(np.float32([0.3, 0.7]), fixed_cost=0.01)
    found = fq.allocate(TWO, [0.3, 0.7], 10, 1000, trading=trading)
    assert (found.shares.tolist(), found.costs) == ([30, 70], 0)
    with pytest.warns(UserWarning, match="previous differs from held"):
        fq.allocate(TWO, [0.3, 0.7], 10, 1000, held=[50, 50], trading=trading)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"trading": fq.Trading(0, {"a": -1, "b": 0})},
            "linear_cost is NaN or negative for .* 'a'",
        ),
        ({"constraints": fq.Constraints(0.5, 0.4)}, "lower is above upper"),
        ({"trading": fq.Trading({"b": 1}), "held": {"b": 1}}, "prices has no positive .* 'b'"),
        ({"wealth": [1, -2]}, r"In scenario \(1,\), wealth is -2.0"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        fq.allocate(TWO, **{"weights": {"a": 1}, "prices": {"a": 1}, "wealth": 9} | change)
