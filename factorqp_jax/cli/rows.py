"""Reads a mandate's limits on groups, factors and scores, and states them as rows."""

from math import inf
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

from factorqp_jax.cli.arguments import UsageError
from factorqp_jax.cli.entries import Entries
from factorqp_jax.cli.keys import ACTIVE, number, require_known
from factorqp_jax.files.listings import read_groups
from factorqp_jax.inputs.labels import listing, plainly, positions
from factorqp_jax.model import FactorModel
from factorqp_jax.rows import group_rows
from factorqp_jax.support.arrays import is_traced

_SIDES = {"lower": -inf, "upper": inf, **ACTIVE}
_FILE = ("file", "column", "asset_column")


class Block(NamedTuple):
    rows: np.ndarray | None  # The rows of factors are None, since each model has its own.
    limits: (
        pd.DataFrame
    )  # This has a line for each row, and a column for each side and the penalty.


class RowLimits:
    def __init__(self, given: dict[str, Any], entries: Entries, model: FactorModel) -> None:
        self._entries = entries
        self._penalty = number("row_penalty", given.get("row_penalty", inf))
        self._benchmarked = "benchmark" in given
        self._blocks = [self._groups(own) for own in _each(given.get("groups", []))]
        self._blocks += [self._score(own) for own in _each(given.get("scores", []))]
        if "factors" in given:
            require_known("factors", given["factors"], (*_SIDES, "penalty"))
            if model.factors is None:
                raise UsageError("factors has no meaning for a model whose factors have no names")
            limits = self._limits("factors", given["factors"], "factor", model.factors)
            self._blocks.append(Block(None, limits))

    def keywords(self, model: FactorModel, benchmark: Any) -> dict[str, Any]:
        """The arguments of `Constraints` for these limits."""
        if not self._blocks:
            return {}
        blocks = []
        rows: Any
        for rows, limits in self._blocks:
            if rows is None:
                used = np.flatnonzero(np.isfinite(limits[list(_SIDES)]).any(axis=1))
                rows, limits = model.loadings.T[used], limits.iloc[used]
            blocks.append((rows, limits))
        stacked: Any = jnp.concatenate([rows for rows, _ in blocks])
        limits = pd.concat([own for _, own in blocks])
        lower, upper, penalty = (limits[name].to_numpy() for name in ("lower", "upper", "penalty"))
        if np.isfinite(limits[list(ACTIVE)]).any(axis=None):
            centre = jnp.sum(stacked * np.atleast_2d(benchmark), axis=1)
            lower = jnp.maximum(lower, centre + limits["active_lower"].to_numpy())
            upper = jnp.minimum(upper, centre + limits["active_upper"].to_numpy())
        if not is_traced(stacked) and model.assets and limits.index.is_unique:
            stacked = pd.DataFrame(np.asarray(stacked), limits.index, list(model.assets))
        soft = None if (penalty == inf).all() else penalty
        return {"rows": stacked, "row_lower": lower, "row_upper": upper, "row_penalty": soft}

    def _groups(self, given: Any) -> Block:
        require_known("groups", given, (*_FILE, *_SIDES, "penalty"))
        if not isinstance(given.get("file"), str):
            raise UsageError("groups needs file, a table of each asset and its group")
        entries = self._entries
        members = read_groups(
            entries.path(given), entries.encoding, entries.wanted("groups", given)
        )
        if absent := [asset for asset in entries.assets if asset not in members]:
            raise UsageError(f"{given['file']} names no group for {listing(absent)}")
        rows = group_rows({asset: members[str(asset)] for asset in entries.assets})
        return Block(rows.to_numpy(), self._limits("groups", given, "group", rows.index))

    def _score(self, given: Any) -> Block:
        require_known("scores", given, (*_FILE, "default", "name", *_SIDES, "penalty"))
        if not isinstance(given.get("file"), str) or not given.keys() & _SIDES.keys():
            raise UsageError("scores needs file, a table of each asset and its score, and a limit")
        source = {key: given[key] for key in (*_FILE, "default") if key in given}
        name = str(given.get("name") or given.get("column") or self._entries.path(given).stem)
        scores = self._entries.vector("scores", source)
        return Block(scores[None], self._limits("scores", given, "score", [name]))

    def _limits(self, section: str, given: dict[str, Any], kind: str, names: Any) -> pd.DataFrame:
        for side in sorted(given.keys() & ACTIVE.keys()) if not self._benchmarked else ():
            raise UsageError(f"{section}.{side} needs a benchmark to be measured from")
        limits = {}
        for side, absent in (_SIDES | {"penalty": self._penalty}).items():
            key = f"{section}.{side}"
            value = given.get(side, absent)
            table = dict(value) if isinstance(value, dict) else {"default": value}
            default = number(key, table.pop("default", absent))
            if kind == "group":
                spelt = {plainly(name): name for name in names}
                respelt = {spelt.get(plainly(name), name): own for name, own in table.items()}
                if len(respelt) < len(table):
                    raise UsageError(f"{key} names one group twice, in two spellings")
                table = respelt
            positions(key, kind, tuple(table), tuple(names), partial=True)
            limits[side] = [number(key, table.get(name, default)) for name in names]
        return pd.DataFrame(limits, list(names))


def _each(given: Any) -> list[Any]:
    """The tables of a key, which TOML may give once or as an array."""
    return given if isinstance(given, list) else [given]
