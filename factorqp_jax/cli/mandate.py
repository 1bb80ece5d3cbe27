"""Reads a mandate's TOML file and the flags that override it, and solves that problem."""

from argparse import Namespace
from math import inf
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from factorqp_jax import objectives
from factorqp_jax.cli import keys
from factorqp_jax.cli.arguments import OBJECTIVES, UsageError
from factorqp_jax.cli.entries import Entries
from factorqp_jax.cli.keys import number
from factorqp_jax.constraints import Constraints, Trading
from factorqp_jax.files.notes import note
from factorqp_jax.model import FactorModel
from factorqp_jax.options import Options
from factorqp_jax.support.arrays import is_traced
from factorqp_jax.views import black_litterman, implied_returns


class Request:
    """The objective, limits and costs, with every vector in the order of the model's assets."""

    def __init__(self, args: Namespace, model: FactorModel, read_holdings: Any = None) -> None:
        """``read_holdings(path, wanted)`` turns a file of shares into weights, for orders."""
        self._args = args
        self.assets = model.assets or tuple(f"asset {i}" for i in range(model.num_assets))
        given = keys.read(args.mandate)
        self.objective = args.objective or given.get("objective", OBJECTIVES[0])
        if self.objective not in OBJECTIVES:
            raise UsageError(
                f"objective is {self.objective!r}, but expected one of {', '.join(OBJECTIVES)}"
            )
        aversion = getattr(args, "risk_aversion", None)
        self._aversion = number(
            "risk_aversion", given.get("risk_aversion", 1) if aversion is None else aversion
        )
        rate = getattr(args, "risk_free_rate", None)
        rate = number("risk_free_rate", given.get("risk_free_rate", 0) if rate is None else rate)
        # Implied returns are in excess of the rate, which the Sharpe ratio takes from them again.
        self._rate = rate if self.objective == "max-sharpe" else 0.0
        if args.command == "frontier":  # The frontier replaces the mandate's objective.
            given = {k: v for k, v in given.items() if k not in (*keys.GOALS, "risk_budgets")}
            self.objective = "efficient-frontier"
        flags = {name: getattr(args, name, None) for name in keys.FLAGS} | {
            "upper": args.max_weight
        }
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
        keys.require_meaning(given, self.objective, args)
        self.values: dict[str, Any] = {n: number(n, given[n]) for n in keys.NUMBERS if n in given}
        entries = Entries(args, model, self.assets, dict(self.values), read_holdings)
        self.values |= {n: entries.vector(n, given[n]) for n in keys.VECTORS if n in given}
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
        self._views = entries.views(given.get("views", []))
        self._tau = number("tau", given.get("tau", 0.05))
        groups = given.get("groups", [])
        self._groups = [
            entries.group_limits(g) for g in (groups if isinstance(groups, list) else [groups])
        ]
        self._factors = entries.factor_limits(given["factors"]) if "factors" in given else None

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

        limits = some(*keys.BOUNDS, *keys.LIMITS, "tracked", "min_holding")
        if "max_tracking_error" in limits and "benchmark" in self.values:
            limits.setdefault("tracked", self.values["benchmark"])
        search = some(*keys.SEARCH)
        if search.get("max_nodes", 0.5).is_integer():
            search["max_nodes"] = int(search["max_nodes"])
        found = {
            "constraints": Constraints(**limits, **self._rows(model)),
            "options": Options(backend=self._args.backend, **search),
        }
        if trading := some(*keys.COSTS, *keys.TRADE_LIMITS, "min_trade"):
            found["trading"] = Trading(
                self.values.get("holdings", 0.0) if previous is None else previous, **trading
            )
        return found | some("benchmark")

    @property
    def uses_means(self) -> bool:
        """Whether the expected returns come from the history."""
        stated = self.values.keys() & {"expected_returns", "equilibrium"}
        return "expected_returns" in keys.OWN[self.objective] and not stated

    def own(self, model: FactorModel, mean: Any) -> dict[str, Any]:
        """The objective's own arguments. ``mean`` is the expected returns by default, or None."""
        found = {
            name: self.values[name] for name in keys.OWN[self.objective] if name in self.values
        }
        if "expected_returns" not in keys.OWN[self.objective]:
            return found
        mean = found.get("expected_returns", mean)
        if "equilibrium" in self.values:
            mean = self._rate + implied_returns(model, self.values["equilibrium"], self._aversion)
        if mean is None:
            raise UsageError(f"{self.objective} needs --expected-returns here")
        if self._views:
            views, returns, variances = map(np.array, zip(*self._views, strict=True))
            mean = black_litterman(model, mean, views, returns, view_var=variances, tau=self._tau)
        return found | {"expected_returns": mean}

    def solve(self, model: FactorModel, mean: Any, previous: Any = None, **more: Any) -> Any:
        function = getattr(objectives, self.objective.replace("-", "_"))
        return function(model, **self.own(model, mean), **self.keywords(model, previous), **more)
