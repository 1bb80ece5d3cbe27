"""With costs, assets that are not held stay outside the working set until they want to trade."""

import numpy as np
import pytest

import factorqp_jax as fq
from benchmarks.families import as_model, expected_returns, market
from benchmarks.reference import fund_error

COUNT, P = 130, 1501  # enough for a shared start, and not a whole number of vectors


@pytest.mark.parametrize("held", [0, 60])
@pytest.mark.parametrize("lower", [0.0, -0.01])
def test_a_rebalance_is_optimal_for_every_asset(options, lower, held):
    rng, arrays = np.random.default_rng(held), market(0, (COUNT,), P, 4, shared=True)
    mu, previous = expected_returns(1, (COUNT, P)), np.zeros(P)
    previous[[P - 1, *rng.choice(P - 1, held, replace=False)][:held]] = 1 / 60
    bounds = np.full(P, lower), np.where(rng.random(P) < 0.1, 0, 0.03)
    bounds[0][7], bounds[1][7] = 0.002, 0.03  # this one cannot rest at zero
    limits = {"lower": bounds[0], "upper": bounds[1], "max_leverage": 1.2}
    costs = {"previous": previous, "linear_cost": rng.uniform(0, 0.01, P), "impact": 0.02}
    costs |= {"short_cost": 0.003, "max_turnover": 0.6 if held else 1.15}
    given = {"constraints": fq.Constraints(**limits), "trading": fq.Trading(**costs)}
    found = fq.mean_variance(as_model(arrays), mu, 5.0, **given, options=options).check()
    assert fund_error(arrays, 5.0, mu, limits | costs, found).max() < 1e-9


def test_a_row_that_only_assets_outside_the_set_can_meet(options):
    arrays, mu = market(0, (), P, 4), expected_returns(1, (P,))
    last = np.arange(P) >= P - 3
    mu[last] = -1
    limits = fq.Constraints(upper=0.05, rows=last[None], row_lower=[[0.1], [0.2]])
    trading = fq.Trading(np.where(np.arange(P) < 50, 0.02, 0), 0.002, max_turnover=0.5)
    found = fq.mean_variance(
        as_model(arrays), mu, constraints=limits, trading=trading, options=options
    )
    assert found.status.tolist() == [fq.Status.SOLVED, fq.Status.INFEASIBLE]
    assert found.weights[0, last].sum() == pytest.approx(0.1)
