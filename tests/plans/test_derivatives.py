"""A plan's derivatives against finite differences."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import factorqp_jax as fq
from benchmarks.families import as_model, expected_returns, market

P, H = 12, 4
RNG = np.random.default_rng(0)
LOADINGS, VAR, SPECIFIC = market(0, (), P, 2)
INPUTS = {
    "loadings": LOADINGS, "var": VAR, "specific": SPECIFIC * (np.arange(P) != 5),
    "mu": 2 * expected_returns(1, (H, P)) - 0.4 * (np.arange(P) == 0)[None], "aversion": 2.0,
    "benchmark": np.full(P, 1 / P), "previous": RNG.dirichlet(np.full(P, 20.0)),
    "final": RNG.dirichlet(np.full(P, 20.0)), "lower": -0.031, "upper": 0.23,
    "rows": RNG.normal(size=(2, P)), "row_upper": np.array([0.1, -0.5]), "row_penalty": 0.01,
    "leverage": 1.05, "turnover": 0.45, "max_trade": RNG.uniform(0.06, 0.12, P),
    "linear": 0.01, "sell": 0.02, "quadratic": 0.05, "impact": 0.03, "short": 0.004,
}  # fmt: skip


def planned(a):
    return fq.plan(
        as_model((a["loadings"], a["var"], a["specific"])),
        a["mu"],
        a["aversion"],
        constraints=fq.Constraints(
            a["lower"], a["upper"], rows=a["rows"], row_upper=a["row_upper"],
            row_penalty=a["row_penalty"], max_leverage=a["leverage"],
        ),
        trading=fq.Trading(
            a["previous"], a["linear"], a["quadratic"], a["turnover"], sell_cost=a["sell"],
            impact=a["impact"], short_cost=a["short"], max_trade=a["max_trade"],
        ),
        benchmark=a["benchmark"],
        final=a["final"],
    )  # fmt: skip


def test_every_input():
    found, weights = planned(INPUTS).check(), RNG.normal(size=(H, P))
    x, trades = np.asarray(found.weights), np.abs(found.trades)
    assert (trades == 0).any() and np.isclose(trades, INPUTS["max_trade"]).any()
    assert np.isclose(trades.sum(1), 0.45).any() and (x < 0).any() and len(found.breaches)

    @jax.jit
    def loss(inputs):
        found = planned(inputs)
        return (weights * found.weights).sum() + found.objective

    slopes = jax.jit(jax.grad(loss))(INPUTS)
    for name, value in INPUTS.items():
        step = 1e-7 * RNG.normal(size=np.shape(value)) * np.abs(value)
        if name == "final":
            step -= step.mean()  # or it would break the budget
        ahead, behind = (loss(INPUTS | {name: value + s}) for s in (step, -step))
        assert_allclose(2 * np.sum(slopes[name] * step), ahead - behind, 1e-4, 2e-14, err_msg=name)


@pytest.mark.slow
def test_a_failed_plan_spoils_no_shared_gradient_and_second_derivatives_are_right():
    mu = np.stack([INPUTS["mu"], np.nan * INPUTS["mu"]])

    def loss(cost):
        trading = fq.Trading(INPUTS["previous"], cost, 0.05)
        found = fq.plan(as_model((LOADINGS, VAR, SPECIFIC)), mu, trading=trading)
        return (found.weights[0] ** 3).sum() + jax.numpy.where(
            found.solved, found.objective, 0
        ).sum()

    both = jax.jit(lambda cost: jax.jvp(jax.grad(loss), [cost], [1.0]))
    curvature = both(0.01)[1]
    assert_allclose(curvature, (both(0.01 + 1e-7)[0] - both(0.01 - 1e-7)[0]) / 2e-7, rtol=1e-5)
    assert np.isfinite(curvature) and curvature != 0
