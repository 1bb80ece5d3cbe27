"""``max_trade`` gives the portfolio of bounds that are narrowed by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import factorqp_jax as fq
from benchmarks.families import as_model, expected_returns, market

pytestmark = pytest.mark.usefixtures("needs_kernel")
MODEL = as_model(market(0, (), 6, 2))
MU = expected_returns(1, (6,))
HELD = np.array([0.6, 0.1, 0.1, 0.1, 0.07, 0.03])
CAPPED = fq.Constraints(upper=0.3)
# The first weight has drifted, and can only come down to 0.5.
NARROWED = fq.Constraints([0.5, 0, 0, 0, 0, 0], [0.5, 0.2, 0.2, 0.2, 0.17, 0.13])


@pytest.mark.parametrize("objective", [fq.mean_variance, fq.max_sharpe])
def test_it_narrows_the_bounds_and_reports_drift(objective):
    found = objective(
        MODEL, MU, constraints=CAPPED, trading=fq.Trading(HELD, max_trade=0.1)
    ).check()
    assert_allclose(found.weights, objective(MODEL, MU, constraints=NARROWED).weights, atol=1e-9)
    assert np.abs(found.trades).max() <= 0.1
    assert found.breaches.amount.to_dict() == pytest.approx({"bounds": 0.2})


def test_batches_bad_values_and_derivatives():
    def solve(cap):
        return fq.mean_variance(
            MODEL, MU, constraints=CAPPED, trading=fq.Trading(HELD, max_trade=cap)
        )

    found = solve(np.array([[0.1], [np.inf], [-1], [np.nan]]))
    assert found.status.tolist() == [fq.Status.SOLVED] * 2 + [fq.Status.INVALID_INPUT] * 2
    assert found.breaches.index.tolist() == [(0, "bounds")]
    slope = jax.grad(lambda cap: jnp.nansum(solve(cap).weights * MU[None]))
    caps = np.array([[0.09], [np.inf], [-1], [np.nan]])
    up, down = (solve(caps + step).weights[0] @ MU for step in (1e-6, -1e-6))
    assert_allclose(slope(caps)[:, 0], [(up - down) / 2e-6, 0, 0, 0], rtol=1e-6)


def test_with_a_soft_row_a_count_and_a_backtest():
    limits = fq.Constraints(
        upper=0.3, rows=np.eye(6)[:1], row_upper=0.25, row_penalty=0.01, max_holdings=5
    )

    def policy(now):
        trading = fq.Trading(now.weights, max_trade=0.1)
        return fq.min_variance(MODEL, constraints=limits, trading=trading)

    result = fq.backtest(policy, np.zeros((4, 6)), window=1, initial=HELD)
    assert_allclose(result.weights[:, 0], [0.5, 0.4, 0.3])
    assert np.count_nonzero(result.weights, axis=1).max() <= 5
    first = result.breaches.amount.droplevel(0)[:2].to_dict()
    assert first == pytest.approx({"row 0": 0.25, "bounds": 0.2})


def test_relax_keeps_it():
    limits = fq.Constraints(rows=np.eye(6)[1:2], row_lower=0.5)
    remedy = fq.relax(MODEL, constraints=limits, trading=fq.Trading(HELD, max_trade=0.1))
    assert remedy.limits.alone.tolist() == pytest.approx([0.2])
