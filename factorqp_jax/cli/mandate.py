"""Reads a mandate's TOML file and the flags that override it, and solves that problem."""

from argparse import Namespace
from math import inf
from typing import Any

import numpy as np

from factorqp_jax import objectives
from factorqp_jax.cli import keys, settings, tail_risk
from factorqp_jax.cli.arguments import UsageError
from factorqp_jax.cli.book import Book
from factorqp_jax.cli.entries import Entries
from factorqp_jax.cli.inputs import Inputs
from factorqp_jax.cli.keys import number
from factorqp_jax.cli.rows import RowLimits
from factorqp_jax.constraints import PENALTIES, Constraints, Trading
from factorqp_jax.files.notes import note
from factorqp_jax.model import FactorModel
from factorqp_jax.options import Options
from factorqp_jax.views import black_litterman, implied_returns


class Request:
    """The objective, limits and costs, with every vector in the order of the model's assets.

    Given a ``book``, the holdings and whatever depends on them have a row for each account.
    """

    def __init__(self, args: Namespace, inputs: Inputs, book: Book | None = None) -> None:
        self._args = args
        self._history = inputs.returns
        model = inputs.model
        self.assets = model.assets or tuple(f"asset {i}" for i in range(model.num_assets))
        self.objective, given = settings.merged(args)
        self._aversion = number("risk_aversion", given.get("risk_aversion", 1))
        # Implied returns are in excess of the rate, which the Sharpe ratio takes from them again.
        rate = number("risk_free_rate", given.get("risk_free_rate", 0))
        self._rate = rate if self.objective == "max-sharpe" else 0.0
        if args.command == "frontier":  # The frontier replaces the mandate's objective.
            given = {k: v for k, v in given.items() if k not in (*keys.GOALS, "risk_budgets")}
            self.objective = "efficient-frontier"
        if book:
            given.setdefault("holdings", 0)
        keys.require_meaning(given, self.objective, args)

        self.values: dict[str, Any] = {n: number(n, given[n]) for n in keys.NUMBERS if n in given}
        entries = Entries(args, self.assets, self.values.get("budget", 1))
        holdings = settings.file_entry(given.get("holdings"))
        if book:
            if holdings is not None:
                book.open(*entries.source("holdings", holdings))
            elif given["holdings"] != 0:
                raise UsageError("orders needs holdings as a file of quantities")
            self.values["holdings"] = book.weights
        if "max_trade" in given:
            prices = None if inputs.prices is None else inputs.prices.ffill().iloc[-1]
            # The accounts of a book share the volume, in proportion to their wealth.
            fund = (book.prices, book.wealth.sum()) if book else (prices, None)
            self.values["max_trade"] = entries.max_trade(given["max_trade"], *fund)
        unread = (name for name in keys.VECTORS if name in given and name not in self.values)
        self.values |= {name: entries.vector(name, given[name]) for name in unread}
        self._narrow_to_bands()
        if "exclude" in given:
            self._exclude(given["exclude"], entries, book, (holdings or {}).get("account"))
        self._spare_idle_cash(book)
        self._views = entries.views(given.get("views", []))
        self._tau = number("tau", given.get("tau", 0.05))
        self._rows = RowLimits(given, entries, model)

    def _narrow_to_bands(self) -> None:
        values = self.values
        for side, tighter in (("lower", np.maximum), ("upper", np.minimum)):
            if (band := values.get(f"active_{side}")) is not None:
                own = values.get(side, keys.BOUNDS[side])
                values[side] = tighter(own, values["benchmark"] + band)

    def _exclude(self, given: Any, entries: Entries, book: Book | None, chosen: Any) -> None:
        """An excluded asset has a weight of zero, whatever its bounds and bands."""
        accounts = book.names if book else [str(chosen or "")]
        others = None if chosen is not None else list(book.refused if book else ())
        barred = entries.excluded(given, accounts, others)
        for side, default in keys.BOUNDS.items():
            self.values[side] = np.where(
                barred if book else barred[0], 0, self.values.get(side, default)
            )

    def _spare_idle_cash(self, book: Book | None) -> None:
        """A fund in cash may pass its turnover cap, and a little cash forces no trade."""
        values = self.values
        budget = values.get("budget", 1)
        held = values.get("holdings", np.zeros(1))
        in_cash = ~np.any(held, axis=-1) & (0 <= values.get("max_turnover", inf) < abs(budget))
        if in_cash.any() and self._args.command != "backtest":
            note("The fund is all in cash, so max_turnover does not apply to its first purchases")
            values["max_turnover"] = np.where(in_cash, inf, values["max_turnover"])
            if in_cash.all():
                del values["max_turnover"]
                values.pop("turnover_penalty", None)
        if book and "min_trade" in values:
            invested = held.sum(axis=-1)
            if (
                idle := (invested < budget) & (budget - invested < values["min_trade"].min())
            ).any():
                note("The cash is less than min_trade, so no trade is made just to invest it")
                values["budget"] = np.where(idle, invested, budget)

    def _weights_of_risk(self) -> tuple[float, float]:
        """What a least-risk objective multiplies the variance by: its aversion, and its periods."""
        if self.objective not in keys.LEAST_RISK:
            return 1.0, 1.0
        rows = self._args.periods_per_year or 1
        aversion = self.values.get("risk_aversion", 2) if self.objective == "min-variance" else 2
        horizon = self.values.get("horizon", rows)
        if not (0 < aversion < inf and 0 < horizon < inf):
            raise UsageError(f"horizon and risk_aversion must be positive for {self.objective}")
        return aversion / 2, horizon / rows

    def trade_off(self) -> dict[str, str]:
        """The summary's line on how a least-risk objective weighs risk against costs."""
        if self.objective not in keys.LEAST_RISK or not self.values.keys() & set(keys.COSTS):
            return {}
        aversion, periods = self._weights_of_risk()
        horizon = periods * (self._args.periods_per_year or 1)
        text = f"costs against {aversion:g} × the variance over a horizon of {horizon:g} periods"
        return {"trade-off": text + ("" if "horizon" in self.values else ". Set it with --horizon")}

    def _mandate(
        self, model: FactorModel, previous: Any, aversion: float, periods: float
    ) -> dict[str, Any]:
        """The limits and the costs. Dividing the costs is the same as multiplying the risk."""

        def some(*names: str) -> dict[str, Any]:
            return {name: self.values[name] for name in names if name in self.values}

        limits = some(*keys.BOUNDS, *keys.LIMITS, "tracked", "min_holding")
        if "max_tracking_error" in limits and "benchmark" in self.values:
            limits.setdefault("tracked", self.values["benchmark"])
        limits |= self._rows.keywords(model, self.values.get("benchmark"))
        trading = some(*keys.COSTS, *keys.TRADE_LIMITS, "min_trade", "max_trade")
        for record in (limits, trading):
            for name in record.keys() & {*keys.COSTS, *PENALTIES}:
                # Borrowing is paid for in every period, as risk is borne in every period.
                scale = aversion if name == "short_cost" else aversion * periods
                record[name] = None if record[name] is None else record[name] / scale
        found: dict[str, Any] = {"constraints": Constraints(**limits)}
        if trading:
            held = self.values.get("holdings", 0.0) if previous is None else previous
            found["trading"] = Trading(held, **trading)
        return found

    def keywords(self, model: FactorModel, previous: Any = None) -> dict[str, Any]:
        """The arguments that the objectives and ``explain`` share."""
        search = {name: self.values[name] for name in keys.SEARCH if name in self.values}
        if search.get("max_nodes", 0.5).is_integer():
            search["max_nodes"] = int(search["max_nodes"])
        found = self._mandate(model, previous, *self._weights_of_risk())
        found["options"] = Options(backend=self._args.backend, **search)
        return found | {name: self.values[name] for name in {"benchmark"} & self.values.keys()}

    def for_rounding(self, model: FactorModel) -> dict[str, Any]:
        """The arguments of ``allocate``, with the costs as they are paid."""
        return self._mandate(model, None, 1.0, 1.0)

    @property
    def has_views(self) -> bool:
        return bool(self._views)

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

    def solve(
        self, model: FactorModel, mean: Any, previous: Any = None, history: Any = None, **more: Any
    ) -> Any:
        if self.objective == "mean-cvar":
            given = self.own(model, mean) | self.keywords(model, previous)
            history = self._history if history is None else history
            return tail_risk.solve(self._args, model, history, **given)
        function = getattr(objectives, self.objective.replace("-", "_"))
        return function(model, **self.own(model, mean), **self.keywords(model, previous), **more)
