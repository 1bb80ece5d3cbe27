"""Reads the holdings of one account, fund or index as weights."""

import math

import numpy as np
import pandas as pd

from factorqp_jax.files import headers, lists
from factorqp_jax.files.grid import Grid
from factorqp_jax.files.labelled import require_no_codes
from factorqp_jax.files.layouts import Table, names_of
from factorqp_jax.files.lists import Wanted
from factorqp_jax.files.notes import note
from factorqp_jax.files.positions import reconcile
from factorqp_jax.files.positions.kinds import CASH, SECURITY
from factorqp_jax.files.positions.lines import Line, read_lines
from factorqp_jax.files.positions.tables import Section, find_sections
from factorqp_jax.files.sources import PathLike
from factorqp_jax.files.units import fractions
from factorqp_jax.inputs.labels import listing

_MOST_WEIGHT = 200  # Numbers that add up to more than this are money, and not percent.


def read_weights(
    path: PathLike, wanted: Wanted, decimal: str | None, encoding: str | None, caps: bool
) -> pd.Series:
    """Weights by asset, from weights or from market values. Cash is counted, but not returned.

    With ``caps``, the numbers may be market capitalisations, which keep the file's own unit.
    """

    def amounts(grid: Grid, key: int) -> int:
        kinds = [*headers.WEIGHT, *headers.VALUE, *(headers.CAPITALISATION if caps else ())]
        if wanted.pool:  # Each account's weights are shares of that account alone.
            kinds = [*headers.VALUE, *kinds]
        column = lists.choose_column(grid, _candidates(grid, key), kinds, wanted, "numbers")
        if headers.best_columns(grid.header, [column], headers.AMOUNT):
            raise ValueError(
                f"{grid.source}: {grid.header[column]!r} is no weight or market value. Add a "
                "column of either"
            )
        return column

    sections = find_sections(path, encoding, wanted, amounts)
    grid, key, column, _ = sections[0]
    source, name = grid.source, grid.header[column]
    lists.note_choice(grid, _candidates(grid, key), column, wanted)
    figure, lines = _lines(sections, wanted, decimal)
    accounts = reconcile.accounts_in(lines, wanted, source)
    if len(accounts) > 1 and wanted.account is None:
        _require_one_fund(accounts, figure, wanted, source)
        wanted = wanted._replace(pool=True)
    (account,) = reconcile.reconciled(accounts, wanted)
    if account.doubts:
        raise ValueError(f"{source}: {'. '.join(account.doubts[:3])}")
    for remark in account.remarks():
        note(f"{source}: {remark}")

    counted = [line for line in account.lines if line.kind in (SECURITY, CASH)]
    cash = np.array([line.kind == CASH for line in counted], bool)
    numbers = np.nan_to_num([line.money if figure == "value" else line.weight for line in counted])
    frame = pd.DataFrame({name: numbers}, [line.name for line in counted])
    percent = np.array([line.percent for line in counted], bool)[:, None]
    table = Table(source, frame, percent, [line.row for line in counted])
    require_no_codes(table)
    if figure == "value":
        if not numbers.sum() > 0:
            raise ValueError(f"{source}: {name!r} adds up to {numbers.sum():g}. Give weights")
        note(f"{source}: weights are {name!r} over its total of {numbers.sum():,.2f}")
        vector = frame[name] / numbers.sum()
    else:
        vector = fractions(table, np.inf if caps and (numbers >= 0).all() else 1.0, True)
    if cash.any():
        named = reconcile.labels(account.of_kind(CASH))
        note(f"{source}: {named}, {vector[cash].sum():.2%} in all, count as cash")
    if grid.header[1:] == ["trade", "previous", "weight"]:
        note(f"{source} is a list of trades, so it lacks any holding that was not traded")
    vector = vector[~cash]
    if vector.index.has_duplicates and len(grid.columns()) > 2:
        again = vector.index[vector.index.duplicated()].unique()
        note(f"{source}: the lines for {listing(again)} were added up")
        vector = vector.groupby(level=0, sort=False).sum()
    names_of(source, "asset", list(vector.index))
    return vector


def _candidates(grid: Grid, key: int) -> list[int]:
    """The columns of numbers. A title or a footer may have a number in any column."""
    rows = [row for row in grid.rows if row.filled > 2 or row.width >= lists.named_width(grid)]
    numeric = lists.numeric_columns(grid._replace(rows=rows or grid.rows), key)
    return sorted({*numeric, *headers.columns_of(grid.header, headers.VALUE)} - {key})


def _lines(sections: list[Section], wanted: Wanted, decimal: str | None) -> tuple[str, list[Line]]:
    """Whether the chosen column holds each line's "value" or its "weight", and the lines."""
    grid, key, column, _ = sections[0]
    lines = read_lines(sections, "weight", wanted, decimal)
    headed = bool(headers.best_columns(grid.header, [column], headers.VALUE))
    named = wanted.column is not None and not headers.best_columns(
        grid.header, [column], headers.WEIGHT
    )
    large = np.nansum([abs(line.weight) for line in lines]) > _MOST_WEIGHT
    money = (headed and len(_candidates(grid, key)) > 1) or (large and (headed or named))
    if not money or any(line.percent for line in lines):
        return "weight", lines
    return "value", read_lines(sections, "value", wanted, decimal)


def _require_one_fund(
    accounts: dict[str, list[Line]], figure: str, wanted: Wanted, source: str
) -> None:
    """Accounts are pooled on request, or if the file's own weights are shares of them all."""
    counted = [x for lines in accounts.values() for x in lines if x.kind in (SECURITY, CASH)]
    total = math.fsum(line.weight for line in counted if not math.isnan(line.weight))
    whole = 100 if max(abs(line.weight) for line in counted) > 1.5 else 1
    one = wanted.how("account", "NAME")
    if figure == "weight" and total <= 1.02 * whole:
        note(f"{source}: the weights are shares of the accounts {listing(accounts)} together")
    elif figure == "weight" and (wanted.pool or "value" not in counted[0].columns):
        raise ValueError(
            f"{source} has weights for each of the accounts {listing(accounts)}, and no values by "
            f"which to pool them. Choose one with {one}"
        )
    elif not wanted.pool:
        raise ValueError(
            f"{source} has the accounts {listing(accounts)}. Choose one with {one}, or add them "
            f"up with {wanted.how('pool')}"
        )
