"""The warning about dates without a trade gives the advice that fits their cause."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import factorqp_jax as fq
from benchmarks.families import as_model, market

MODEL = as_model(market(0, (), 3, 1))
RETURNS = pd.DataFrame(np.full((7, 3), 0.01), columns=list("ABC"))


def warning(policy, returns=RETURNS, **given):
    with pytest.warns(UserWarning, match="nothing was traded") as caught:
        fq.backtest(policy, returns, window=1, **given)
    return str(caught[0].message)


@pytest.mark.parametrize(
    ("lower", "upper", "least", "words", "helps"),
    [
        ([0, 0.6, 0], 0.5, 0, "lower and upper bound of the asset 'B'", False),
        ([0, 0, 0], 0.2, 0, "upper bounds add up to less than the budget", False),
        ([0, 0, 0], 0.5, np.nan, "INVALID_INPUT: a bound or cap is NaN", False),
        ([0, 0, 0], 0.5, 0.9, "the row 'first'", True),
    ],
)
def test_a_penalty_is_advised_only_where_it_can_help(lower, upper, least, words, helps):
    rows = pd.DataFrame([[1.0, 0, 0]], ["first"], list("ABC"))
    numbers = {"lower": lower, "upper": upper, "row_lower": least}
    limits = fq.Constraints(rows=rows, **{n: np.array(v, float) for n, v in numbers.items()})
    text = warning(lambda _: fq.min_variance(MODEL, constraints=limits))
    assert words in text
    assert ("penalty" in text) == helps


def test_each_cause_has_its_first_date_in_a_batch_that_runs_in_stages(monkeypatch):
    monkeypatch.setattr("factorqp_jax.backtests.histories._WATCHED", 2)
    caps = np.ones((2, 7))
    caps[1, 3], caps[1, 5] = 0.1, -1

    def policy(now):
        return fq.min_variance(MODEL, constraints=fq.Constraints(upper=now.features))

    text = warning(policy, np.stack([RETURNS, RETURNS]), features=caps, every=2)
    assert "The first is 3 in history [1], which is INFEASIBLE: the upper bounds add up" in text
    assert "another cause is 5 in history [1], which is INFEASIBLE: no weight lies" in text


def test_weights_that_are_not_finite():
    text = warning(lambda now: jnp.full(3, jnp.where(now.index == 4, jnp.nan, 0.2)))
    assert "The first is 4, which is INVALID_INPUT: a weight that the policy returned" in text
