"""Reads a mandate's vectors, exclusions and views, and the files that they name."""

from argparse import Namespace
from math import inf
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from factorqp_jax.cli.arguments import UsageError
from factorqp_jax.cli.keys import ACTIVE, BOUNDS, POSITIONS, SIZES, number, require_known
from factorqp_jax.cli.settings import file_entry
from factorqp_jax.files.listings import read_exclusions, read_vector
from factorqp_jax.files.lists import Wanted
from factorqp_jax.files.notes import note
from factorqp_jax.files.positions.kinds import TREATMENTS
from factorqp_jax.inputs.labels import listing, positions

# A file's column may have these headers instead of the mandate's key.
_HEADERS = {
    "lower": "min(imum)?(weight)?|floor|lowerbound",
    "upper": "max(imum)?(weight)?|cap|upperbound",
    "expected_returns": "(expected)?returns?|mu|alpha|forecast",
    "risk_budgets": "(risk)?budget",
    "linear_cost": "cost",
    "lot": "(board|round)?lot(size)?",
    "scores": "(esg)?(score|rating)|esg",
    "volume": "adv|(average|avg)?(daily)?(volume|vol)",
    "traded_value": "adv|(average|avg)?(daily)?(turnover|(dollar)?volume|valuetraded)",
}
_IN_ANY_UNIT = ("risk_budgets", "lot", "scores", "volume", "traded_value")
_FILE = ("file", "column", "asset_column", "default")
_STATEMENT = ("table", "account_column", "account", "pool", "treat", "rates")
_ROUNDED = 0.005  # Weights may miss a total of 1 by this much without a note.


class Entries:
    """Reads each entry in the order of the model's assets."""

    def __init__(self, args: Namespace, assets: tuple[Any, ...], budget: float) -> None:
        self.assets = assets
        self.encoding = args.encoding
        self._decimal = args.decimal
        self._folder = Path(args.mandate or "").parent
        self._budget = budget

    def path(self, entry: dict[str, Any]) -> Path:
        """A flag's path is as given, and the mandate's is beside the mandate."""
        return self._folder / entry["file"] if isinstance(entry["file"], str) else entry["file"]

    def wanted(self, name: str, entry: dict[str, Any]) -> Wanted:
        """What an entry says about how to read its file."""
        advice = f'{name} = {{ file = "...", column = "..." }} in the mandate'
        if name in ("holdings", "expected_returns"):
            advice = f"--{name.replace('_', '-')}-column, or {advice}"
        texts = ("column", "asset_column", "account_column", "account")
        settings: dict[str, Any] = {key: str(entry[key]) for key in texts if key in entry}
        treat, rates = entry.get("treat", {}), entry.get("rates", {})
        if not isinstance(treat, dict) or not set(map(str, treat.values())) <= TREATMENTS.keys():
            raise UsageError(
                f"treat is {treat!r}, but expected one of {listing(TREATMENTS)} for each line"
            )
        if not isinstance(rates, dict) or not all(
            0 < number("rates", r) < inf for r in rates.values()
        ):
            raise UsageError(
                f"rates is {rates!r}, but expected a positive number for each currency"
            )
        if not isinstance(entry.get("pool", False), bool):
            raise UsageError(f"pool is {entry['pool']!r}, but expected true or false")
        if "table" in entry:
            settings["table"] = int(number("table", entry["table"]))
        return Wanted(
            frozenset(map(str, self.assets)),
            advice=advice,
            entry=name,
            pool=entry.get("pool", False),
            treat=treat,
            rates={
                code.replace("GBp", "GBX").upper(): number("rates", rate)
                for code, rate in rates.items()
            },
            **settings,
        )

    def source(self, name: str, entry: dict[str, Any]) -> tuple[Path, Wanted]:
        require_known(name, entry, (*_FILE, *(_STATEMENT if name in POSITIONS else ())))
        return self.path(entry), self.wanted(name, entry)

    def vector(self, name: str, value: Any) -> Any:
        """Reads a number, a file, or a table that may have a ``default``."""
        fill = 0.0 if name in POSITIONS else (BOUNDS | ACTIVE | SIZES).get(name)
        if (entry := file_entry(value)) is not None:
            path, wanted = self.source(name, entry)
            if str(path) != "-" and not path.exists():
                raise UsageError(f"{name} is neither a number nor a file. {path}: No such file")
            fill = number(f"{name}.default", entry["default"]) if "default" in entry else fill
            kinds = name.replace("_", ""), _HEADERS.get(name, name)
            series = read_vector(
                path,
                decimal=self._decimal,
                encoding=self.encoding,
                largest=inf if name in _IN_ANY_UNIT else 1.0,
                wanted=wanted,
                headers=[f"({kind})(percent|pct)?" for kind in kinds],
                positions=name in POSITIONS,
                caps=name == "equilibrium",
            )
        elif isinstance(value, dict):
            series = pd.Series({k: number(f"{name}.{k}", v) for k, v in value.items()}, dtype=float)
            fill = series.pop("default") if "default" in series else fill
        elif name == "equilibrium":
            return self._market(np.full(len(self.assets), number(name, value)))
        else:
            size = number(name, value)
            return size if name in BOUNDS else np.full(len(self.assets), size)
        # A name outside the model matters only if it is held, followed or bounded.
        spare = series.index.difference(pd.Index(self.assets))
        if name in (*POSITIONS, *BOUNDS, *ACTIVE):
            spare = spare[(series[spare] == 0) & (name in POSITIONS)]
        if len(spare):
            note(f"{name}: {listing(spare)} are not in the model, and were left out")
        series = series.drop(spare)
        if name in POSITIONS and entry and len(lacking := series.index.difference(self.assets)):
            advice = wanted.how("treat", "out", list(lacking[:20]))
            raise UsageError(
                f"{name} has the unknown asset labels {listing(lacking)}. Correct their spelling "
                f"or add them to the model. Otherwise give {advice}, which ignores their risk"
            )
        places = positions(name, "asset", tuple(series.index), self.assets, fill is not None)
        vector = np.append(series.to_numpy(float), fill or 0.0)[places]
        if name == "equilibrium":
            vector = self._market(vector)
        leverage = np.abs(vector).sum() / max(abs(self._budget), 1)
        if name in POSITIONS and leverage > 10:
            raise UsageError(
                f"{name} add up to {vector.sum():,.6g}, but expected weights, such as 0.05 or 5%"
            )
        return vector

    def _market(self, sizes: np.ndarray) -> np.ndarray:
        """A market's weights from sizes in any unit. A fund with shorts or leverage is as given."""
        total = sizes.sum()
        if (sizes < 0).any() or not 0 < total < inf:
            return sizes
        if np.isclose(total, self._budget, rtol=1e-9, atol=0):
            return sizes
        if abs(total - 1) > _ROUNDED:
            note(f"equilibrium adds up to {total:,.6g}, so each weight is its share of that total")
        return sizes / total

    def max_trade(self, value: Any, prices: pd.Series | None, wealth: float | None) -> np.ndarray:
        """Reads weights, or a share of each asset's daily volume for a fund of this ``wealth``."""
        if not isinstance(value, dict) or "share_of_volume" not in value:
            return self.vector("max_trade", value)
        require_known("max_trade", value, ("share_of_volume", "volume", "traded_value", "wealth"))
        if ("volume" in value) == ("traded_value" in value):
            raise UsageError("max_trade needs either volume, in shares, or traded_value, in money")
        wealth = wealth or number("max_trade.wealth", value.get("wealth", 0))
        if not 0 < wealth < inf:
            raise UsageError("max_trade needs wealth, the fund's size, to turn volume into weights")
        if "traded_value" in value:
            traded = self.vector("traded_value", value["traded_value"])
        elif prices is None:
            raise UsageError(
                "max_trade.volume needs a FILE of --prices. Otherwise give traded_value"
            )
        else:
            priced = prices.reindex(list(self.assets)).fillna(0).to_numpy()
            traded = self.vector("volume", value["volume"]) * priced
        share = number("max_trade.share_of_volume", value["share_of_volume"])
        if not 0 <= share <= 1:
            raise UsageError(f"max_trade.share_of_volume is {share:g}, but expected 0 to 1, or 10%")
        return share * traded / wealth

    def excluded(self, value: Any, accounts: list[str], others: list[str] | None) -> np.ndarray:
        """Accounts × assets, true where the account must not hold the asset.

        ``others`` are the further accounts that may be named, or None if any may.
        """
        if (entry := file_entry(value)) is not None:
            path, wanted = self.source("exclude", entry)
            value = read_exclusions(path, self.encoding, wanted)
        table = {"default": value} if isinstance(value, list) else value
        if not isinstance(table, dict) or not all(isinstance(v, list) for v in table.values()):
            raise UsageError("exclude must be a list of assets, a table of such lists, or a file")
        if others is not None and (unknown := table.keys() - {"default", *accounts, *others}):
            raise UsageError(
                f"exclude names the accounts {listing(sorted(unknown))}, but the orders are for "
                f"{listing(filter(None, accounts), 20) or 'one without a name'}"
            )
        lists = {account: set(map(str, assets)) for account, assets in table.items()}
        names = list(map(str, self.assets))
        if unknown := set().union(*lists.values()) - set(names):
            raise UsageError(f"exclude names {listing(sorted(unknown))}, which the model lacks")
        barred = [lists.get("default", set()) | lists.get(account, set()) for account in accounts]
        return np.array([[name in own for name in names] for own in barred])

    def views(self, given: Any) -> list[tuple[np.ndarray, float, float]]:
        """Reads the views. Certain views that contradict each other are an error."""
        views = [self._view(one) for one in (given if isinstance(given, list) else [given])]
        certain = [i for i, view in enumerate(views) if view[2] == 0]
        for count in range(2, len(certain) + 1):
            rows, returns, _ = map(np.array, zip(*(views[i] for i in certain[:count]), strict=True))
            missed = np.abs(returns - rows @ np.linalg.lstsq(rows, returns)[0])
            if (wrong := missed > 1e-8 * np.abs(returns).max()).any():
                raise UsageError(
                    f"The views number {listing(certain[i] + 1 for i in np.flatnonzero(wrong))} "
                    "are certain, with a variance of 0, but contradict each other. Give them a "
                    "variance, or leave one out"
                )
        return views

    def _view(self, given: Any) -> tuple[np.ndarray, float, float]:
        """A view's portfolio, return and variance, which is NaN for the default."""
        require_known("views", given, ("weights", "return", "variance"))
        if not isinstance(given.get("weights"), dict) or "return" not in given:
            raise UsageError("views needs weights, a table of assets, and the return of those")
        weights = {k: number(f"views.weights.{k}", v) for k, v in given["weights"].items()}
        places = positions("views.weights", "asset", tuple(weights), self.assets, partial=True)
        variance = number("views.variance", given.get("variance", np.nan))
        if variance < 0:
            raise UsageError(f"views.variance is {variance}, but expected one that is not negative")
        expected = number("views.return", given["return"])
        if not np.isfinite([expected, *weights.values()]).all():
            raise UsageError("views has a return or weight that is not finite. Correct it")
        return np.array([*weights.values(), 0])[places], expected, variance
