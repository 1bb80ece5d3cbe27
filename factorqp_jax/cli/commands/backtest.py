"""``factorqp backtest`` rebalances through a history, and prints each date."""

from argparse import Namespace
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from factorqp_jax import plots
from factorqp_jax.backtests.result import Backtest
from factorqp_jax.backtests.run import backtest
from factorqp_jax.cli.arguments import UsageError
from factorqp_jax.cli.commands.shared import describe_problem, load_problem
from factorqp_jax.cli.output import new_figure, print_summary, write_csv
from factorqp_jax.files.notes import note
from factorqp_jax.inputs import timeline
from factorqp_jax.inputs.records import fields, relabelled
from factorqp_jax.model import FactorModel
from factorqp_jax.performance import Attribution, attribution
from factorqp_jax.solution import Solution
from factorqp_jax.status import SolveError, Status
from factorqp_jax.support.arrays import finite

_CHARGED = ("linear_cost", "impact", "short_cost", "fixed_cost")


def run(args: Namespace) -> None:
    given, mandate, _ = load_problem(args)
    for name in {"sell_cost", "quadratic_cost"} & mandate.values.keys():
        raise UsageError(
            f"a backtest charges linear_cost, impact, short_cost and fixed_cost, but not {name}"
        )
    periods = args.periods_per_year or 1

    def policy(now: Any) -> Solution:
        mean = finite(jnp.nanmean(now.history, axis=0)) * periods
        return mandate.solve(given.estimate(now.history), mean, now.weights, now.history)

    def keep(now: Any, _: Solution) -> dict[str, Any]:
        model = given.estimate(now.history)
        return {"loadings": model.loadings, "specific_var": model.specific_var}

    costs = {name: mandate.values[name] for name in _CHARGED if name in mandate.values}
    if "short_cost" in costs:  # With --periods-per-year, the mandate's rates are for a year.
        costs["short_cost"] = costs["short_cost"] / periods
    result = backtest(
        policy,
        given.returns,
        window=args.window,
        every=args.every,
        initial=mandate.values.get("holdings"),
        cash_return=mandate.values.get("risk_free_rate", 0.0) / periods,
        benchmark=mandate.values.get("benchmark"),
        keep=keep if args.plot else None,
        **costs,
    )
    by_date = _by_date(result)
    write_csv(by_date)
    periods_per_year = args.periods_per_year
    if periods_per_year is None and timeline.as_dates(by_date.index) is None:
        note("The rows have no dates, so a year is taken to be 252. Give --periods-per-year")
        periods_per_year = 252
    if args.plot:
        sources = _sources(result, given.returns, mandate.values.get("benchmark"))
        page = new_figure(8.3, 11.7)
        plots.report(
            result, sources, periods=periods, periods_per_year=periods_per_year, figure=page
        )
        page.savefig(args.plot)
    figures = pd.Series(result.summary(periods_per_year))
    figures["bias_statistic"] = float(result.bias_statistic(periods))
    lines = {
        name.replace("_", " "): f"{value:.4g}" for name, value in figures.drop("ruined").items()
    }
    print_summary(describe_problem(args, given, mandate) | lines)
    if figures["ruined"]:
        raise SolveError("wealth reached zero")
    if figures["failed_solves"]:
        raise SolveError(f"{figures['failed_solves']} solves failed, and kept the holdings")


def _sources(result: Backtest, returns: pd.DataFrame, benchmark: Any) -> Attribution:
    """Splits each date's return by the model of its rebalance."""
    kept = fields(result).figures
    model = FactorModel(kept["loadings"], factor_var=1.0, specific_var=kept["specific_var"])
    names = tuple(f"PC{k + 1}" for k in range(model.num_factors))
    model = relabelled(model, {"asset": tuple(returns.columns), "factor": names})
    return attribution(model, result.weights, returns, benchmark=benchmark)


def _by_date(result: Backtest) -> pd.DataFrame:
    table = pd.DataFrame({"return": result.returns})
    for name in ("wealth", "turnover", "costs", "missing"):
        table[name] = getattr(result, name)
    table["status"] = [Status(status).name for status in result.status]
    if fields(result).breaches is not None:
        table["breaches"] = np.sum(np.asarray(fields(result).breaches), axis=-1)
    return table.rename_axis("date")
