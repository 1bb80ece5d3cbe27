"""Sweeps of backtests and of dicts, their standard errors, `until`, and a growing count."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import factorqp_jax as fq
from tests.sweeps.test_sweeps import SHOCKS, contents


def run(scenario, solve, **more):
    return fq.sweep(scenario, solve, progress=False, **more)


def test_backtests_count_unless_they_have_no_result(tmp_path):
    history = pd.DataFrame(np.random.default_rng(0).normal(0.01, 0.05, (60, 2)), columns=["a", "b"])
    history.iloc[3], history.iloc[4], history.iloc[5] = -0.9, np.inf, 0.5
    paths = fq.scenarios.resampled_paths(history, 12)

    def solve(returns, benchmark=pd.Series({"b": 0.2, "a": 0.8})):  # noqa: B008
        def policy(now):
            return jnp.where(now.history[0] == 0.5, jnp.nan, 0.6)

        def keep(now, _):
            return {"before": now.wealth}

        return fq.backtest(policy, returns, window=1, benchmark=benchmark, keep=keep)

    with pytest.warns(UserWarning) as caught:
        found = run(
            paths, solve, keep=["wealth", "before"], count=50, chunk_size=20, folder=tmp_path
        )
    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), np.arange(50))
    direct = jax.vmap(lambda key: solve(paths(key), np.array([0.8, 0.2])))(keys)
    summary, sound = direct.summary(252), np.isfinite(direct.wealth[:, -1])
    assert found.failures == {fq.Status.INVALID_INPUT: np.sum(~sound)}
    assert np.sum(found.status == fq.Status.RUINED) == summary["ruined"].sum() > 0
    for name, values in summary.items():
        assert_allclose(found.mean(name), np.mean(np.asarray(values)[sound]), rtol=1e-12)
    stalled = np.sum(summary["failed_solves"][sound] > 0)
    assert str(caught[-1].message).startswith(f"{stalled} of the backtests had dates on which")
    assert "no dates" in str(caught[0].message)
    stored = fq.load_sweep(tmp_path)
    assert_allclose(stored.figures["before"][sound], direct.figures["before"][sound])
    assert set(stored.to_frame()) == {"status", *summary}
    with pytest.raises(AttributeError, match="Only a sweep of solutions"):
        _ = stored.mean_weights

    from matplotlib.figure import Figure

    for result in (stored, direct):
        ax = fq.plots.fan(result, ax=Figure().subplots(), bands=[0.8])
        assert_allclose(ax.lines[0].get_ydata(), np.median(direct.wealth[sound], axis=0))
        top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
        assert top == pytest.approx(np.quantile(direct.wealth[sound], 0.9, axis=0).max())
        assert f"({np.sum(~sound)} failed)" in ax.lines[0].get_label()


def test_intervals_cover_a_known_mean_and_leave_failures_out():
    """Each of the figure's 2,000 entries is an independent study of E[U²] = 1/3."""

    def solve(u):
        return {"square": u[1:] ** 2, "gate": jnp.where(u[0] < 0.25, jnp.nan, u[0])}

    found = run(lambda key: jax.random.uniform(key, (2001,)), solve, count=400, chunk_size=150)
    assert 70 < found.failures[fq.Status.INVALID_INPUT] < 130
    covered = np.abs(found.mean("square") - 1 / 3) < 1.96 * found.standard_error("square")
    assert covered.mean() == pytest.approx(0.95, abs=0.015)
    assert found.standard_error("gate") == pytest.approx(found.to_frame().gate.sem())


def test_until_and_a_growing_folder(tmp_path):
    def study(**more):
        given = {"count": 4000, "chunk_size": 100} | more
        return run(lambda key: jax.random.normal(key), lambda z: {"final": 1e6 + z}, **given)

    whole = study()
    values = pd.Series(whole.figures["final"])
    needed = next(n for n in range(100, 4001, 100) if values[:n].sem() <= 0.04)
    found = study(until={"final": 0.04}, folder=tmp_path)
    assert 100 < found.completed == needed < found.count
    assert pickle.loads(pickle.dumps(found)).mean("final") == found.mean("final")
    before = contents(tmp_path)
    assert study(until={"final": 0.04}, folder=tmp_path).completed == needed
    assert contents(tmp_path) == before

    with pytest.warns(UserWarning, match=r"After all 4,050 scenarios.*final is 0.01.*Raise count"):
        longer = study(count=4050, until={"final": 0.001}, folder=tmp_path)
    assert_array_equal(longer.figures["final"][:4000], whole.figures["final"])
    del before["sweep.json"]
    assert before.items() < contents(tmp_path).items()
    assert repr(fq.load_sweep(tmp_path)) == "Sweep(4,050 scenarios: 4,050 SOLVED)"
    with pytest.raises(ValueError, match="until names 'last', which the sweep does not keep"):
        study(until={"last": 0.1})
    assert study(count=10**5, chunk_size=None, until={"final": 0.04}).completed < needed + 256


def test_a_grid_has_a_row_and_a_mean_for_each_point():
    def solve(model):
        return fq.target_return(model, np.linspace(0, 1, 30), np.array([0.5, 2.0]))

    def keep(model, solution):
        return {"market": model.factor_var[0], "weights": solution.weights}

    found = run(SHOCKS, solve, keep=keep, count=9)
    frame = found.to_frame()
    assert frame.index.names == ["scenario", "point"]
    assert_array_equal(frame.volatility.unstack(), found.figures["volatility"])
    assert_array_equal(frame.status.unstack(), [[0, fq.Status.INFEASIBLE]] * 9)
    assert set(frame) == set(found.figures) - {"weights"}
    assert_allclose(found.mean("volatility"), frame.volatility.unstack().mean())
    assert_allclose(found.standard_error("volatility"), frame.volatility.unstack().sem())

    plain = run(lambda key: jax.random.normal(key, (2,)), lambda z: {"z": z}, count=9)
    assert_array_equal(plain.to_frame().z.unstack(), plain.figures["z"])


def test_the_dispersion_bias_does_not_vanish_as_assets_are_added():
    """Goldberg, Papanicolaou and Shkolnik's bias, for one factor and a fixed number of dates.

    Let b be the true loadings, h PCA's, and z the flat vector, each of length 1. As p grows,
    ⟨h, z⟩/⟨b, z⟩ tends to √(s/(1 + s)), where s = χ²σ²·mean(β²)/δ², and χ² has one degree of
    freedom less than the dates. So h is always too dispersed, and the least variance that it
    promises falls to zero while the true variance of that portfolio does not.
    """
    dates, factor, specific = 12, 0.03, 0.25
    ratios = []
    for p in (200, 3200):
        betas = 1 + 0.4 * stats.norm.ppf((np.arange(p) + 0.5) / p)
        truth = fq.FactorModel(betas[:, None], factor_var=factor, specific_var=specific)

        def solve(estimate, truth=truth, betas=betas):
            h = estimate.loadings[:, 0]
            model = estimate.replace(specific_var=estimate.specific_var.mean())
            least = fq.min_variance(model, constraints=fq.Constraints(-np.inf))
            flatness = jnp.abs(h.sum()) / jnp.linalg.norm(h) / (betas.sum() / np.linalg.norm(betas))
            return {"flatness": flatness, "ratio": least.variance / truth.variance(least.weights)}

        found = run(fq.scenarios.estimation_error(truth, dates), solve, count=400)
        ratios.append((found.mean("ratio"), found.standard_error("ratio")))
    strength = factor * np.mean(betas**2) / specific
    limit = stats.chi2(dates - 1).expect(lambda x: np.sqrt(strength * x / (1 + strength * x)))
    assert abs(found.mean("flatness") - limit) < 3 * found.standard_error("flatness") < 0.02
    (few, few_error), (many, many_error) = ratios
    assert many + 3 * many_error < (few - 3 * few_error) / 5
