"""Sensitivities against the solver's derivatives, and explanations that add up."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import factorqp_jax as fq
from benchmarks.families import as_model, expected_returns, market

B, V, D = ARRAYS = market(0, (), 15, 3)
MODEL, MU = as_model(ARRAYS), expected_returns(0, (15,))


def paper_terms(loadings, v, d):
    s = fq.min_variance(as_model((loadings, v, d)))
    return {"theta": s.theta, "w": s.weights / s.variance, "weights": s.weights}


def test_the_formulas_of_section_4():
    rng = np.random.default_rng(0)
    dB, dv, dd = tangents = [rng.standard_normal(a.shape) for a in ARRAYS]
    at, found = jax.jvp(paper_terms, list(ARRAYS), tangents)
    theta, w, x = (np.asarray(at[name]) for name in ("theta", "w", "weights"))
    held, r = (w > 0) / D, dB @ theta + dd * w
    dtheta = np.linalg.solve(
        np.diag(1 / V) + (B.T * held[None]) @ B, dv * theta / V**2 + dB.T @ w - B.T @ (held * r)
    )
    dw = -held * (B @ dtheta + r)
    for name, wanted in {
        "theta": dtheta,
        "w": dw,
        "weights": (dw - x * dw.sum()) / w.sum(),
    }.items():
        assert_allclose(found[name], wanted, atol=1e-11 * np.abs(wanted).max())


def test_sensitivities_are_parts_of_the_jacobian():
    jacobian = jax.jit(jax.jacrev(paper_terms, (0, 1, 2)))(*ARRAYS)
    j, each = int(np.argmax(fq.min_variance(MODEL).weights)), np.arange(15)
    own, one = fq.sensitivities(MODEL).check(), fq.sensitivities(MODEL, j)
    for i, by in enumerate(("loadings", "factor_var", "specific_var")):
        assert_allclose(
            getattr(own, f"theta_by_{by}"), np.moveaxis(jacobian["theta"][i], 0, -1), atol=1e-10
        )
        for name in ("w", "weights"):
            whole = jacobian[name][i]
            assert_allclose(
                getattr(own, f"{name}_by_{by}"), whole if i == 1 else whole[each, each], atol=1e-9
            )
            assert_allclose(
                getattr(one, f"{name}_by_{by}"), whole if i == 1 else whole[:, j], atol=1e-9
            )


def test_the_real_model_by_label(data):
    model = fq.read_risk_model(data / "riskprism")
    solution, found = fq.min_variance(model), fq.sensitivities(model)
    top = solution.weights.idxmax()
    step = 1e-7 * (np.array(model.assets) == top)
    ahead, behind = (
        fq.min_variance(model.replace(specific_var=model.specific_var + s)).weights
        for s in (step, -step)
    )
    assert_allclose(found.weights_by_specific_var[top], (ahead - behind)[top] / 2e-7, rtol=1e-6)
    assert found.weights_by_loadings.shape == (6307, 40)
    explanation = fq.explain(model, solution)
    assert explanation.assets.index[0] == top
    assert (explanation.score < 1).equals(solution.weights > 0)
    assert "ind_Util" in explanation.factors.index
    assert top in explanation._repr_html_()


def test_the_papers_threshold_is_one():
    solution = fq.min_variance(MODEL)
    explanation = fq.explain(MODEL, solution)
    assert_allclose(explanation.factor_scores, B * np.asarray(solution.theta)[None], rtol=1e-11)
    assert_allclose(explanation.threshold, 1, rtol=1e-12)
    assert_allclose(explanation.gap, np.maximum(B @ solution.theta - 1, 0), atol=1e-12)


@pytest.mark.parametrize(
    ("objective", "number"),
    [
        ("mean_variance", 3.0),
        ("target_return", 0.07),
        ("target_volatility", 0.1),
        ("max_sharpe", 0.01),
        ("solve_qp", None),
    ],
)
def test_the_parts_add_up(objective, number):
    even, is_ratio = np.ones(15) / 15, objective == "max_sharpe"
    given = dict(
        constraints=fq.Constraints(
            upper=0.2, rows=fq.group_rows(np.arange(15) % 3), row_upper=0.36, max_leverage=2
        ),
        trading=fq.Trading(even, 0.002 * (not is_ratio), 0.01 * (not is_ratio), max_turnover=0.9),
        benchmark=None if is_ratio else even,
    )
    solution = getattr(fq, objective)(MODEL, MU, *[number] * (number is not None), **given).check()
    e = fq.explain(MODEL, solution, MU, **given)
    x, variance = np.asarray(solution.weights), float(solution.variance)
    assert_allclose(
        [e.asset_risk.sum(), e.factor_risk.sum() + e.specific_risk], variance, rtol=1e-11
    )
    active = x - even * (not is_ratio)
    assert_allclose(e.score, B @ (V * (B.T @ active)) / variance, atol=1e-11)
    # Without a cost, the threshold would be a sum of multiples of μ, of 1 and of the rows.
    sectors = np.arange(15) % 3 == np.arange(3)[:, None]
    excess = MU[None] - (number if is_ratio else 0)
    for part, basis in [(e.return_part, excess), (e.budget_part + e.rows_part, sectors)]:
        fitted = basis.T @ np.linalg.lstsq(basis.T * 1.0, part)[0]
        assert_allclose(part, fitted, atol=1e-11)
    assert_allclose(
        variance * (e.threshold - e.score + e.gap) / D, x - even * (not is_ratio), atol=1e-10
    )
    assert np.all((e.gap > 0) == (x == 0))
    assert np.all((e.gap < 0) == (x == 0.2))
    assert set(e.limits.index) - {"budget", "target", "turnover"} == {
        f"row {j}" for j in np.flatnonzero(np.isclose(e.row_values, 0.36))
    }
    with pytest.raises(ValueError, match="not optimal for these arguments"):
        fq.explain(MODEL, solution, MU[::-1], **given)


def test_the_gap_is_the_distance_to_entering():
    solution = fq.mean_variance(MODEL, MU, 3.0)
    e, out = fq.explain(MODEL, solution, MU), int(np.argmin(solution.weights))
    needed = e.gap[out] * 3.0 * solution.variance
    assert_allclose(e.bound_prices[out], -needed)
    raised = MU[None] + np.outer([0.999, 1.001], needed * np.eye(15)[out])
    assert (fq.mean_variance(MODEL, raised, 3.0).weights[:, out] > 0).tolist() == [False, True]


def test_plots_draw_what_they_are_given():
    from matplotlib.figure import Figure

    names = [f"${i}^$" for i in range(15)]  # not valid as mathematics
    model = MODEL.replace(specific_var=pd.Series(D, names))
    solution, frontier = fq.min_variance(model), fq.efficient_frontier(model, MU, 5)
    result = fq.sweep(fq.scenarios.shocks(model), count=40, progress=False)
    figure = Figure()
    axes = figure.subplots(5)
    assert fq.plots.weights(solution, axes[0], most=3) is axes[0]
    assert_allclose([bar.get_width() for bar in axes[0].patches], np.sort(solution.weights)[-3:])
    assert_allclose(fq.plots.frontier(frontier, axes[1]).lines[0].get_xdata(), frontier.volatility)
    explanation = fq.explain(model, solution)
    bars = fq.plots.factor_scores(explanation, axes[2], factors=2).patches
    assert_allclose(
        np.reshape([bar.get_height() for bar in bars], (3, 15)).sum(axis=0),
        np.sort(explanation.score),
    )
    assert (
        sum(bar.get_height() for bar in fq.plots.distribution(result, "held", axes[3]).patches)
        == 40
    )
    assert fq.plots.weights(result, axes[4]).patches[-1].get_width() == result.mean_weights.max()
    figure.draw_without_rendering()
