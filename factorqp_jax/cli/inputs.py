"""Builds the model and the scenarios that the flags ask for."""

import dataclasses
import functools
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import pandas as pd

from factorqp_jax import scenarios
from factorqp_jax.cli.arguments import UsageError
from factorqp_jax.estimators import estimate_pca
from factorqp_jax.files.histories import read_history
from factorqp_jax.files.labelled import read_covariance
from factorqp_jax.files.layouts import Hints
from factorqp_jax.files.read import read_risk_model
from factorqp_jax.inputs.records import replaced
from factorqp_jax.model import FactorModel
from factorqp_jax.support.machine import memory_bytes

_COPIES = 8  # A command may hold this many copies of its largest table at once.
_FOR_HISTORY = ("prices", "returns", "half_life", "periods_per_year", "dayfirst", "table")


class Inputs(NamedTuple):
    model: FactorModel
    returns: pd.DataFrame | None  # The model was estimated from these.
    estimate: Callable[[Any], FactorModel]
    prices: pd.DataFrame | None = None  # Only the last few rows are kept.


def _refuse(args: Namespace, names: tuple[str, ...], context: str) -> None:
    """A flag that would be ignored is an error."""
    for name in names:
        value = getattr(args, name, None)
        if value is not None and value is not False:
            raise UsageError(f"--{name.replace('_', '-')} has no meaning {context}")


def _require_size(rows: int, columns: int, what: str) -> None:
    needed, have = 8 * _COPIES * rows * (columns + 10), memory_bytes()
    if needed > have / 2:
        raise UsageError(
            f"{rows:,} × {columns:,} {what} are too many: they could take {needed / 1e9:,.1f} GB, "
            f"over half of this machine's {have / 1e9:,.1f} GB"
        )


def load(args: Namespace) -> Inputs:
    def estimator(factors: int) -> Callable[[Any], FactorModel]:
        scale = 1.0 if args.periods_per_year is None else args.periods_per_year
        return functools.partial(
            estimate_pca,
            num_factors=factors,
            shrink=args.shrink,
            half_life=args.half_life,
            periods_per_year=scale,
        )

    reading = {"decimal": args.decimal, "encoding": args.encoding}
    if args.files:
        _refuse(args, ("assets",), "with a FILE")
    one = args.files[0] if len(args.files) == 1 else None
    if one and not args.covariance and (not Path(one).is_dir() or args.prices or args.returns):
        if one != "-":
            Path(one).stat()
        if args.prices == args.returns:
            raise UsageError(
                "say what FILE holds with either --prices or --returns, or --covariance"
            )
        if args.factors is None:
            raise UsageError("say how many factors to estimate with --factors K")
        hints = Hints(
            args.prices, args.decimal, args.dayfirst, args.prices and args.command == "orders"
        )
        returns, prices = read_history(one, hints, args.percent, args.encoding, args.table)
        _require_size(max(returns.shape), args.factors**2 // 4, "regression terms")
        return Inputs(estimator(args.factors)(returns), returns, estimator(args.factors), prices)

    _refuse(args, _FOR_HISTORY, "without a FILE of prices or returns")
    if getattr(args, "generator", None) != "estimation-error":
        unused = ("shrink", "factors") if args.files else ("shrink",)
        _refuse(args, unused, "where nothing is estimated")
    if args.command == "backtest":
        raise UsageError("backtest needs a FILE of prices or returns")
    if args.covariance:
        if not one:
            raise UsageError("--covariance needs one FILE")
        matrix = read_covariance(one, **reading)
        model = FactorModel.from_covariance(matrix / 1e4 if args.percent else matrix)
    elif args.files:
        model = read_risk_model(*args.files, percent=args.percent, **reading)
    elif args.command != "sweep":
        raise UsageError(f"{args.command} needs a FILE of prices or returns, or a risk model")
    else:
        _refuse(args, ("percent",), "without a FILE")
        assets = args.assets or 1000
        factors = 10 if args.factors is None else args.factors
        _require_size(assets, factors, "loadings")
        model = scenarios.simulated_market(jax.random.key(args.seed + 1), assets, factors)
    factors = model.num_factors if args.factors is None else args.factors
    return Inputs(model, None, estimator(factors))


def mean_returns(args: Namespace, inputs: Inputs) -> Any:
    """The history's mean returns. Rolling windows get None, since the means would look ahead."""
    if inputs.returns is None or getattr(args, "generator", None) == "rolling":
        return None
    return inputs.returns.mean().fillna(0).to_numpy() * (args.periods_per_year or 1)


def generator(
    args: Namespace, inputs: Inputs, means: bool
) -> tuple[scenarios.Generator, int | None]:
    """The scenarios, and how many of them to solve by default."""
    context = f"for --generator {args.generator}"
    window = args.window or 252
    if args.generator in ("shocks", "bootstrap"):
        _refuse(args, ("window",), context)
    if args.generator == "shocks":
        size = 0.2 if args.shock is None else args.shock
        return scenarios.shocks(inputs.model, factor_vol=size, specific_vol=size), 10_000
    _refuse(args, ("shock",), context)
    if args.generator == "estimation-error":
        _require_size(window, inputs.model.num_assets, "simulated returns")
        estimate = functools.partial(inputs.estimate, periods_per_year=1.0)  # type: ignore[call-arg]
        return scenarios.estimation_error(inputs.model, window, estimate), 1000
    if inputs.returns is None:
        raise UsageError(f"--generator {args.generator} needs a FILE of prices or returns")
    # Given a number of factors, the scenarios share the work on the history.
    plain = not args.shrink and args.half_life is None
    estimator = args.factors if plain else inputs.estimate
    if args.generator == "bootstrap":
        found, count = scenarios.bootstrap(inputs.returns, estimator, means=means), 1000
    else:
        found, count = scenarios.rolling_windows(inputs.returns, estimator, window), None
    if not plain or args.periods_per_year is None:
        return found, count

    def yearly(model: Any) -> FactorModel:
        own = {name: getattr(model, name) for name in ("factor_var", "specific_var")}
        return replaced(model, **{name: v * args.periods_per_year for name, v in own.items()})

    def draw(key: Any, index: Any) -> Any:
        drawn = found(key, index)
        return (yearly(drawn[0]), drawn[1]) if means else yearly(drawn)

    return dataclasses.replace(found, draw=draw), count
