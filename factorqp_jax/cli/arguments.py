"""Declares the command's flags."""

import argparse
import math
from collections.abc import Callable
from typing import Any, NoReturn

from factorqp_jax import __version__
from factorqp_jax.cli import estimate_flags

OBJECTIVES = (
    "min-variance",
    "mean-variance",
    "max-sharpe",
    "target-return",
    "target-volatility",
    "risk-parity",
    "mean-cvar",
)


class UsageError(Exception):
    """A flag or a key of the mandate is wrong."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see {self.prog} --help)")


def _within(kind: type, least: float = -math.inf, most: float = math.inf) -> Callable[[str], float]:
    def number(text: str) -> float:
        value = kind(text)
        if not least <= value <= most or math.isinf(value):
            limits = f" of at least {least}" if least > -math.inf else ""
            limits = f" from {least:,} to {most:,}" if most < math.inf else limits
            raise argparse.ArgumentTypeError(f"got {text}, but expected a finite number{limits}")
        return value

    return number


_REAL = _within(float)
_POSITIVE = _within(float, 0)
_COUNT = _within(int, 0, 10**7)
_WINDOW = _within(int, 3, 10**5)
_EITHER = argparse.BooleanOptionalAction


def _table_of(kind: Callable[[str], Any]) -> Callable[[str], dict[str, Any]]:
    def table(text: str) -> dict[str, Any]:
        names, _, value = text.rpartition("=")
        if not names:
            raise argparse.ArgumentTypeError(f"got {text}, but expected NAME=VALUE")
        return dict.fromkeys(map(str.strip, names.split(",")), kind(value))

    return table


def _statement_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("doubts about --holdings").add_argument
    add("--holdings-table", type=_within(int, 1), metavar="N", help="which of its tables to read")
    add("--account", metavar="NAME", help="read only this account")
    add("--account-column", metavar="NAME", help="the column that names each line's account")
    add("--pool", action="store_true", default=None, help="add up all its accounts or tables")
    add(
        "--treat",
        type=_table_of(str),
        action="append",
        metavar="LINES=KIND",
        help="say what lines are, as in line7,ZZZ=out. The kinds are out, cash, long and short",
    )
    add(
        "--rate",
        type=_table_of(_POSITIVE),
        action="append",
        metavar="CODE=RATE",
        help="what one unit of another currency is worth, as in JPY=0.0067",
    )


def _shared(command: argparse.ArgumentParser, objective: bool = True) -> None:
    add = command.add_argument_group("input").add_argument
    add(
        "files",
        nargs="*",
        metavar="FILE",
        help="prices or returns (CSV, Excel, Parquet, gzip, a folder with a file for each asset, "
        "or - for standard input); or a risk model, as a folder or as its three tables: "
        "exposures, factor covariance, specific risk",
    )
    add("--prices", action="store_true", help="FILE holds prices")
    add("--returns", action="store_true", help="FILE holds returns")
    add("--covariance", action="store_true", help="FILE holds a covariance matrix")
    add(
        "--factors",
        type=_within(int, 0, 1000),
        metavar="K",
        help="principal components to estimate",
    )
    add("--shrink", action="store_true", help="apply James-Stein shrinkage to the first of them")
    add("--half-life", type=_POSITIVE, metavar="DATES", help="give older dates less weight")
    add(
        "--periods-per-year",
        type=_POSITIVE,
        metavar="N",
        help="annualise; otherwise every figure is per row of FILE",
    )
    add("--percent", action=_EITHER, help="whether returns or a risk model are in percent")
    add("--dayfirst", action=_EITHER, help="whether 01/02/2024 is in February")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, . or ,")
    add("--encoding", help="such as cp1252")
    add("--table", type=_within(int, 1, 10**6), metavar="N", help="which table of FILE to read")

    add = command.add_argument_group("problem").add_argument
    add(
        "--mandate",
        metavar="TOML",
        help="bounds, costs, caps, a benchmark, and limits by sector or factor: see "
        "docs/command.md. Flags override it",
    )
    add(
        "--holdings",
        metavar="CSV",
        help="a table of assets and their weights or market values; for orders, their quantities",
    )
    add("--holdings-column", metavar="NAME", help="its column to read, if that is unclear")
    command.set_defaults(objective=None, final=None, final_column=None)
    _statement_flags(command)
    add(
        "--expected-returns",
        metavar="CSV",
        help="a table of asset and expected return; by default the mean return in FILE",
    )
    add("--expected-returns-column", metavar="NAME", help="its column to read, if that is unclear")
    if objective:
        add("--objective", choices=OBJECTIVES, help=f"(default: {OBJECTIVES[0]})")
        add(
            "--risk-aversion",
            type=_POSITIVE,
            metavar="GAMMA",
            help="for mean-variance and mean-cvar (default: 1), or for min-variance with costs "
            "(default: 2)",
        )
        add(
            "--risk-free-rate",
            type=_REAL,
            metavar="RATE",
            help="for max-sharpe; in a backtest, also what cash earns (default: 0)",
        )
        add("--level", type=_REAL, help="of the tail, for mean-cvar (default: 0.95)")
        add("--target", type=_REAL, help="for target-return and target-volatility")
    add(
        "--max-weight",
        "--cap",
        type=_POSITIVE,
        metavar="W",
        help="a cap on each weight, such as 0.05",
    )
    add(
        "--horizon",
        type=_POSITIVE,
        metavar="DATES",
        help="the rows of FILE whose risk a least-risk objective weighs against trading costs",
    )
    add("--max-holdings", type=_COUNT, metavar="N", help="the most names")
    add(
        "--min-holding", type=_POSITIVE, metavar="W", help="the least weight of a name that is held"
    )
    add("--max-trades", type=_COUNT, metavar="N", help="the most names that are traded")
    add("--min-trade", type=_POSITIVE, metavar="W", help="the least weight of a trade")
    add(
        "--gap",
        type=_POSITIVE,
        help="how far from optimal those limits may leave it (default: 0.01)",
    )
    add(
        "--max-nodes",
        type=_within(int, 1, 2**22),
        metavar="N",
        help="of the search (default: 1,000)",
    )
    add("--float32", action="store_true", help="solve in single precision")
    add("--backend", choices=["auto", "jax", "native"], default="auto")
    add("--no-cache", action="store_true", help="keep no compiled programs between runs")
    add("--plot", metavar="PNG", help="also draw the result there")


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="factorqp", description="Portfolios on factor models.", allow_abbrev=False)
    top.add_argument("--version", action="version", version=f"factorqp {__version__}")
    commands = top.add_subparsers(dest="command", required=True)

    def command(name: str, about: str) -> argparse.ArgumentParser:
        found = commands.add_parser(name, help=about, description=about, allow_abbrev=False)
        _shared(found, objective=name not in ("frontier", "risk", "plan"))
        return found

    add = command(
        "solve", "Print one portfolio as asset,weight CSV, and a summary on standard error."
    ).add_argument
    add("--trades", metavar="CSV", help="write the trades from the holdings there")
    add = command(
        "orders", "Print the orders in shares that take each account to its portfolio, as CSV."
    ).add_argument
    add("--quotes", metavar="CSV", help="a table of asset and price; by default the last in FILE")
    add("--quotes-column", metavar="NAME", help="its column to read, if that is unclear")
    add("--cash", type=_REAL, help="in place of any in --holdings")
    add("--lot", type=_within(float, 1e-9), metavar="SHARES", help="(default: 1)")
    add = command(
        "plan", "Print a schedule of trades over several periods, as period,asset,trade,weight CSV."
    ).add_argument
    add("--forecasts", metavar="CSV", help="a table of expected returns by period and asset")
    add("--periods", type=_within(int, 1, 50), metavar="H", help="how many, without --forecasts")
    add("--final", metavar="CSV", help="a table of the weights that the last period must have")
    add("--final-column", metavar="NAME", help="its column to read, if that is unclear")
    add("--liquidate", action="store_true", help="sell everything by the last period")
    add(
        "--period-length",
        type=_POSITIVE,
        metavar="DATES",
        help="in rows of FILE (default: 1). For a risk model, the share of the time that it covers",
    )
    add("--risk-aversion", type=_POSITIVE, metavar="GAMMA", help="(default: 1)")
    command("explain", "Print why each asset is in or out of the portfolio, as CSV.")
    command(
        "risk", "Print each asset's share of the risk of --holdings, as CSV, and each factor's."
    )
    add = command("frontier", "Print the efficient frontier and its weights, as CSV.").add_argument
    add("--points", type=_within(int, 1, 10**4), default=20, metavar="N", help="(default: 20)")
    add = command(
        "backtest", "Rebalance through FILE's history, and print each date as CSV."
    ).add_argument
    add(
        "--window",
        type=_WINDOW,
        default=252,
        metavar="DATES",
        help="that each model is estimated on (default: 252)",
    )
    add(
        "--every",
        type=_within(int, 1, 10**5),
        default=21,
        metavar="DATES",
        help="between rebalances (default: 21)",
    )
    sweep = command(
        "sweep", "Solve many scenarios and summarise them. With no FILE, the market is simulated."
    )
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
        type=_WINDOW,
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
    add("--figures", metavar="CSV", help="write each scenario's figures there")
    estimate_flags.declare(commands, _POSITIVE)
    return top
