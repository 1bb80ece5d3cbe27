"""Writes a release's fixtures: ``python -P tests/pinning.py tests/stored/release-COMMIT``.

``-P`` keeps the checkout off the path, so the installed release is the one that writes. A file
that exists is left as it is. The tests repeat the calls below, so their numbers must never change.
"""

import argparse
import enum
import inspect
import json
import pickle
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import factorqp_jax as fq

NAMES = list("abcdef")
# A formula, because NumPy does not promise to keep its random streams.
HISTORY = pd.DataFrame(np.sin(np.arange(240.0) ** 2).reshape(40, 6) / 100 + 5e-4, columns=NAMES)
MEANS = pd.Series(np.linspace(0.02, 0.12, 6), NAMES)
SWEEP = {"count": 6, "key": 7, "keep": ["weights"], "progress": False}


def model(dtype=np.float64):
    loadings = np.stack([np.linspace(0.6, 1.4, 6), np.cos(np.arange(6))], axis=1, dtype=dtype)
    return fq.FactorModel(
        pd.DataFrame(loadings, NAMES, ["market", "style"]),
        factor_var=np.array([0.03, 0.01], dtype),
        specific_var=np.linspace(0.08, 0.02, 6, dtype=dtype),
    )


GENERATORS = {
    "shocks": lambda: fq.scenarios.shocks(model(), loadings=0.05),
    "shocks-float32": lambda: fq.scenarios.shocks(model(np.float32)),
    "bootstrap": lambda: fq.scenarios.bootstrap(HISTORY, 1, block=3),
    "estimation_error": lambda: fq.scenarios.estimation_error(model(), 30, 1),
    "rolling_windows": lambda: fq.scenarios.rolling_windows(HISTORY, 1, 20, step=3),
}


def least_risk(now):
    return fq.min_variance(fq.estimate_pca(now.history, 1))


def first_is_riskier(key, index):
    return model().replace(specific_var=model().specific_var.at[0].mul(1 + index))


def least_risk_weights(specific_var):
    return fq.min_variance(model().unlabelled().replace(specific_var=specific_var)).weights


def objects():
    """One of each class that a user can hold, but for the bridges."""
    import optax

    given = {
        "constraints": fq.Constraints(
            upper=0.6,
            rows=pd.DataFrame([[0, 0, 0, 0, 1, 1]], ["late"], NAMES),
            row_upper=0.3,
            row_penalty=0.01,
            max_holdings=3,
        ),
        "trading": fq.Trading({"a": 0.5, "b": 0.5}, 0.002, fixed_cost=1e-4, min_trade=0.01),
        "options": fq.Options(gap=1e-6, max_nodes=500),
    }
    solution = fq.mean_variance(model(), MEANS, 3.0, **given).check()
    plain = fq.min_variance(model()).check()
    failed = fq.min_variance(model(), constraints=fq.Constraints(upper=0.1))
    try:
        failed.check()
    except fq.SolveError as error:
        refusal = error
    remedy = fq.relax(
        model(),
        constraints=fq.Constraints(upper=0.7),
        trading=fq.Trading({"a": 1.0}, max_turnover=0.1),
    )
    # A pickled DataFrame is only as portable as pandas makes it, so the table is kept as a dict.
    remedy = remedy._replace(limits=remedy.limits.to_dict())
    return given | {
        "model": model(),
        "solution": solution,
        "multipliers": solution.multipliers,
        "failed": failed,
        "error": refusal,
        "warning": fq.FileWarning("a note"),
        "status": fq.Status.FEASIBLE,
        "engine": fq.EngineInfo("jax", "a reason"),
        "fixed_point": fq.fixed_point(model()),
        "explanation": fq.explain(model(), plain),
        "sensitivities": fq.sensitivities(model()),
        "report": fq.risk_report(model(), plain.weights),
        "allocation": fq.allocate(model(), plain.weights, 100 * MEANS, 1e4),
        "remedy": remedy,
        "backtest": fq.backtest(least_risk, HISTORY, window=30, every=5, linear_cost=1e-3),
        "sweep": fq.sweep(GENERATORS["shocks"](), **SWEEP),
        "generator": fq.scenarios.Generator(first_is_riskier, 3),
        "fit": fq.fit(
            lambda scale, _: scale * MEANS.to_numpy(),
            1.0,
            None,
            HISTORY,
            optax.sgd(1.0),
            steps=2,
            model=model(),
        ),
    }


def optimisers():
    from factorqp_jax.bridges.skfolio import FactorOptimization

    def new():
        limits = fq.Constraints(upper=0.2)
        return FactorOptimization("mean_variance", num_factors=2, constraints=limits)

    return {"new": new(), "fitted": new().fit(HISTORY)}


def layer():
    from factorqp_jax.bridges import torch

    return torch.layer(least_risk_weights)


def signature(function):
    def default(value):
        return None if value is inspect.Parameter.empty else getattr(value, "__name__", repr(value))

    parameters = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, default(p.default)] for p in parameters]


def described(thing):
    found = {"module": thing.__module__}
    if inspect.isclass(thing):
        own = [vars(c) for c in thing.__mro__ if c.__module__.startswith("factorqp_jax")]
        members = {n: getattr(thing, n) for names in own for n in names if n[0] != "_"}
        found["members"] = {
            name: signature(member) if inspect.isroutine(member) and callable(member) else None
            for name, member in sorted(members.items())
        }
        if issubclass(thing, enum.Enum):
            return found | {"values": {member.name: member.value for member in thing}}
        if issubclass(thing, Exception):
            return found
    return found | {"signature": signature(thing)}


def interface():
    from factorqp_jax.bridges import skfolio, torch
    from factorqp_jax.cli.arguments import parser

    names = {}
    for module in (fq, fq.plots, fq.scenarios, skfolio, torch):
        for name in module.__all__:
            if not inspect.ismodule(thing := getattr(module, name)):
                names[f"{module.__name__}.{name}".removeprefix("factorqp_jax.")] = described(thing)
    commands = next(a for a in parser()._actions if isinstance(a, argparse._SubParsersAction))
    flags = {
        name: {f: list(a.choices or ()) for f, a in command._option_string_actions.items()}
        for name, command in commands.choices.items()
    }

    def lines(table):
        return ",\n".join(f"{json.dumps(name)}: {json.dumps(row)}" for name, row in table.items())

    return f'{{"names": {{\n{lines(names)}\n}}, "flags": {{\n{lines(flags)}\n}}}}\n'.encode()


def write(folder, wanted):
    """Writes the fixtures that are ``wanted``, or all of them."""
    files = {
        "interface.json": interface,
        "objects.pickle": lambda: pickle.dumps(objects()),
        "skfolio.pickle": lambda: pickle.dumps(optimisers()),
        "torch.pickle": lambda: pickle.dumps(layer()),
    }
    folder.mkdir(exist_ok=True)
    for name in wanted or (*files, *GENERATORS):
        if name in files and not (folder / name).exists():
            (folder / name).write_bytes(files[name]())
        elif name in GENERATORS and not (path := folder / f"sweep-{name}").exists():
            fq.sweep(GENERATORS[name](), folder=path, chunk_size=3, **SWEEP)
            max(path.glob("part-*.npz")).unlink()  # as if the run had been killed


if __name__ == "__main__":
    import importlib.util

    # Pickles name their functions by module, and the tests know this one as `tests.pinning`.
    spec = importlib.util.spec_from_file_location("tests.pinning", __file__)
    module = sys.modules["tests"] = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    jax.config.update("jax_enable_x64", True)
    module.write(Path(sys.argv[1]), sys.argv[2:])
