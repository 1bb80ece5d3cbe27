"""Programs written against commit 2483757 keep working, and what they stored still opens.

The stored files were written by that commit, and are never regenerated.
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

STORED = ROOT / "tests" / "stored" / "release-2483757"
INTERFACE = json.loads((STORED / "interface.json").read_text())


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


@pytest.mark.parametrize("name", INTERFACE["names"])
def test_names_and_signatures(name):
    released, found = INTERFACE["names"][name], functools.reduce(getattr, name.split("."), fq)
    assert getattr(importlib.import_module(released["module"]), name.split(".")[-1]) is found
    assert name.split(".")[0] in fq.__all__
    if "signature" in released:
        assert_accepts_the_same_calls(found, released["signature"])
    for member, signature in released.get("members", {}).items():
        assert hasattr(found, member)
        if signature is not None:
            assert_accepts_the_same_calls(getattr(found, member), signature)
    for member, value in released.get("values", {}).items():
        assert found[member] == value


@pytest.mark.parametrize("command", INTERFACE["flags"])
def test_flags(command):
    commands = next(a for a in parser()._actions if isinstance(a, argparse._SubParsersAction))
    now = commands.choices[command]._option_string_actions
    for flag, choices in INTERFACE["flags"][command].items():
        assert set(choices) <= set(now[flag].choices or ())


def test_pickles_load_and_solve(backend):
    old = pickle.loads((STORED / "objects.pickle").read_bytes())
    model, mu, solution = old["model"], old["returns"], old["solution"]
    given = {name: old[name] for name in ("constraints", "trading", "options")}
    assert jax.tree.structure(jax.jit(lambda x: x)(old)) == jax.tree.structure(old)
    for init in (None, solution):
        again = fq.mean_variance(model, mu, 3.0, init=init, **given).check()
        assert_allclose(again.weights[solution.weights.index], solution.weights, atol=1e-12)
        assert_allclose(again.multipliers.rows, solution.multipliers.rows, atol=1e-12)
    assert fq.explain(model, solution.check(), mu, **given).variance == solution.variance
    with pytest.raises(fq.SolveError, match="INFEASIBLE: no portfolio meets"):
        old["failed"].check()

    given["options"] = fq.Options(smoothing=1e-4, backend=backend if backend == "jax" else "auto")
    smoothed = fq.mean_variance(model, mu, 3.0, **given).check()
    assert_allclose(smoothed.weights, old["smoothed"].weights, atol=1e-10)
