"""``factorqp plan`` prints a schedule of trades over several periods."""

import functools
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from factorqp_jax import plots
from factorqp_jax.cli import inputs
from factorqp_jax.cli.arguments import UsageError
from factorqp_jax.cli.commands.shared import describe_problem
from factorqp_jax.cli.mandate import Request
from factorqp_jax.cli.output import picture, print_summary, printable, write_csv
from factorqp_jax.files.forecasts import read_forecasts
from factorqp_jax.files.notes import note
from factorqp_jax.inputs.records import replaced
from factorqp_jax.model import FactorModel, typical_variance
from factorqp_jax.plans.call import plan
from factorqp_jax.plans.result import Plan
from factorqp_jax.status import Status


def run(args: Namespace) -> None:
    given = inputs.load(args)
    mandate = Request(args, given)
    values = mandate.values
    if "holdings" not in values:
        raise UsageError("plan needs --holdings. For a fund in cash, write holdings = 0")
    if args.liquidate and "final" in values:
        raise UsageError("Give --liquidate or a final portfolio, not both")
    keywords = mandate.keywords(given.model)
    if "trading" not in keywords:
        raise UsageError(
            "Without a cost or a limit on trading there is nothing to plan. Give the mandate "
            "linear_cost, quadratic_cost, impact, max_turnover or max_trade"
        )
    if args.liquidate:
        keywords["constraints"] = replaced(keywords["constraints"], budget=None)

    # Risk, returns and borrowing accrue with time, so a period has this share of each.
    if args.period_length is None and given.returns is None:
        raise UsageError(
            "plan needs --period-length with a risk model: the share of its time that a period "
            "lasts, such as 0.004 for a day of an annual model"
        )
    share = (args.period_length or 1) / (args.periods_per_year or 1)
    if (trading := keywords["trading"]).short_cost is not None:
        keywords["trading"] = replaced(trading, short_cost=share * trading.short_cost)
    mu = _forecasts(args, given, mandate)
    final = 0.0 if args.liquidate else values.get("final")
    aversion = share * values.get("risk_aversion", 1)
    found = plan(given.model, share * mu, aversion, final=final, **keywords).check()

    picture(args.plot, functools.partial(plots.schedule, found))
    write_csv(_schedule(found))
    lines = describe_problem(args, given, mandate)
    lines["periods"] = f"{len(mu)}, each {share:.4g} of the time that the model's variances cover"
    print_summary(lines | _describe(found))


def _forecasts(args: Namespace, given: inputs.Inputs, mandate: Request) -> pd.DataFrame:
    assets, has_means = list(mandate.assets), not mandate.uses_means
    if (args.forecasts is None) == (args.periods is None):
        raise UsageError("plan needs either --forecasts or --periods")
    if args.forecasts is not None:
        if has_means or mandate.has_views:
            raise UsageError("Give --forecasts, or expected returns and views, but not both")
        mu = read_forecasts(args.forecasts, assets, args.decimal, args.encoding, args.dayfirst)
        _note_if_too_large(mu, given.model, args.forecasts)
        return mu
    if not (has_means or args.liquidate or mandate.values.keys() & {"final", "benchmark"}):
        raise UsageError("--periods needs --final, --liquidate, --expected-returns or a benchmark")
    means: Any = mandate.own(given.model, np.zeros(len(assets)))["expected_returns"]
    return pd.DataFrame(np.tile(means, (args.periods, 1)), range(1, args.periods + 1), assets)


def _note_if_too_large(mu: pd.DataFrame, model: FactorModel, source: str) -> None:
    """Forecasts far above the volatilities are likely to be in percent, or for a longer time."""
    sizes = np.abs(mu.to_numpy())
    volatility = float(typical_variance(model)) ** 0.5
    if sizes.any() and (size := np.median(sizes[sizes > 0])) > 2 * volatility > 0:
        note(
            f"{source}: a typical forecast is {size / volatility:.3g} times a typical volatility. "
            "Forecasts must cover the same time as the model's variances, and percentages need "
            "their sign"
        )


def _schedule(found: Plan) -> pd.DataFrame:
    """A line for each period and each asset that is held or traded in it."""
    trades, weights = pd.DataFrame(found.trades), pd.DataFrame(found.weights)
    table = pd.DataFrame({"trade": trades.stack(), "weight": weights.stack()})
    return table[(table != 0).any(axis=1)]


def _describe(found: Plan) -> dict[str, str]:
    turnover = pd.DataFrame(found.trades).abs().sum(axis=1)
    lines = {
        "status": f"{Status(int(found.status)).name} in {found.iterations} iterations, "
        f"residual {float(found.residual):.0e}",
        "turnover": ", ".join(f"{value:.2%}" for value in turnover),
        "costs": f"{1e4 * float(found.costs.sum()):.4g} basis points",
    }
    if len(passed := pd.DataFrame(found.breaches).amount):
        lines["breaches"] = ", ".join(
            f"{printable(limit)} by {amount:.4g} in period {printable(period)}"
            for (period, limit), amount in passed.items()
        )
    return lines
