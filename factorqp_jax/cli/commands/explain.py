"""``factorqp explain`` prints why each asset is in or out of the portfolio."""

import functools
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from factorqp_jax import plots
from factorqp_jax.cli.commands.shared import describe_problem, describe_solution, load_problem
from factorqp_jax.cli.output import picture, print_summary, printable, write_csv
from factorqp_jax.constraints import DISCRETE
from factorqp_jax.explanation import Explanation, explain
from factorqp_jax.model import FactorModel


def run(args: Namespace) -> None:
    given, mandate, mean = load_problem(args)
    model = given.model
    solution = mandate.solve(model, mean).check()
    expected_returns = mandate.own(model, mean).get("expected_returns")
    found = explain(model, solution, expected_returns, **mandate.keywords(model))
    table = found.assets
    held_by = table.pop("held_by")[pd.Series(found.weights).index] if "held_by" in table else ""
    holdings = mandate.values.get("holdings", np.nan)
    table.insert(1, "reason", _reasons(model, found, held_by, holdings))
    picture(args.plot, functools.partial(plots.factor_scores, found))
    write_csv(table)
    binding = ", ".join(
        f"{printable(name)} ({price:.3g})" for name, price in found.limits.price.items()
    )
    lines = describe_problem(args, given, mandate) | describe_solution(solution)
    print_summary(lines | {"limits (price)": binding or "none bind"})


def _reasons(model: FactorModel, found: Explanation, held_by: Any, holdings: Any) -> pd.Series:
    """The first reason that applies to each asset. ``held_by`` names its discrete limit, if any."""
    out = pd.Series(found.weights) == 0
    barred = False if model.investable is None else model.investable == 0
    reasons: dict[str, Any] = {"not investable": np.broadcast_to(barred, len(out))}
    causes = {n: f"because of {n}" for n in DISCRETE} | {"gap": "a change gains less than the gap"}
    for name, words in causes.items():
        reasons[f"out: {words}"] = out & (held_by == name)
        reasons[f"kept: {words}"] = ~out & (held_by == name)
    reasons |= {
        "at its upper bound": found.bound_prices > 0,
        "out: its score is above its threshold": out & (found.bound_prices < 0),
        "at its lower bound": found.bound_prices < 0,
        "out: not worth the cost": out,
        "kept: a trade is not worth its cost": found.weights == holdings,
    }
    otherwise = "in: held until its risk balances its threshold"
    return pd.Series(np.select(list(reasons.values()), list(reasons), otherwise), out.index)
