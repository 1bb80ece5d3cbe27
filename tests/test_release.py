"""Programs written against the releases keep working, and what they stored still opens.

The stored files were written by the commits that name their folders, and are never regenerated.
"""

import argparse
import functools
import importlib
import inspect
import json
import pickle

import jax
import pytest
from numpy.testing import assert_allclose

import factorqp_jax as fq
from factorqp_jax.cli.arguments import parser
from tests.helpers import ROOT

RELEASES = {n: ROOT / "tests" / "stored" / f"release-{n}" for n in ("2483757", "0b85064")}
INTERFACES = {n: json.loads((path / "interface.json").read_text()) for n, path in RELEASES.items()}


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
