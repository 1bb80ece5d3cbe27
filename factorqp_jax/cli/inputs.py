"""From flags to a model, an objective and scenarios."""

import functools
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax

import factorqp_jax as fq
from factorqp_jax.cli.arguments import UsageError
from factorqp_jax.files.read import read_vector

_MOST_NUMBERS = 2 * 10**8  # in one scenario's loadings or simulated returns
_FOR_HISTORY = (
    "prices",
    "returns",
    "half_life",
    "periods_per_year",
    "percent",
    "dayfirst",
    "table",
)


class Inputs(NamedTuple):
    model: fq.FactorModel
    returns: Any  # the history behind the model, or None
    estimate: Callable[[Any], fq.FactorModel]


def _refuse(args: Namespace, names: tuple[str, ...], context: str) -> None:
    """A flag that would be ignored is an error."""
    for name in names:
        value = getattr(args, name, None)
        if value is not None and value is not False:
            raise UsageError(f"--{name.replace('_', '-')} has no meaning {context}")


def _require_size(rows: int, columns: int, what: str) -> None:
    if rows * columns > _MOST_NUMBERS:
        raise UsageError(
            f"{rows:,} × {columns:,} {what} are too many: the limit is {_MOST_NUMBERS:,}"
        )


def load(args: Namespace) -> Inputs:
    def estimator(factors: int) -> Callable[[Any], fq.FactorModel]:
        scale = 1.0 if args.periods_per_year is None else args.periods_per_year
        return functools.partial(
            fq.estimate_pca,
            num_factors=factors,
            shrink=args.shrink,
            half_life=args.half_life,
            periods_per_year=scale,
        )

    reading = {"decimal": args.decimal, "encoding": args.encoding}
    if args.files:
        _refuse(args, ("assets",), "with a FILE")
    if len(args.files) == 1 and not Path(args.files[0]).is_dir():
        Path(args.files[0]).stat()
        if args.prices == args.returns:
            raise UsageError("say what FILE holds with either --prices or --returns")
        if args.factors is None:
            raise UsageError("say how many factors to estimate with --factors K")
        returns = fq.read_returns(
            args.files[0],
            prices=args.prices,
            percent=args.percent,
            dayfirst=args.dayfirst,
            table=args.table,
            **reading,
        )
        _require_size(max(returns.shape), args.factors**2, "regression terms")
        return Inputs(estimator(args.factors)(returns), returns, estimator(args.factors))

    _refuse(args, _FOR_HISTORY, "without a FILE of prices or returns")
    estimating = getattr(args, "generator", None) == "estimation-error"
    if not estimating:
        _refuse(
            args, ("shrink", "factors") if args.files else ("shrink",), "where nothing is estimated"
        )
    if args.files:
        model = fq.read_risk_model(*args.files, **reading)
    elif args.command == "solve":
        raise UsageError("solve needs a FILE of prices or returns, or a risk model")
    else:
        assets, factors = args.assets or 1000, 10 if args.factors is None else args.factors
        _require_size(assets, factors, "loadings")
        model = fq.scenarios.simulated_market(jax.random.key(args.seed + 1), assets, factors)
    return Inputs(
        model, None, estimator(model.num_factors if args.factors is None else args.factors)
    )


def objective(args: Namespace, inputs: Inputs) -> Callable[[fq.FactorModel], fq.Solution]:
    keywords = {
        "constraints": fq.Constraints(upper=args.max_weight),
        "options": fq.Options(backend=args.backend),
    }
    flag = {
        "min-variance": None,
        "mean-variance": "risk_aversion",
        "max-sharpe": "risk_free_rate",
    }.get(args.objective, "target")
    _refuse(
        args, tuple({"risk_aversion", "risk_free_rate", "target"} - {flag}), f"for {args.objective}"
    )
    if flag is None:
        _refuse(args, ("expected_returns",), f"for {args.objective}")
        return functools.partial(fq.min_variance, **keywords)  # type: ignore[arg-type]
    if getattr(args, flag) is not None:
        keywords[flag] = getattr(args, flag)
    elif flag == "target":
        raise UsageError(f"{args.objective} needs --target")
    if args.expected_returns:
        expected = read_vector(args.expected_returns, decimal=args.decimal, encoding=args.encoding)
    elif inputs.returns is not None and getattr(args, "generator", None) != "rolling":
        expected = inputs.returns.mean().fillna(0) * (args.periods_per_year or 1)
    else:  # for rolling windows, the mean of the whole history would look ahead
        raise UsageError(f"{args.objective} needs --expected-returns here")
    return functools.partial(
        getattr(fq, args.objective.replace("-", "_")), expected_returns=expected, **keywords
    )


def generator(args: Namespace, inputs: Inputs) -> tuple[fq.scenarios.Generator, int | None]:
    """The scenarios, and how many of them to solve by default."""
    context, window = f"for --generator {args.generator}", args.window or 252
    if args.generator in ("shocks", "bootstrap"):
        _refuse(args, ("window",), context)
    if args.generator == "shocks":
        size = 0.2 if args.shock is None else args.shock
        return fq.scenarios.shocks(inputs.model, factor_vol=size, specific_vol=size), 10_000
    _refuse(args, ("shock",), context)
    if args.generator == "estimation-error":
        _require_size(window, inputs.model.num_assets, "simulated returns")
        estimate = functools.partial(inputs.estimate, periods_per_year=1.0)  # type: ignore[call-arg]
        return fq.scenarios.estimation_error(inputs.model, window, estimate), 1000
    if inputs.returns is None:
        raise UsageError(f"--generator {args.generator} needs a FILE of prices or returns")
    if args.generator == "bootstrap":
        return fq.scenarios.bootstrap(inputs.returns, inputs.estimate), 1000
    return fq.scenarios.rolling_windows(inputs.returns, inputs.estimate, window), None
