"""Programs written against the releases keep working, and what they stored still opens.

The stored files were written by the commits that name their folders, and are never regenerated.
`pinning.py` writes those of a new release.
"""

import argparse
import functools
import importlib
import inspect
import json
import pickle
import shutil

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import factorqp_jax as fq
from factorqp_jax.cli.arguments import parser
from tests import pinning
from tests.helpers import ROOT

RELEASES = {
    n: ROOT / "tests" / "stored" / f"release-{n}" for n in ("2483757", "0b85064", "553dee3")
}
INTERFACES = {n: json.loads((path / "interface.json").read_text()) for n, path in RELEASES.items()}
VERSIONS = {"0.1.0", "0.2.0"}  # that those releases had


def test_the_version_is_a_new_one():
    assert fq.__version__ not in VERSIONS


def each(kind):
    return [(release, name) for release, own in INTERFACES.items() for name in own[kind]]


def assert_accepts_the_same_calls(function, released):
    now = dict(inspect.signature(function).parameters)
    order = list(now)
    for position, (name, kind, default) in enumerate(released):
        parameter = now.pop(name)
        assert parameter.kind.name == kind
        assert kind != "POSITIONAL_OR_KEYWORD" or order[position] == name
        if default is not None:
            assert getattr(parameter.default, "__name__", repr(parameter.default)) == default
    assert all(added.default is not added.empty for added in now.values())


@pytest.mark.parametrize(("release", "name"), each("names"))
def test_names_and_signatures(release, name):
    if name.startswith("bridges."):
        pytest.importorskip(name.split(".")[1])
    else:
        assert name.split(".")[0] in fq.__all__
    released = INTERFACES[release]["names"][name]
    found = getattr(importlib.import_module(released["module"]), name.split(".")[-1])
    assert functools.reduce(getattr, name.split("."), fq) is found
    if "signature" in released:
        assert_accepts_the_same_calls(found, released["signature"])
    for member, signature in released.get("members", {}).items():
        assert hasattr(found, member)
        if signature is not None:
            assert_accepts_the_same_calls(getattr(found, member), signature)
    for member, value in released.get("values", {}).items():
        assert found[member] == value


@pytest.mark.parametrize(("release", "command"), each("flags"))
def test_flags(release, command):
    commands = next(a for a in parser()._actions if isinstance(a, argparse._SubParsersAction))
    now = commands.choices[command]._option_string_actions
    for flag, choices in INTERFACES[release]["flags"][command].items():
        assert set(choices) <= set(now[flag].choices or ())


@pytest.mark.parametrize(
    ("release", "backend"),
    [("2483757", "native"), ("2483757", "jax"), ("0b85064", "native")],
    indirect=["backend"],
)
def test_pickles_load_and_solve(release, backend):
    old = pickle.loads((RELEASES[release] / "objects.pickle").read_bytes())
    model, mu, solution = old["model"], old["returns"], old["solution"]
    given = {name: old[name] for name in ("constraints", "trading", "options")}
    assert jax.tree.structure(jax.jit(lambda x: x)(old)) == jax.tree.structure(old)
    for init in (None, solution):
        again = fq.mean_variance(model, mu, 3.0, init=init, **given).check()
        assert_allclose(again.weights[solution.weights.index], solution.weights, atol=1e-12)
        assert_allclose(again.multipliers.rows, solution.multipliers.rows, atol=1e-12)
    assert fq.explain(model, solution.check(), mu, **given).variance == solution.variance
    with pytest.raises(fq.SolveError, match=r"INFEASIBLE: (no portfolio meets|the bounds keep)"):
        old["failed"].check()

    given["options"] = fq.Options(smoothing=1e-4, backend=backend if backend == "jax" else "auto")
    smoothed = fq.mean_variance(model, mu, 3.0, **given).check()
    assert_allclose(smoothed.weights, old["smoothed"].weights, atol=1e-10)


def test_the_fields_of_0b85064():
    old = pickle.loads((RELEASES["0b85064"] / "objects.pickle").read_bytes())
    model, solution = old["model"], old["solution"]
    assert_allclose(fq.risk_parity(model).weights, old["parity"].weights, atol=1e-9)
    assert_allclose(fq.explain(model, old["parity"]).asset_risk[:7], old["parity"].variance / 7)
    assert_allclose(fq.min_variance(model, benchmark={"h": 1}).weights, old["benchmarked"].weights)
    assert solution.multipliers.tracking > 0
    assert solution.objective is solution.gap is solution.trades is None
    assert solution.breaches.empty
    assert (old["options"].gap, old["options"].max_nodes) == (0.01, 1000)


def stored(name, release="553dee3"):
    return pickle.loads((RELEASES[release] / f"{name}.pickle").read_bytes())


def test_every_class_of_553dee3_is_pinned():
    names = INTERFACES["553dee3"]["names"]
    classes = {name.split(".")[-1] for name in names if "members" in names[name]}
    assert classes - {type(x).__name__ for x in stored("objects").values()} == {
        "FactorOptimization"
    }


def test_the_arguments_of_553dee3_solve_as_they_did():
    old = stored("objects")
    given = {name: old[name] for name in ("constraints", "trading", "options")}
    again = fq.mean_variance(
        old["model"], pinning.MEANS, 3.0, init=old["solution"], **given
    ).check()
    for name in ("weights", "trades", "objective", "breaches"):
        assert_allclose(getattr(again, name), getattr(old["solution"], name), atol=1e-9)
    assert_allclose(again.multipliers.rows, old["multipliers"].rows, atol=1e-9)
    assert old["solution"].gap <= 1e-6
    assert old["remedy"].trading.max_turnover == pytest.approx(0.6, rel=1e-4)
    assert old["remedy"].constraints.upper == 0.7
    assert old["generator"](jax.random.key(0), 2).specific_var[0] == pytest.approx(0.24)


def test_the_results_of_553dee3_can_be_read():
    old = stored("objects")
    for name, thing in old.items():
        assert repr(thing)
        members = INTERFACES["553dee3"]["names"].get(type(thing).__name__, {}).get("members", ())
        assert all(hasattr(thing, member) for member in members), name
    model, least = old["model"], fq.min_variance(old["model"])
    assert_allclose(
        old["explanation"].check().assets.weight[pinning.NAMES], least.weights, atol=1e-10
    )
    assert_allclose(old["fixed_point"].check().theta, least.theta)
    assert_allclose(
        old["sensitivities"].weights_by_specific_var,
        fq.sensitivities(model).weights_by_specific_var,
        atol=1e-9,
    )
    assert old["report"].asset_risk.sum() == pytest.approx(float(least.variance))
    assert old["allocation"].shares @ (100 * pinning.MEANS) + old[
        "allocation"
    ].cash == pytest.approx(1e4)
    assert_allclose(old["backtest"].wealth, np.cumprod(1 + old["backtest"].returns))
    assert old["backtest"].summary()["failed_solves"] == 0
    assert_allclose(old["sweep"].mean_weights, old["sweep"].figures["weights"].mean(axis=0))
    _, losses, failures = old["fit"]
    assert (losses.shape, failures.tolist()) == ((2,), [0, 0])
    assert (old["status"], old["engine"].name) == (fq.Status.FEASIBLE, "jax")
    with pytest.raises(fq.SolveError, match="upper bounds add up to less than the budget"):
        old["failed"].check()


@pytest.mark.parametrize("name", pinning.GENERATORS)
def test_a_sweep_of_553dee3_resumes_with_the_same_draws(name, tmp_path):
    folder = shutil.copytree(RELEASES["553dee3"] / f"sweep-{name}", tmp_path / "sweep")
    begun, generator = fq.load_sweep(folder), pinning.GENERATORS[name]()
    resumed = fq.sweep(generator, folder=folder, **pinning.SWEEP)
    fresh = fq.sweep(generator, **pinning.SWEEP)
    assert (begun.completed, resumed.completed, resumed.assets) == (3, 6, tuple(pinning.NAMES))
    for figure in fresh.figures.keys() - {"iterations"}:
        slack = 1e-5 if "float32" in name else 1e-9
        assert_allclose(resumed.figures[figure], fresh.figures[figure], atol=slack)


def test_a_sweep_of_553dee3_that_was_killed_before_its_first_part(tmp_path):
    shutil.copy(RELEASES["553dee3"] / "sweep-shocks" / "sweep.json", tmp_path)
    resumed = fq.sweep(pinning.GENERATORS["shocks"](), folder=tmp_path, **pinning.SWEEP)
    assert_allclose(
        resumed.figures["weights"], stored("objects")["sweep"].figures["weights"], atol=1e-9
    )


@pytest.mark.slow
@pytest.mark.parametrize("release", ["0b85064", "553dee3"])
def test_a_stored_skfolio_optimiser_fits_and_predicts(release):
    pytest.importorskip("skfolio")
    from sklearn import clone

    old = stored("skfolio", release)
    wanted = old["fitted"].weights_
    assert_allclose(old["fitted"].predict(pinning.HISTORY).returns, pinning.HISTORY @ wanted)
    for optimiser in (clone(old["new"]), old["new"], old["fitted"]):
        assert optimiser.get_params()["cardinality"] is None
        assert_allclose(optimiser.fit(pinning.HISTORY).weights_, wanted, atol=1e-9)


@pytest.mark.slow
def test_a_stored_torch_layer_runs():
    torch = pytest.importorskip("torch")
    variances = torch.linspace(0.08, 0.02, 6, dtype=torch.float64, requires_grad=True)
    weights = stored("torch")(variances)
    weights[0].backward()
    slopes = jax.grad(lambda d: pinning.least_risk_weights(d)[0])(variances.detach().numpy())
    assert_allclose(weights.detach(), stored("objects")["explanation"].weights, atol=1e-10)
    assert_allclose(variances.grad, slopes, atol=1e-9)
