"""From a mandate's TOML file, and the flags that override it, to a function that solves."""

import difflib
import tomllib
from argparse import Namespace
from math import inf
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from factorqp_jax import objectives
from factorqp_jax.cli.arguments import OBJECTIVES, UsageError
from factorqp_jax.constraints import DISCRETE, Constraints, Trading
from factorqp_jax.files.listings import Wanted, read_groups, read_vector
from factorqp_jax.files.notes import note
from factorqp_jax.model import FactorModel
from factorqp_jax.options import Options
from factorqp_jax.rows import group_rows
from factorqp_jax.support.arrays import is_traced
from factorqp_jax.support.labels import listing, plainly, positions
from factorqp_jax.views import black_litterman, implied_returns

COSTS = ("linear_cost", "sell_cost", "quadratic_cost", "impact", "short_cost", "fixed_cost")
_LIMITS = (
    "budget",
    "max_leverage",
    "max_tracking_error",
    "max_holdings",
    "leverage_penalty",
    "tracking_penalty",
)
_TRADE_LIMITS = ("max_turnover", "max_trades", "turnover_penalty")
_SEARCH = ("gap", "max_nodes")
_NUMBERS = (
    "risk_aversion",
    "risk_free_rate",
    "target",
    *_LIMITS,
    *_TRADE_LIMITS,
    "row_penalty",
    *_SEARCH,
)
_SIZES = {"min_holding": 0.0, "min_trade": 0.0, "lot": 1.0}  # with the value for other assets
_FLAGS = (*_NUMBERS[:3], *DISCRETE, *_SEARCH, "lot")
_POSITIONS = ("holdings", "benchmark", "tracked", "equilibrium")
_BOUNDS = {"lower": 0.0, "upper": inf}
_VECTORS = (*_POSITIONS, *_BOUNDS, *_SIZES, *COSTS, "expected_returns", "risk_budgets")
# What else the column of a file may be called, beside the key itself.
_HEADERS = {
    "lower": "min(imum)?(weight)?|floor|lowerbound",
    "upper": "max(imum)?(weight)?|cap|upperbound",
    "expected_returns": "(expected)?returns?|mu|alpha|forecast",
    "risk_budgets": "(risk)?budget",
    "linear_cost": "cost",
    "lot": "(board|round)?lot(size)?",
}
# What each objective takes beside the limits.
_OWN = {
    "min-variance": (),
    "mean-variance": ("expected_returns", "risk_aversion"),
    "max-sharpe": ("expected_returns", "risk_free_rate"),
    "target-return": ("expected_returns", "target"),
    "target-volatility": ("expected_returns", "target"),
    "risk-parity": ("risk_budgets",),
    "efficient-frontier": ("expected_returns",),
}


def _require_known(source: str, given: Any, known: tuple[str, ...]) -> None:
    if not isinstance(given, dict):
        raise UsageError(f"{source} must be a table with the keys {', '.join(known)}")
    for key in given.keys() - set(known):
        close = difflib.get_close_matches(key, known, 1)
        raise UsageError(
            f"{source} has the unknown key {key!r}. "
            + (f"Is it {close[0]}?" if close else f"The keys are {', '.join(known)}")
        )


def _number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise UsageError(f"{name} is {value!r}, but expected a number")
    return float(value)


class Request:
    """The objective, limits and costs, with every vector in the order of the model's assets."""

    def __init__(self, args: Namespace, model: FactorModel, read_holdings: Any = None) -> None:
        """``read_holdings(path, wanted)`` gives their weights, if the file has shares."""
        self._read_holdings = read_holdings
        self._args, self._model, self._folder = args, model, Path(args.mandate or "").parent
        self.assets = model.assets or tuple(f"asset {i}" for i in range(model.num_assets))
        given = self._read()
        self.objective = args.objective or given.get("objective", OBJECTIVES[0])
        if self.objective not in OBJECTIVES:
            raise UsageError(
                f"objective is {self.objective!r}, but expected one of {', '.join(OBJECTIVES)}"
            )
        aversion = getattr(args, "risk_aversion", None)
        self._aversion = _number(
            "risk_aversion", given.get("risk_aversion", 1) if aversion is None else aversion
        )
        if args.command == "frontier":  # a mandate's own objective is set aside
            given = {k: v for k, v in given.items() if k not in (*_NUMBERS[:3], "risk_budgets")}
            self.objective = "efficient-frontier"
        flags = {name: getattr(args, name, None) for name in _FLAGS} | {"upper": args.max_weight}
        flags |= {
            name: getattr(args, name) and Path(getattr(args, name))
            for name in ("holdings", "expected_returns")
        }
        given |= {name: value for name, value in flags.items() if value is not None}
        for name in ("holdings", "expected_returns"):
            if (column := getattr(args, f"{name}_column")) is not None:
                own = given.get(name)
                own = own if isinstance(own, dict) else {"file": own}
                if not isinstance(own.get("file"), str | Path):
                    raise UsageError(f"--{name.replace('_', '-')}-column needs a file of {name}")
                given[name] = own | {"column": column}
        if read_holdings:
            held = given.setdefault("holdings", 0)
            if held != 0 and not isinstance(
                held.get("file") if isinstance(held, dict) else held, str | Path
            ):
                raise UsageError("orders needs holdings as a file of quantities")
        self._require_meaning(given)
        self.values: dict[str, Any] = {n: _number(n, given[n]) for n in _NUMBERS if n in given}
        self.values |= {n: self._vector(n, given[n]) for n in _VECTORS if n in given}
        cap, cash = self.values.get("max_turnover", inf), not np.any(self.values.get("holdings", 0))
        if cash and 0 <= cap < abs(self.values.get("budget", 1)) and args.command != "backtest":
            note("The fund is all in cash, so max_turnover does not apply to its first purchases")
            del self.values["max_turnover"]
            self.values.pop("turnover_penalty", None)
        if read_holdings and "min_trade" in self.values:
            invested = self.values["holdings"].sum()
            if 0 < self.values.get("budget", 1) - invested < self.values["min_trade"].min():
                note("The cash is less than min_trade, so no trade is made just to invest it")
                self.values["budget"] = invested
        views = given.get("views", [])
        self._views = [self._view(v) for v in (views if isinstance(views, list) else [views])]
        self._tau = _number("tau", given.get("tau", 0.05))
        groups = given.get("groups", [])
        self._groups = [
            self._group_limits(g) for g in (groups if isinstance(groups, list) else [groups])
        ]
        self._factors = self._factor_limits(given["factors"]) if "factors" in given else None

    def _read(self) -> dict[str, Any]:
        if (path := self._args.mandate) is None:
            return {}
        try:
            given = tomllib.loads(Path(path).read_text("utf-8-sig"))
        except (tomllib.TOMLDecodeError, UnicodeError) as error:
            raise UsageError(f"{path} is not valid TOML: {error}") from None
        _require_known(
            path, given, ("objective", *_NUMBERS, *_VECTORS, "groups", "factors", "views", "tau")
        )
        return given

    def _require_meaning(self, given: dict[str, Any]) -> None:
        """A setting that would be ignored is an error."""
        unused = {name for names in _OWN.values() for name in names} - set(_OWN[self.objective])
        if "expected_returns" in unused:
            unused |= {"views", "equilibrium"}
        if "tau" in given and "views" not in given:
            raise UsageError("tau has no meaning without views")
        if {"equilibrium", "expected_returns"} <= given.keys():
            raise UsageError("Give equilibrium or expected_returns, not both")
        if self.objective == "risk-parity":
            unused |= {*COSTS, *_TRADE_LIMITS, *DISCRETE, "benchmark"}
        if not given.keys() & set(DISCRETE):
            for name in sorted(given.keys() & set(_SEARCH)):
                raise UsageError(f"{name} has no meaning without {' or '.join(DISCRETE)}")
        if "row_penalty" in given and not given.keys() & {"groups", "factors"}:
            raise UsageError("row_penalty has no meaning without groups or factors")
        if "equilibrium" in given:  # it sets the size of the implied returns
            unused -= {"risk_aversion"}
        if self._args.command == "backtest":  # it is what cash earns, and the Sharpe ratio's base
            unused -= {"risk_free_rate"}
        for name in sorted(unused & given.keys()):
            flag = (
                f"--{name.replace('_', '-')}"
                if getattr(self._args, name, None) is not None
                else name
            )
            raise UsageError(f"{flag} has no meaning for {self.objective}")
        if "target" in _OWN[self.objective] and "target" not in given:
            raise UsageError(f"{self.objective} needs --target")
        needing = {*_TRADE_LIMITS, "min_trade", *COSTS} - {"short_cost"}
        if self._args.command in ("backtest", "risk"):
            return
        for name in sorted(needing & given.keys()) if "holdings" not in given else ():
            raise UsageError(
                f"{name} needs holdings to trade from. For a fund in cash, write holdings = 0"
            )

    def _wanted(self, name: str, given: dict[str, Any]) -> Wanted:
        advice = f'{name} = {{ file = "...", column = "..." }} in the mandate'
        if name in ("holdings", "expected_returns"):
            advice = f"--{name.replace('_', '-')}-column, or {advice}"
        column, key = (given.get(n) and str(given[n]) for n in ("column", "asset_column"))
        return Wanted(frozenset(map(str, self.assets)), column, key, advice)

    def _vector(self, name: str, value: Any) -> Any:
        """From a number, a file, or a table that may have a ``default``."""
        fill = 0.0 if name in _POSITIONS else (_BOUNDS | _SIZES).get(name)
        if isinstance(value, str | Path):
            value = {"file": value}
        if isinstance(value, dict) and isinstance(value.get("file"), str | Path):
            _require_known(name, value, ("file", "column", "asset_column", "default"))
            fill = _number(f"{name}.default", value["default"]) if "default" in value else fill
            path = self._folder / value["file"] if isinstance(value["file"], str) else value["file"]
            if name == "holdings" and self._read_holdings:
                series = self._read_holdings(path, self._wanted(name, value))
            else:
                kinds = name.replace("_", ""), _HEADERS.get(name, name)
                series = read_vector(
                    path,
                    decimal=self._args.decimal,
                    encoding=self._args.encoding,
                    largest=inf if name in ("risk_budgets", "lot") else 1.0,
                    wanted=self._wanted(name, value),
                    headers=[f"({kind})(percent|pct)?" for kind in kinds],
                    positions=name in _POSITIONS,
                )
        elif isinstance(value, dict):
            series = pd.Series(
                {k: _number(f"{name}.{k}", v) for k, v in value.items()}, dtype=float
            )
            fill = series.pop("default") if "default" in series else fill
        else:
            return (
                np.full(len(self.assets), _number(name, value))
                if name not in _BOUNDS
                else _number(name, value)
            )
        # A name outside the model matters only if it is held, followed or bounded.
        spare = series.index.difference(pd.Index(self.assets))
        spare = (
            spare[series[spare] == 0]
            if name in _POSITIONS
            else spare[:0]
            if name in _BOUNDS
            else spare
        )
        if len(spare):
            note(f"{name}: {listing(spare)} are not in the model, and were left out")
        series = series.drop(spare)
        vector = np.append(series.to_numpy(float), fill or 0.0)[
            positions(name, "asset", tuple(series.index), self.assets, fill is not None)
        ]
        if name in _POSITIONS and np.abs(vector).sum() > 10 * max(
            abs(self.values.get("budget", 1)), 1
        ):
            raise UsageError(
                f"{name} add up to {vector.sum():,.6g}, but expected weights, such as 0.05 or 5%"
            )
        return vector

    def _limits(self, section: str, given: dict[str, Any], kind: str, names: Any) -> pd.DataFrame:
        bounds = {}
        for side, absent in (
            ("lower", -inf),
            ("upper", inf),
            ("penalty", self.values.get("row_penalty", inf)),
        ):
            value = given.get(side, absent)
            table = dict(value) if isinstance(value, dict) else {"default": value}
            if kind == "group":
                spelt = {plainly(name): name for name in names}
                table = {
                    k if k == "default" else spelt.get(plainly(k), k): v for k, v in table.items()
                }
                if isinstance(value, dict) and len(table) < len(value):
                    raise UsageError(f"{section}.{side} names one group twice, in two spellings")
            default = _number(f"{section}.{side}", table.pop("default", absent))
            positions(f"{section}.{side}", kind, tuple(table), tuple(names), partial=True)
            bounds[side] = [
                _number(f"{section}.{side}", table.get(name, default)) for name in names
            ]
        return pd.DataFrame(bounds, list(names))

    def _group_limits(self, given: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
        _require_known(
            "groups", given, ("file", "column", "asset_column", "lower", "upper", "penalty")
        )
        if not isinstance(given.get("file"), str):
            raise UsageError("groups needs file, a table of each asset and its group")
        members = read_groups(
            self._folder / given["file"], self._args.encoding, self._wanted("groups", given)
        )
        if absent := [asset for asset in self.assets if asset not in members]:
            raise UsageError(f"{given['file']} names no group for {listing(absent)}")
        rows = group_rows({asset: members[str(asset)] for asset in self.assets})
        return rows, self._limits("groups", given, "group", rows.index)

    def _view(self, given: Any) -> tuple[np.ndarray, float, float]:
        """Its portfolio, its return, and its variance, which is NaN for the default."""
        _require_known("views", given, ("weights", "return", "variance"))
        if not isinstance(given.get("weights"), dict) or "return" not in given:
            raise UsageError("views needs weights, a table of assets, and the return of those")
        weights = {k: _number(f"views.weights.{k}", v) for k, v in given["weights"].items()}
        places = positions("views.weights", "asset", tuple(weights), self.assets, partial=True)
        variance = _number("views.variance", given.get("variance", np.nan))
        if variance < 0:
            raise UsageError(f"views.variance is {variance}, but expected one that is not negative")
        return (
            np.array([*weights.values(), 0])[places],
            _number("views.return", given["return"]),
            variance,
        )

    def _factor_limits(self, given: Any) -> pd.DataFrame:
        _require_known("factors", given, ("lower", "upper", "penalty"))
        if self._model.factors is None:
            raise UsageError("factors has no meaning for a model whose factors have no names")
        return self._limits("factors", given, "factor", self._model.factors)

    def _rows(self, model: FactorModel) -> dict[str, Any]:
        blocks = [(rows.to_numpy(), bounds) for rows, bounds in self._groups]
        if self._factors is not None:
            used = np.flatnonzero(np.isfinite(self._factors[["lower", "upper"]]).any(axis=1))
            blocks.append((model.loadings.T[used], self._factors.iloc[used]))
        if not blocks:
            return {}
        rows, bounds = (
            jnp.concatenate([block for block, _ in blocks]),
            pd.concat([b for _, b in blocks]),
        )
        if not is_traced(rows) and model.assets and bounds.index.is_unique:
            rows = pd.DataFrame(np.asarray(rows), bounds.index, list(model.assets))
        return {
            "rows": rows,
            "row_lower": bounds["lower"].to_numpy(),
            "row_upper": bounds["upper"].to_numpy(),
            "row_penalty": None
            if (bounds["penalty"] == inf).all()
            else bounds["penalty"].to_numpy(),
        }

    def keywords(self, model: FactorModel, previous: Any = None) -> dict[str, Any]:
        """The arguments that the objectives and ``explain`` share."""

        def some(*names: str) -> dict[str, Any]:
            return {name: self.values[name] for name in names if name in self.values}

        limits = some(*_BOUNDS, *_LIMITS, "tracked", "min_holding")
        if "max_tracking_error" in limits and "benchmark" in self.values:
            limits.setdefault("tracked", self.values["benchmark"])
        search = some(*_SEARCH)
        if search.get("max_nodes", 0.5).is_integer():
            search["max_nodes"] = int(search["max_nodes"])
        found = {
            "constraints": Constraints(**limits, **self._rows(model)),
            "options": Options(backend=self._args.backend, **search),
        }
        if trading := some(*COSTS, *_TRADE_LIMITS, "min_trade"):
            found["trading"] = Trading(
                self.values.get("holdings", 0.0) if previous is None else previous, **trading
            )
        return found | some("benchmark")

    @property
    def uses_means(self) -> bool:
        """Whether the expected returns come from the history."""
        stated = self.values.keys() & {"expected_returns", "equilibrium"}
        return "expected_returns" in _OWN[self.objective] and not stated

    def own(self, model: FactorModel, mean: Any) -> dict[str, Any]:
        """The objective's own arguments. ``mean`` is the expected returns by default, or None."""
        found = {name: self.values[name] for name in _OWN[self.objective] if name in self.values}
        if "expected_returns" not in _OWN[self.objective]:
            return found
        mean = found.get("expected_returns", mean)
        if "equilibrium" in self.values:
            mean = implied_returns(model, self.values["equilibrium"], self._aversion)
        if mean is None:
            raise UsageError(f"{self.objective} needs --expected-returns here")
        if self._views:
            views, returns, variances = map(np.array, zip(*self._views, strict=True))
            errors = jnp.where(np.isnan(variances), self._tau * model.variance(views), variances)
            mean = black_litterman(model, mean, views, returns, view_var=errors, tau=self._tau)
        return found | {"expected_returns": mean}

    def solve(self, model: FactorModel, mean: Any, previous: Any = None, **more: Any) -> Any:
        function = getattr(objectives, self.objective.replace("-", "_"))
        return function(model, **self.own(model, mean), **self.keywords(model, previous), **more)
