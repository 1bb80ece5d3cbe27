import errno
import json
import os
import socket
import time

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import factorqp_jax as fq
from benchmarks.families import as_model, market
from tests.helpers import ROOT, finish, python

MODEL = as_model(market(0, (), 30, 2))
SHOCKS = fq.scenarios.shocks(MODEL)
SETUP = """
import sys, jax, numpy as np, factorqp_jax as fq
from benchmarks.families import as_model, market
jax.config.update("jax_enable_x64", True)
def run(**more):
    shocks = fq.scenarios.shocks(as_model(market(0, (), 30, 2)))
    return fq.sweep(shocks, keep=["weights"], progress=False, **more)
"""


def run(scenario=SHOCKS, solve=fq.min_variance, **more):
    return fq.sweep(scenario, solve, **{"keep": ["weights"], "count": 50, "progress": False} | more)


def assert_same(first, second):
    assert first.figures.keys() == second.figures.keys()
    for name in first.figures.keys() - {"iterations"}:  # which depend on the chunks
        assert_allclose(first.figures[name], second.figures[name], atol=1e-13)
    assert_allclose(first.std_weights, second.std_weights, atol=1e-14)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_summaries_leave_failures_out():
    def scenario(key):
        return SHOCKS(key), jax.random.uniform(key, (1,), maxval=0.2)

    def solve(drawn):
        return fq.min_variance(drawn[0], constraints=fq.Constraints(upper=drawn[1]))

    result = run(
        scenario,
        solve,
        keep=lambda drawn, s: {"x": s.weights, "cap": drawn[1][0]},
        key=3,
        chunk_size=7,
    )
    direct = jax.vmap(lambda i: solve(scenario(jax.random.fold_in(jax.random.key(3), i))))(
        np.arange(50)
    )
    x = np.asarray(direct.weights)[np.asarray(direct.solved)]
    assert 30 < len(x) < 50
    assert result.failures == {fq.Status.INFEASIBLE: 50 - len(x)}
    assert_allclose(result.figures["x"], direct.weights, atol=1e-14)
    assert_allclose(result.mean_weights, x.mean(axis=0), atol=1e-14)
    assert_allclose(result.std_weights, x.std(axis=0, ddof=1), atol=1e-14)
    assert_allclose(result.held_frequency, (x != 0).mean(axis=0))
    assert_array_equal(result.figures["held"], np.sum(np.asarray(direct.weights) > 0, axis=1))
    assert_allclose(result.quantiles(), np.nanquantile(direct.volatility, [0.05, 0.5, 0.95]))
    assert result.to_frame().cap.count() == len(x)


def test_chunks_follow_the_memory_budget_and_change_nothing(tmp_path):
    assert_same(run(memory=20_000, folder=tmp_path), run())
    assert 3 <= len(list(tmp_path.glob("part-*"))) < 50


def test_shocks_to_a_large_model_fill_chunks_that_share_a_start(needs_kernel):
    shocks = fq.scenarios.shocks(as_model(market(0, (), 16_000, 2)))
    found, alone = (run(shocks, keep=(), count=count).figures["iterations"] for count in (256, 64))
    assert found.mean() < 0.7 * alone.mean()


def test_a_sweep_compiles_once(compilations):
    returns, cap = np.random.default_rng(0).normal(0, 0.01, (40, 30)), [0.25]
    draw = fq.scenarios.bootstrap(returns, 2)

    def solve(model):
        return fq.min_variance(model, constraints=fq.Constraints(upper=cap[0]))

    run(lambda _: MODEL, count=1)  # compiles the small steps around a sweep
    compilations.clear()
    first = run(draw, solve, memory=300_000)
    assert_same(run(draw, solve, memory=300_000), first)
    assert len(compilations) == 1
    cap[0] = 0.04  # the same functions, but another program
    assert run(draw, solve, memory=300_000).figures["weights"].max() == 0.04


def test_a_solve_with_axes_of_its_own():
    result = run(
        solve=lambda m: fq.target_return(m, np.linspace(0, 1, 30), np.array([0.5, 2.0])),
        count=9,
        chunk_size=4,
    )
    assert result.failures == {fq.Status.INFEASIBLE: 9}
    assert_allclose(result.mean_weights, result.figures["weights"].mean(axis=0), atol=1e-15)


def test_generators():
    returns = pd.DataFrame(
        np.asarray(fq.scenarios.simulate_returns(jax.random.key(0), MODEL, 50))
    ).add_prefix("s")
    rolling = run(fq.scenarios.rolling_windows(returns, 2, 30, step=6), count=None)
    last = fq.min_variance(fq.estimate_pca(returns[12:42], 2)).weights
    assert rolling.count == 3
    assert_allclose(rolling.figures["next_return"][2], returns[42:48].sum() @ last, rtol=1e-10)
    assert rolling.mean_weights.index.equals(returns.columns)

    # One block of all the dates only rotates them.
    rotated = run(fq.scenarios.bootstrap(returns, 2, block=50), count=3)
    assert_allclose(
        rotated.mean_weights, fq.min_variance(fq.estimate_pca(returns, 2)).weights, atol=1e-11
    )

    study = run(fq.scenarios.estimation_error(MODEL, 40)).figures
    assert_allclose(study["true_volatility"] ** 2, MODEL.variance(study["weights"]))
    assert (
        study["volatility"].mean()
        < fq.min_variance(MODEL).volatility
        < study["true_volatility"].min()
    )


def test_simulated_distributions():
    cov = np.array([[0.04, -0.01], [-0.01, 0.01]])
    model, keys = MODEL.replace(factor_cov=cov), jax.random.split(jax.random.key(0), 4000)
    drawn = jax.vmap(fq.scenarios.shocks(model, factor_vol=0.1, specific_vol=0.3, loadings=0.05))(
        keys
    )
    assert np.log(drawn.specific_var / model.specific_var[None]).std() == pytest.approx(
        0.6, rel=0.02
    )
    assert np.log(drawn.factor_cov[:, 0, 0]).std() == pytest.approx(0.2, rel=0.05)
    assert (drawn.loadings - model.loadings[None]).std() == pytest.approx(0.05, rel=0.02)
    assert_allclose(
        drawn.factor_cov[:, 0, 1] / np.sqrt(drawn.factor_cov[:, 0, 0] * drawn.factor_cov[:, 1, 1]),
        -0.5,
    )
    returns = fq.scenarios.simulate_returns(keys[0], model, 50_000)
    assert_allclose(returns.var(axis=0), model.variance(np.eye(30)), rtol=0.03)


def test_resuming_after_a_full_disk(tmp_path, monkeypatch):
    def fsync(_, room=iter(range(3))):  # noqa: B008
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(OSError, match=r"No space left.*run the same sweep again"):
            run(folder=tmp_path, chunk_size=8)
    before = contents(tmp_path)
    assert repr(fq.load_sweep(tmp_path)) == "Sweep(16 of 50 scenarios: 16 SOLVED)"
    assert_same(run(folder=tmp_path, chunk_size=13), run())
    assert before.items() < contents(tmp_path).items()
    assert_same(fq.load_sweep(tmp_path), run())


def test_resuming_after_a_kill(tmp_path):
    process = python(
        SETUP + "run(count=2000, chunk_size=4, folder=sys.argv[1])", tmp_path, wait=False
    )
    while len(list(tmp_path.glob("part-*"))) < 3 and process.poll() is None:
        time.sleep(0.002)
    process.kill()
    process.communicate()
    assert 0 < fq.load_sweep(tmp_path).completed < 2000
    assert_same(run(count=2000, folder=tmp_path), run(count=2000))


def test_another_sweep_is_refused(tmp_path):
    def capped(cap):
        return lambda model: fq.min_variance(model, constraints=fq.Constraints(upper=cap))

    run(solve=capped(0.9), folder=tmp_path)
    before = contents(tmp_path)
    nudged = MODEL.replace(loadings=MODEL.loadings.at[0, 0].add(1e-9))
    for change in (
        {"key": 1},
        {"count": 40},
        {"keep": ()},
        {"solve": capped(0.91)},
        {"scenario": fq.scenarios.shocks(nudged)},
    ):
        with pytest.raises(FileExistsError, match="holds a different sweep"):
            run(**{"solve": capped(0.9), "folder": tmp_path} | change)
    assert contents(tmp_path) == before
    (tmp_path / "sweep.json").unlink()
    with pytest.raises(FileExistsError, match="holds other files"):
        run(folder=tmp_path)


def test_a_folder_of_format_version_1(tmp_path):
    """The stored folder was written by other software, and is never regenerated."""
    for name, data in contents(ROOT / "tests" / "stored" / "sweep-v1").items():
        (tmp_path / name).write_bytes(data)
    stored = fq.load_sweep(tmp_path)
    assert (stored.completed, stored.count, stored.assets) == (8, 12, ("a", "b"))

    def scenario(key, scale=1.0):
        d = 1 + scale * jax.random.bits(key, (2,), np.uint32) / 2.0**32
        return fq.FactorModel(
            pd.DataFrame([1.0, 1.0], ["a", "b"]), factor_var=[1.0], specific_var=d
        )

    with pytest.raises(FileExistsError, match="holds a different sweep"):
        run(lambda key: scenario(key, 1.01), count=12, folder=tmp_path)
    assert_same(run(scenario, count=12, folder=tmp_path), run(scenario, count=12))
    with np.load(tmp_path / "part-0000000004.npz") as part:
        assert_array_equal(part["figure_weights"], stored.figures["weights"][4:])

    (tmp_path / "part-0000000004.npz").write_bytes(b"PK")
    with pytest.raises(ValueError, match=r"part-0000000004.npz is damaged"):
        fq.load_sweep(tmp_path)
    (tmp_path / "sweep.json").write_text(json.dumps({"format": "factorqp-sweep", "version": 2}))
    with pytest.raises(ValueError, match="format version 2"):
        fq.load_sweep(tmp_path)


def test_several_devices(tmp_path):
    code = """
jax.config.update("jax_num_cpu_devices", 2)
run(count=50, chunk_size=14, folder=sys.argv[1])
truth = as_model(market(0, (), 80, 2))  # batched LAPACK calls of this size can deadlock
assert fq.sweep(fq.scenarios.estimation_error(truth, 60), count=64).num_solved == 64
"""
    python(SETUP + code, tmp_path)
    assert_same(fq.load_sweep(tmp_path), run())


def test_two_hosts(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    code = """
jax.distributed.initialize(
    sys.argv[2], 2, int(sys.argv[3]),
    coordinator_bind_address=sys.argv[2], cluster_detection_method="deactivate"
)
assert jax.device_count() == 2
for _ in range(2):  # the second time, both hosts get what the first reads from the folder
    result = run(count=50, chunk_size=14, folder=sys.argv[1])
    print("total", result.figures["volatility"].sum())
"""
    hosts = [python(SETUP + code, tmp_path, address, i, wait=False) for i in range(2)]
    try:
        totals = [
            float(line.split()[1])
            for host in hosts
            for line in finish(host).splitlines()
            if line.startswith("total")
        ]
    finally:
        for host in hosts:
            host.kill()
    assert_allclose(totals, [run().figures["volatility"].sum()] * 4, rtol=1e-13)
    assert_same(fq.load_sweep(tmp_path), run())


def test_a_bootstrap_with_means():
    returns = np.random.default_rng(0).normal(0.001, 0.01, (40, 5))
    returns[3, 1] = np.nan

    def estimator(sample):
        return {"model": fq.estimate_pca(sample, 1), "means": jax.numpy.nanmean(sample, axis=0)}

    own = run(
        fq.scenarios.bootstrap(returns, estimator),
        lambda s: fq.mean_variance(s["model"], s["means"], 50),
    )
    paired = run(fq.scenarios.bootstrap(returns, 1, means=True), lambda s: fq.mean_variance(*s, 50))
    assert_allclose(paired.figures["weights"], own.figures["weights"], atol=1e-10)
    assert paired.figures["expected_return"].std() > 5e-4


def test_shocks_to_named_factors():
    named = MODEL.replace(loadings=pd.DataFrame(np.asarray(MODEL.loadings), columns=["m", "s"]))
    key = jax.random.key(0)
    some, every = (fq.scenarios.shocks(named, factor_vol=v)(key) for v in ({"s": 0.5}, 0.5))
    assert_allclose(some.factor_var, [MODEL.factor_var[0], every.factor_var[1]])
    with pytest.raises(ValueError, match="factor_vol has the unknown factor labels 'x'"):
        fq.scenarios.shocks(named, factor_vol={"x": 0.5})
