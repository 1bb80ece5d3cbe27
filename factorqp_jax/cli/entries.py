"""Reads a mandate's vectors, groups, factor limits and views, and the files that they name."""

from argparse import Namespace
from math import inf
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from factorqp_jax.cli.arguments import UsageError
from factorqp_jax.cli.keys import BOUNDS, POSITIONS, SIZES, number, require_known
from factorqp_jax.files.listings import Wanted, read_groups, read_vector
from factorqp_jax.files.notes import note
from factorqp_jax.inputs.labels import listing, plainly, positions
from factorqp_jax.model import FactorModel
from factorqp_jax.rows import group_rows

# A file's column may have these headers instead of the mandate's key.
_HEADERS = {
    "lower": "min(imum)?(weight)?|floor|lowerbound",
    "upper": "max(imum)?(weight)?|cap|upperbound",
    "expected_returns": "(expected)?returns?|mu|alpha|forecast",
    "risk_budgets": "(risk)?budget",
    "linear_cost": "cost",
    "lot": "(board|round)?lot(size)?",
}
_ROUNDED = 0.005  # Weights may miss a total of 1 by this much without a note.


class Entries:
    """Reads each entry in the order of the model's assets."""

    def __init__(
        self,
        args: Namespace,
        model: FactorModel,
        assets: tuple[Any, ...],
        numbers: dict[str, float],
        read_holdings: Any,
    ) -> None:
        """``numbers`` are the mandate's own, and ``read_holdings`` is that of `Request`."""
        self._args, self._model, self._folder = args, model, Path(args.mandate or "").parent
        self.assets, self._numbers, self._read_holdings = assets, numbers, read_holdings

    def _wanted(self, name: str, given: dict[str, Any]) -> Wanted:
        advice = f'{name} = {{ file = "...", column = "..." }} in the mandate'
        if name in ("holdings", "expected_returns"):
            advice = f"--{name.replace('_', '-')}-column, or {advice}"
        column, key = (given.get(n) and str(given[n]) for n in ("column", "asset_column"))
        return Wanted(frozenset(map(str, self.assets)), column, key, advice)

    def vector(self, name: str, value: Any) -> Any:
        """Reads a number, a file, or a table that may have a ``default``."""
        fill = 0.0 if name in POSITIONS else (BOUNDS | SIZES).get(name)
        if isinstance(value, str | Path):
            value = {"file": value}
        if isinstance(value, dict) and isinstance(value.get("file"), str | Path):
            require_known(name, value, ("file", "column", "asset_column", "default"))
            fill = number(f"{name}.default", value["default"]) if "default" in value else fill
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
        if name in (*POSITIONS, *BOUNDS):
            spare = spare[(series[spare] == 0) & (name in POSITIONS)]
        if len(spare):
            note(f"{name}: {listing(spare)} are not in the model, and were left out")
        series = series.drop(spare)
        places = positions(name, "asset", tuple(series.index), self.assets, fill is not None)
        vector = np.append(series.to_numpy(float), fill or 0.0)[places]
        if name == "equilibrium":
            vector = self._market(vector)
        leverage = np.abs(vector).sum() / max(abs(self._numbers.get("budget", 1)), 1)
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
        if np.isclose(total, self._numbers.get("budget", 1), rtol=1e-9, atol=0):
            return sizes
        if abs(total - 1) > _ROUNDED:
            note(f"equilibrium adds up to {total:,.6g}, so each weight is its share of that total")
        return sizes / total

    def _limits(self, section: str, given: dict[str, Any], kind: str, names: Any) -> pd.DataFrame:
        bounds = {}
        defaults = {"lower": -inf, "upper": inf, "penalty": self._numbers.get("row_penalty", inf)}
        for side, absent in defaults.items():
            value = given.get(side, absent)
            table = dict(value) if isinstance(value, dict) else {"default": value}
            if kind == "group":
                spelt = {plainly(name): name for name in names}
                table = {
                    k if k == "default" else spelt.get(plainly(k), k): v for k, v in table.items()
                }
                if isinstance(value, dict) and len(table) < len(value):
                    raise UsageError(f"{section}.{side} names one group twice, in two spellings")
            default = number(f"{section}.{side}", table.pop("default", absent))
            positions(f"{section}.{side}", kind, tuple(table), tuple(names), partial=True)
            bounds[side] = [number(f"{section}.{side}", table.get(name, default)) for name in names]
        return pd.DataFrame(bounds, list(names))

    def group_limits(self, given: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
        require_known(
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

    def factor_limits(self, given: Any) -> pd.DataFrame:
        require_known("factors", given, ("lower", "upper", "penalty"))
        if self._model.factors is None:
            raise UsageError("factors has no meaning for a model whose factors have no names")
        return self._limits("factors", given, "factor", self._model.factors)
