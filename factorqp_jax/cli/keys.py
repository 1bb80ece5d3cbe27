"""Lists the keys of a mandate's TOML file, and which of them go together."""

import difflib
import re
import tomllib
from argparse import Namespace
from math import inf
from pathlib import Path
from typing import Any

from factorqp_jax.cli.arguments import UsageError
from factorqp_jax.constraints import DISCRETE

COSTS = ("linear_cost", "sell_cost", "quadratic_cost", "impact", "short_cost", "fixed_cost")
CAPS = ("max_leverage", "max_tracking_error", "max_holdings")
LIMITS = ("budget", *CAPS, "leverage_penalty", "tracking_penalty")
TRADE_LIMITS = ("max_turnover", "max_trades", "turnover_penalty")
SEARCH = ("gap", "max_nodes")
GOALS = ("risk_aversion", "risk_free_rate", "target", "level")
NUMBERS = (*GOALS, *LIMITS, *TRADE_LIMITS, "row_penalty", "horizon", *SEARCH)
SIZES = {
    "min_holding": 0.0,
    "min_trade": 0.0,
    "lot": 1.0,
    "max_trade": inf,
}  # An unnamed asset has these.
FLAGS = (*GOALS, *DISCRETE, *SEARCH, "lot", "horizon")
POSITIONS = ("holdings", "benchmark", "tracked", "equilibrium", "final")
BOUNDS = {"lower": 0.0, "upper": inf}
ACTIVE = {"active_lower": -inf, "active_upper": inf}  # These bound the distance from a benchmark.
LEAST_RISK = ("min-variance", "target-return", "efficient-frontier")
TABLES = ("groups", "factors", "scores", "views")
VECTORS = (*POSITIONS, *BOUNDS, *ACTIVE, *SIZES, *COSTS, "expected_returns", "risk_budgets")
# Each objective takes these keys beside the limits.
OWN = {
    "min-variance": (),
    "mean-variance": ("expected_returns", "risk_aversion"),
    "mean-cvar": ("expected_returns", "risk_aversion", "level"),
    "max-sharpe": ("expected_returns", "risk_free_rate"),
    "target-return": ("expected_returns", "target"),
    "target-volatility": ("expected_returns", "target"),
    "risk-parity": ("risk_budgets",),
    "efficient-frontier": ("expected_returns",),
}


def require_known(source: str, given: Any, known: tuple[str, ...]) -> None:
    if not isinstance(given, dict):
        raise UsageError(f"{source} must be a table with the keys {', '.join(known)}")
    for key in given.keys() - set(known):
        close = difflib.get_close_matches(key, known, 1)
        raise UsageError(
            f"{source} has the unknown key {key!r}. "
            + (f"Is it {close[0]}?" if close else f"The keys are {', '.join(known)}")
        )


def is_percent(value: Any) -> bool:
    return isinstance(value, str) and bool(re.fullmatch(r"\s*[-+]?(\d+\.?\d*|\.\d+)\s*%\s*", value))


def number(name: str, value: Any) -> float:
    if is_percent(value):
        return float(value.replace("%", "").strip() + "e-2")
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise UsageError(f"{name} is {value!r}, but expected a number")
    return float(value)


def read(path: str | None) -> dict[str, Any]:
    if path is None:
        return {}
    try:
        given = tomllib.loads(Path(path).read_text("utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeError) as error:
        raise UsageError(f"{path} is not valid TOML: {error}") from None
    require_known(path, given, ("objective", *NUMBERS, *VECTORS, *TABLES, "tau", "exclude"))
    return given


def require_meaning(given: dict[str, Any], objective: str, args: Namespace) -> None:
    """A setting that would be ignored is an error."""
    unused = {name for names in OWN.values() for name in names} - set(OWN[objective])
    if "expected_returns" in unused:
        unused |= {"views", "equilibrium"}
    if "final" in given and args.command != "plan":
        raise UsageError("final has a meaning only for the command plan")
    if "tau" in given and "views" not in given:
        raise UsageError("tau has no meaning without views")
    if {"equilibrium", "expected_returns"} <= given.keys():
        raise UsageError("Give equilibrium or expected_returns, not both")
    if objective == "risk-parity":
        unused |= {*COSTS, *TRADE_LIMITS, *DISCRETE, "benchmark", "max_trade"}
    if not given.keys() & set(DISCRETE):
        for name in sorted(given.keys() & set(SEARCH)):
            raise UsageError(f"{name} has no meaning without {' or '.join(DISCRETE)}")
    if "row_penalty" in given and not given.keys() & {"groups", "factors", "scores"}:
        raise UsageError("row_penalty has no meaning without groups or factors, or scores")
    for name in sorted(given.keys() & ACTIVE.keys()) if "benchmark" not in given else ():
        raise UsageError(f"{name} needs a benchmark to be measured from")
    if objective not in LEAST_RISK:
        unused.add("horizon")
    elif not given.keys() & set(COSTS) and "horizon" in given:
        raise UsageError("horizon has no meaning without trading costs")
    elif given.keys() & set(COSTS) and objective == "min-variance":
        unused.remove("risk_aversion")
    if "equilibrium" in given:  # The risk aversion scales the implied returns.
        unused -= {"risk_aversion"}
    if args.command == "backtest":  # Cash earns the risk-free rate.
        unused -= {"risk_free_rate"}
    for name in sorted(unused & given.keys()):
        flag = f"--{name.replace('_', '-')}" if getattr(args, name, None) is not None else name
        raise UsageError(f"{flag} has no meaning for {objective}")
    if "target" in OWN[objective] and "target" not in given:
        raise UsageError(f"{objective} needs --target")
    needing = {*TRADE_LIMITS, "min_trade", "max_trade", *COSTS} - {"short_cost"}
    if args.command in ("backtest", "risk"):
        return
    for name in sorted(needing & given.keys()) if "holdings" not in given else ():
        raise UsageError(
            f"{name} needs holdings to trade from. For a fund in cash, write holdings = 0"
        )
