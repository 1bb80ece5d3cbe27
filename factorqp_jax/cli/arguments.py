"""The command's flags."""

import argparse
import math
from collections.abc import Callable
from typing import NoReturn

OBJECTIVES = ("min-variance", "mean-variance", "max-sharpe", "target-return", "target-volatility")


class UsageError(Exception):
    pass


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see {self.prog} --help)")


def _within(kind: type, least: float, most: float) -> Callable[[str], float]:
    def number(text: str) -> float:
        value = kind(text)
        if not least <= value <= most or math.isinf(value):
            limits = (
                f" from {least:,} to {most:,}"
                if most < math.inf
                else f" of at least {least}"
                if least > -math.inf
                else ""
            )
            raise argparse.ArgumentTypeError(f"got {text}, but expected a finite number{limits}")
        return value

    return number


def _shared(command: argparse.ArgumentParser) -> None:
    real, positive = _within(float, -math.inf, math.inf), _within(float, 0, math.inf)
    add = command.add_argument_group("input").add_argument
    add(
        "files",
        nargs="*",
        metavar="FILE",
        help="a table of dates × assets; or a risk model, as a folder or as its three tables: "
        "exposures, factor covariance, specific risk",
    )
    add("--prices", action="store_true", help="FILE holds prices")
    add("--returns", action="store_true", help="FILE holds returns")
    add(
        "--factors",
        type=_within(int, 0, 1000),
        metavar="K",
        help="principal components to estimate",
    )
    add("--shrink", action="store_true", help="apply James-Stein shrinkage to the first of them")
    add("--half-life", type=positive, metavar="DATES", help="give older dates less weight")
    add(
        "--periods-per-year",
        type=positive,
        metavar="N",
        help="annualise; otherwise every figure is per row of FILE",
    )
    add("--percent", action=argparse.BooleanOptionalAction, help="whether returns are in percent")
    add(
        "--dayfirst",
        action=argparse.BooleanOptionalAction,
        help="whether 01/02/2024 is in February",
    )
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, . or ,")
    add("--encoding", help="such as cp1252")
    add("--table", type=_within(int, 1, 10**6), metavar="N", help="which table of FILE to read")

    add = command.add_argument_group("problem").add_argument
    add("--objective", choices=OBJECTIVES, default=OBJECTIVES[0])
    add(
        "--expected-returns",
        metavar="CSV",
        help="a table of asset and expected return; by default the mean return in FILE",
    )
    add("--risk-aversion", type=positive, metavar="GAMMA", help="for mean-variance (default: 1)")
    add("--risk-free-rate", type=real, metavar="RATE", help="for max-sharpe (default: 0)")
    add("--target", type=real, help="for target-return and target-volatility")
    add(
        "--max-weight",
        "--cap",
        type=positive,
        default=math.inf,
        metavar="W",
        help="a cap on each weight, such as 0.05",
    )
    add("--float32", action="store_true", help="solve in single precision")
    add("--backend", choices=["auto", "jax", "native"], default="auto")


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="factorqp", description="Long-only portfolios on factor models.", allow_abbrev=False
    )
    commands = top.add_subparsers(dest="command", required=True)
    about = "Print one portfolio as asset,weight CSV, and a summary on standard error."
    _shared(commands.add_parser("solve", help=about, description=about, allow_abbrev=False))
    about = "Solve many scenarios and summarise them. With no FILE, the market is simulated."
    sweep = commands.add_parser("sweep", help=about, description=about, allow_abbrev=False)
    _shared(sweep)
    add = sweep.add_argument_group("scenarios").add_argument
    add(
        "--generator",
        choices=["shocks", "bootstrap", "estimation-error", "rolling"],
        default="shocks",
    )
    add(
        "--scenarios",
        type=_within(int, 1, 10**8),
        metavar="N",
        help="how many (default: 10,000 shocks, every rolling window, or 1,000 of the others)",
    )
    add(
        "--shock",
        type=_within(float, 0, 5),
        metavar="SIZE",
        help="each volatility is multiplied by exp(SIZE × normal) (default: 0.2)",
    )
    add(
        "--window",
        type=_within(int, 3, 10**5),
        metavar="DATES",
        help="for rolling and estimation-error (default: 252)",
    )
    add(
        "--assets",
        type=_within(int, 1, 10**7),
        metavar="P",
        help="of the simulated market (default: 1,000)",
    )
    add("--seed", type=_within(int, 0, 2**31 - 1), default=0)
    add("--out", metavar="FOLDER", help="write results there as they come, and resume from there")
    return top
