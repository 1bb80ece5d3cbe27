"""``factorqp risk`` prints each asset's and each factor's share of the holdings' risk."""

import functools
from argparse import Namespace

import numpy as np
import pandas as pd

from factorqp_jax import plots
from factorqp_jax.cli.arguments import UsageError
from factorqp_jax.cli.commands.shared import describe_problem, load_problem
from factorqp_jax.cli.output import picture, print_summary, printable, write_csv
from factorqp_jax.risk import risk_report


def run(args: Namespace) -> None:
    given, mandate, _ = load_problem(args)
    if "holdings" not in mandate.values:
        raise UsageError("risk needs --holdings")
    held = mandate.values["holdings"]
    benchmark = mandate.values.get("benchmark")
    report = risk_report(given.model, held, benchmark=benchmark)
    variance = float(report.variance)
    if not variance >= 0:
        raise UsageError("the model has a missing or negative variance")
    table = pd.DataFrame({"weight": held}, pd.Index(mandate.assets, name="asset"))
    if benchmark is not None:
        table["benchmark"] = benchmark
    table["risk"] = np.asarray(report.asset_risk)
    table["share"] = table.risk / (variance or 1)
    picture(args.plot, functools.partial(plots.factor_risk, report))
    write_csv(table.sort_values("risk", ascending=False))
    name = "volatility" if benchmark is None else "tracking error"
    lines = {"model": describe_problem(args, given, mandate)["model"], name: f"{variance**0.5:.6g}"}
    shares = np.asarray(report.factor_risk) / (variance or 1)
    exposures = np.asarray(report.exposures)
    for k in np.argsort(-np.abs(shares))[:10]:
        factor = printable(given.model.factors[k]) if given.model.factors else str(k)
        lines[f"factor {factor}"] = f"{shares[k]:.1%} of the variance, exposure {exposures[k]:.4g}"
    lines["specific"] = f"{float(report.specific_risk) / (variance or 1):.1%} of the variance"
    print_summary(lines)
