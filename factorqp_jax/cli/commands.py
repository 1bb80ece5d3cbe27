"""What each command does and prints."""

import functools
import sys
from argparse import Namespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from factorqp_jax import explanation, plots
from factorqp_jax.backtests import run as backtests
from factorqp_jax.cli import inputs
from factorqp_jax.cli.account import Fund
from factorqp_jax.cli.arguments import UsageError
from factorqp_jax.cli.mandate import Request
from factorqp_jax.cli.output import picture, printable, summary, write_csv
from factorqp_jax.constraints import DISCRETE
from factorqp_jax.engines import engine_info
from factorqp_jax.files.notes import note
from factorqp_jax.inputs.records import fields
from factorqp_jax.options import Options
from factorqp_jax.risk import risk_report
from factorqp_jax.shares.allocation import allocate
from factorqp_jax.solution import Solution
from factorqp_jax.status import SolveError, Status, is_usable
from factorqp_jax.support.arrays import finite
from factorqp_jax.sweeps import run as sweeps


def _load(args: Namespace) -> tuple[inputs.Inputs, Request, Any]:
    given = inputs.load(args)
    return given, Request(args, given.model), inputs.mean_returns(args, given)


def _about(args: Namespace, given: inputs.Inputs, mandate: Request) -> dict[str, str]:
    model = f"{given.model.num_assets:,} assets, {given.model.num_factors} factors"
    if given.returns is not None:
        unit = "annualised" if args.periods_per_year else "figures are per period"
        model += f", from {len(given.returns):,} returns ({unit})"
    elif not args.files:
        model += ", simulated"
    engine = engine_info(Options(backend=args.backend))
    return {
        "model": model,
        "objective": mandate.objective,
        "engine": f"{engine}, float{32 if args.float32 else 64}",
    }


def _describe(solution: Solution) -> dict[str, str]:
    weights = solution.weights
    lines = {
        "status": f"{Status(int(solution.status)).name} in {solution.iterations} iterations, "
        f"residual {float(solution.residual):.0e}",
        "volatility": f"{float(solution.variance) ** 0.5:.6g}",
        "held": f"{np.count_nonzero(weights):,}, led by {printable(weights.idxmax())} at "
        f"{weights.max():.2%}",
    }
    if fields(solution).bound is not None:
        lines["gap"] = f"{float(solution.gap):.2%} from the proven bound"
    if len(passed := solution.breaches.amount):
        lines["breaches"] = ", ".join(f"{printable(name)} by {x:.4g}" for name, x in passed.items())
    if solution.expected_return is not None:
        lines["expected return"] = f"{solution.expected_return:.6g}"
    if (weights < 0).any():
        lines["long, short"] = (
            f"{weights.clip(lower=0).sum():.2%}, {weights.clip(upper=0).sum():.2%}"
        )
    return lines


def solve(args: Namespace) -> None:
    given, mandate, mean = _load(args)
    if args.trades and "holdings" not in mandate.values:
        raise UsageError("--trades needs --holdings")
    solution = mandate.solve(given.model, mean).check()
    table, lines = (
        solution.weights.to_frame("weight"),
        _about(args, given, mandate) | _describe(solution),
    )
    if "benchmark" in mandate.values:
        lines["volatility"] += ", against the benchmark"
    if "holdings" in mandate.values:
        table["previous"] = np.asarray(mandate.values["holdings"], table.weight.dtype)
        table["trade"] = table.weight - table.previous
        lines["turnover"] = (
            f"{table.trade.abs().sum():.2%} in {np.count_nonzero(table.trade):,} trades"
        )
    if args.trades:
        write_csv(
            table[table.trade != 0].sort_values("trade")[["trade", "previous", "weight"]],
            args.trades,
        )
    picture(args.plot, functools.partial(plots.weights, solution))
    write_csv(table)
    print(summary(lines), file=sys.stderr)


def orders(args: Namespace) -> None:
    given = inputs.load(args)
    fund = Fund(args, given)
    mandate = Request(args, given.model, fund.open)
    wealth, solution = (
        fund.wealth,
        mandate.solve(given.model, inputs.mean_returns(args, given)).check(),
    )
    # A weight that is not traded is the fund's own, and not its float32.
    weights, before = solution.weights.astype(float), mandate.values["holdings"]
    weights = weights.mask(solution.weights == np.asarray(before, solution.weights.dtype), before)
    found = allocate(
        given.model, weights, fund.prices, wealth, lot=mandate.values.get("lot", 1), held=fund.held
    )
    trades = (found.shares - fund.held) * fund.prices
    lines = {
        "orders": f"{np.sum(trades < 0):,} sales of {abs(trades.clip(upper=0).sum()):,.2f}, "
        f"{np.sum(trades > 0):,} purchases of {trades.clip(lower=0).sum():,.2f}",
        "cash left": f"{found.cash:,.2f} of {wealth:,.2f}, before costs",
        "rounding": f"a tracking error of {found.tracking_error:.3g} against the weights",
    }
    described = _describe(solution)
    described.setdefault("gap", "none: the weights are optimal")
    picture(args.plot, functools.partial(plots.weights, solution))
    write_csv(fund.orders(found))
    print(summary(_about(args, given, mandate) | described | lines), file=sys.stderr)


def explain(args: Namespace) -> None:
    given, mandate, mean = _load(args)
    model, solution = given.model, mandate.solve(given.model, mean).check()
    found = explanation.explain(
        model, solution, mandate.own(model, mean).get("expected_returns"), **mandate.keywords(model)
    )
    table = found.assets
    held_by = table.pop("held_by")[found.weights.index] if "held_by" in table else ""
    causes = {n: f"because of {n}" for n in DISCRETE} | {"gap": "a change gains less than the gap"}
    states = {"out": found.weights == 0, "kept": found.weights != 0}
    reasons = {
        "not investable": np.broadcast_to(
            False if model.investable is None else model.investable == 0, len(table)
        ),
        **{
            f"{state}: {words}": holds & (held_by == name)
            for name, words in causes.items()
            for state, holds in states.items()
        },
        "at its upper bound": found.bound_prices > 0,
        "out: its score is above its threshold": (found.weights == 0) & (found.bound_prices < 0),
        "at its lower bound": found.bound_prices < 0,
        "out: not worth the cost": found.weights == 0,
        "kept: a trade is not worth its cost": found.weights
        == mandate.values.get("holdings", np.nan),
    }
    why = np.select(
        list(reasons.values()), list(reasons), "in: held until its risk balances its threshold"
    )
    table.insert(1, "reason", pd.Series(why, found.weights.index))
    picture(args.plot, functools.partial(plots.factor_scores, found))
    write_csv(table)
    binding = ", ".join(
        f"{printable(name)} ({price:.3g})" for name, price in found.limits.price.items()
    )
    print(
        summary(
            _about(args, given, mandate)
            | _describe(solution)
            | {"limits (price)": binding or "none bind"}
        ),
        file=sys.stderr,
    )


def risk(args: Namespace) -> None:
    given, mandate, _ = _load(args)
    if "holdings" not in mandate.values:
        raise UsageError("risk needs --holdings")
    held, benchmark = mandate.values["holdings"], mandate.values.get("benchmark")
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
    lines = {"model": _about(args, given, mandate)["model"], name: f"{variance**0.5:.6g}"}
    shares, exposures = (
        np.asarray(report.factor_risk) / (variance or 1),
        np.asarray(report.exposures),
    )
    for k in np.argsort(-np.abs(shares))[:10]:
        factor = printable(given.model.factors[k]) if given.model.factors else str(k)
        lines[f"factor {factor}"] = f"{shares[k]:.1%} of the variance, exposure {exposures[k]:.4g}"
    lines["specific"] = f"{float(report.specific_risk) / (variance or 1):.1%} of the variance"
    print(summary(lines), file=sys.stderr)


def frontier(args: Namespace) -> None:
    given, mandate, mean = _load(args)
    points = mandate.solve(given.model, mean, num_points=args.points).check()
    figures = pd.DataFrame(
        {"expected_return": points.expected_return, "volatility": points.volatility}
    )
    picture(args.plot, functools.partial(plots.frontier, points))
    write_csv(pd.concat([figures, points.weights], axis=1).rename_axis("point"))
    print(summary(_about(args, given, mandate)), file=sys.stderr)


def backtest(args: Namespace) -> None:
    given, mandate, _ = _load(args)
    for name in {"sell_cost", "quadratic_cost"} & mandate.values.keys():
        raise UsageError(
            f"a backtest charges linear_cost, impact, short_cost and fixed_cost, but not {name}"
        )

    def policy(now: Any) -> Solution:
        mean = finite(jnp.nanmean(now.history, axis=0)) * (args.periods_per_year or 1)
        return mandate.solve(given.estimate(now.history), mean, now.weights)

    costs = {
        n: mandate.values[n]
        for n in ("linear_cost", "impact", "short_cost", "fixed_cost")
        if n in mandate.values
    }
    if "short_cost" in costs:  # like every rate, it is for a year if the figures are
        costs["short_cost"] = costs["short_cost"] / (args.periods_per_year or 1)
    result = backtests.backtest(
        policy,
        given.returns,
        window=args.window,
        every=args.every,
        initial=mandate.values.get("holdings"),
        cash_return=mandate.values.get("risk_free_rate", 0.0) / (args.periods_per_year or 1),
        **costs,
    )
    names = {
        "return": "returns",
        "wealth": "wealth",
        "turnover": "turnover",
        "costs": "costs",
        "missing": "missing",
    }
    table = pd.DataFrame({column: getattr(result, name) for column, name in names.items()})
    table["status"] = [Status(status).name for status in result.status]
    if fields(result).breaches is not None:
        table["breaches"] = np.sum(np.asarray(fields(result).breaches), axis=-1)
    picture(
        args.plot,
        functools.partial(plots.wealth, result),
        functools.partial(plots.drawdown, result),
    )
    write_csv(table.rename_axis("date"))
    figures: Any = result.summary(args.periods_per_year)
    lines = {
        name.replace("_", " "): f"{value:.4g}" for name, value in figures.drop("ruined").items()
    }
    print(summary(_about(args, given, mandate) | lines), file=sys.stderr)
    if figures["failed_solves"] or figures["ruined"]:
        raise SolveError(
            "wealth reached zero"
            if figures["ruined"]
            else f"{figures['failed_solves']} solves failed, and kept the holdings"
        )


def sweep(args: Namespace) -> None:
    given, mandate, mean = _load(args)

    def attempt(resampled: bool) -> tuple[Any, Any, Any]:
        """With ``resampled``, a scenario is a model and its own means."""

        def objective(scenario: Any) -> Solution:
            if not resampled:
                return mandate.solve(scenario, mean)
            return mandate.solve(scenario[0], scenario[1] * (args.periods_per_year or 1))

        generator, count = inputs.generator(args, given, resampled)
        settings = {"key": args.seed, "folder": args.out, "progress": sys.stderr.isatty()}
        return (
            objective,
            generator,
            sweeps.sweep(generator, objective, count=args.scenarios or count, **settings),
        )

    resampled = args.generator == "bootstrap" and mandate.uses_means
    try:
        objective, generator, result = attempt(resampled)
    except FileExistsError as error:
        # A folder may hold a sweep that was begun with the whole history's means in each resample.
        if not resampled:
            raise
        try:
            objective, generator, result = attempt(False)
        except FileExistsError:
            raise error from None
        note(f"{args.out} was begun with expected returns that are not resampled, and went on so")
    failed = "".join(f", {n:,} {status.name}" for status, n in result.failures.items())
    usable = result.count - sum(result.failures.values())
    feasible = f", {usable - result.num_solved:,} FEASIBLE" * (usable > result.num_solved)
    lines = _about(args, given, mandate) | {
        "solved": f"{result.num_solved:,} of {result.count:,} scenarios ({args.generator})"
        f"{feasible}{failed}"
    }
    if result.rate:
        lines["speed"] = (
            f"{result.rate:,.0f} scenarios a second, generating included and compiling not"
        )
    if usable:
        for name in (
            "volatility",
            "true_volatility",
            "expected_return",
            "next_return",
            "held",
            "gap",
        ):
            if name in result.figures:
                low, middle, high = (
                    f"{x:,.0f}" if name == "held" else f"{x:.4g}" for x in result.quantiles(name)
                )
                lines[name.replace("_", " ")] = f"median {middle}, 5% to 95%: {low} to {high}"
    print(summary(lines))
    if args.figures:
        table = result.to_frame()
        write_csv(table.assign(status=[Status(s).name for s in table.status]), args.figures)
    if usable:
        columns = [
            np.asarray(a) for a in (result.mean_weights, result.std_weights, result.held_frequency)
        ]
        print(f"\n{'largest holdings':<16} {'mean':>8} {'spread':>8} {'held in':>8}")
        for i in np.argsort(-columns[0])[:5]:
            name = printable(result.assets[i]) if result.assets else f"asset {i}"
            print(f"{name:<16}", *(f"{column[i]:8.2%}" for column in columns))
        picture(
            args.plot,
            lambda ax: plots.distribution(result, ax=ax),
            functools.partial(plots.weights, result),
        )
    if result.failures:
        first = int(np.flatnonzero(~is_usable(result.status))[0])
        key = jax.random.fold_in(jax.random.key(args.seed), first)
        try:
            objective(generator(key, first)).check()
        except SolveError as error:
            failed = f". Scenario {first}: {error}"
        raise SolveError(f"{result.count - usable:,} scenarios were not solved{failed}")
