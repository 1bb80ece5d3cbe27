"""Reads lists with a row for each asset, such as holdings, index weights and sectors.

Brokers and index providers give them with many columns, titles and footers. The asset's column is
the one that names the model's assets, and the value's is known by its header or named by the user.
"""

import collections
import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from factorqp_jax.files import numbers
from factorqp_jax.files.cells import read_numbers
from factorqp_jax.files.grid import SUMMARY, Grid
from factorqp_jax.files.labelled import require_complete, require_no_codes
from factorqp_jax.files.layouts import Table, names_of
from factorqp_jax.files.notes import note
from factorqp_jax.files.rows import Row
from factorqp_jax.files.sources import PathLike, read_sheets
from factorqp_jax.inputs.labels import listing, plainly

# The patterns run from the best to the worst, and match lower-case headers without punctuation.
_ASSET = (
    "(issuer|holding|stock|security)?(tickers?|symbols?)(symbol)?|assets?",
    "ric|isin|cusip|sedol|permno|(asset|sec|security)?id|identifier|code",
    "(security|company|holding)?(name)?|stock|instrument",
)
_WEIGHT = (
    "(percent|pct)?(index|portfolio|fund|current|net)?(weight(s|ing)?|gewicht(ung)?)(in)?(percent|pct)?",
    "(percent(age)?|pct)of(the|total)?(portfolio|account|acct|fund|netassets|assets|nav|total|index)(.*)",
    "(portfolio|holdings?)(percent|pct)|allocation(percent|pct)?",
)
VALUE = (
    "(market|mkt|current|position|total)?(value|val)(marketvalue)?(usd|eur|gbp|chf|jpy|cad)?|marktwert",
)
_CAPITALISATION = (
    "(free)?(float)?(adj(usted)?)?(market|mkt|m)cap.*|cap(itali[sz]ation)?|marktkapitalisierung.*",
)
_GROUP = (
    "(gics|icb|trbc)?(sector|sektor)(name)?|group|gruppe",
    "(gics|icb)?industry(group|name)?|branche",
)
_AMOUNT = re.compile("quantity|qty|shares(held)?|units|(last|close|market)?price|cost.*")
_CASH = re.compile(
    r"(total )?cash\b.*|.*\bcash|usd|eur|gbp|chf|pending activity|[a-z]+xx\*\*", re.I
)
_TOTAL = re.compile(r"(account|portfolio|positions?|fund) totals?:?|totals? \w.*", re.I)


class Wanted(NamedTuple):
    """What is known of a list before it is read."""

    assets: Collection[str] = ()
    column: str | None = None
    asset_column: str | None = None
    advice: str = "column"  # A message tells the user to name the column with this.


def _word(header: str) -> str:
    return re.sub(r"[\W_]", "", header.lower().replace("%", "percent"))


def best_columns(header: list[str], among: Sequence[int], kinds: Sequence[str]) -> list[int]:
    """The columns that match the best pattern that any column matches."""
    found = ([j for j in among if re.fullmatch(kind, _word(header[j]))] for kind in kinds)
    return next(filter(None, found), [])


def _named(grid: Grid, name: str) -> int:
    found = [j for j, own in enumerate(grid.header) if own == name]
    found = found or [j for j, own in enumerate(grid.header) if _word(own) == _word(name)]
    if len(found) != 1:
        raise ValueError(
            f"{grid.source} needs one column {name!r}, but has {listing(grid.header, 20)}"
        )
    return found[0]


def _header_row(rows: list[Row], known: set[str]) -> int:
    """The header's index, or -1. A header stands above the assets, and is about as full."""
    entries = [row for row in rows if row.width > 1 and known & set(row.cells)]
    sizes = collections.Counter(row.filled for row in entries or rows if row.filled > 1)
    size = max(sizes, key=lambda n: (sizes[n], n), default=2)
    # A title may name an asset too, such as the fund itself.
    end = next((rows.index(row) for row in entries if row.filled >= size - 2), len(rows))
    above = [i for i in range(end) if rows[i].filled >= size - 1 and any(rows[i].cells[1:])]

    def names_the_asset(cells: list[str]) -> bool:
        return bool(best_columns(cells, [j for j, cell in enumerate(cells) if cell], _ASSET))

    if worded := [i for i in above if names_the_asset(rows[i].cells)]:
        return worded[-1] if entries else worded[0]
    # pandas heads an unnamed Series with 0.
    texts = [i for i in above if not rows[i].numeric or rows[i].cells[1:] == ["0"]]
    return max(texts, key=lambda i: rows[i].filled >= size, default=-1)


def find_list(path: PathLike, encoding: str | None, wanted: Wanted) -> tuple[Grid, int]:
    """The list without what surrounds it, and the asset's column."""
    known = set(wanted.assets)
    sheets = [(sheet, sheet.contents()) for sheet in read_sheets(path, encoding)]
    sheet, rows = max(sheets, key=lambda s: sum(bool(known & set(row.cells)) for row in s[1]))
    source = sheet.source
    if not any(row.filled > 1 for row in rows):
        raise ValueError(f"{source} has no table: expected a header, then a row for each asset")

    start = _header_row(rows, known)
    width = max(row.width for row in rows[max(start, 0) :] if row.filled > 1)
    header = [rows[start].cell(j) if start >= 0 else "" for j in range(width)]
    body = [row for row in rows[start + 1 :] if row.cells != rows[max(start, 0)].cells or start < 0]
    grid = Grid(sheet, "", header, [header], body)
    if start < 0 and not any(known & set(row.cells) for row in rows):
        raise ValueError(f"{source}, line {rows[0].line}: numbers come before any header")

    columns = grid.columns()
    matches = {j: len(known & set(grid.column(j))) for j in columns}
    if wanted.asset_column is not None:
        key = _named(grid, wanted.asset_column)
    else:
        most = [j for j in columns if matches[j] == max(matches.values())]
        key = (best_columns(header, [j for j in most if header[j]], _ASSET) or most)[0]
    return grid._replace(rows=[row for row in body if _is_entry(grid, row, key, known)]), key


def _is_entry(grid: Grid, row: Row, key: int, known: set[str]) -> bool:
    name, first = row.cell(key), next(filter(None, row.cells))
    needed = max((j for j, cell in enumerate(grid.header) if cell), default=0) + 1
    if name not in known:
        sums_up = any(SUMMARY.fullmatch(cell) or _TOTAL.fullmatch(cell) for cell in (name, first))
        if (sums_up and not name.isupper()) or first.lower() == "total":
            note(f"{grid.source}, line {row.line}: the summary row {first!r} was left out")
            return False
        if row.filled < 2:  # This is a footer, unless it is one word with a blank beside it.
            return row.width > 1 and bool(name) and not re.search(r"[\s:]", name)
        if (not row.numeric and row.filled < needed - 1) or (
            row.width < needed and row.filled == 2
        ):
            return False
    if any(row.cells[needed:]) and any(grid.header):
        raise ValueError(
            f"{grid.source}, line {row.line}: found {row.width} cells, but the header has {needed}"
        )
    return True


def choose_column(
    grid: Grid, candidates: list[int], kinds: Sequence[str], wanted: Wanted, what: str
) -> int:
    if wanted.column is not None:
        return _named(grid, wanted.column)
    found = candidates if len(candidates) == 1 else best_columns(grid.header, candidates, kinds)
    if len(found) != 1:
        names = listing((grid.header[j] for j in found or candidates), 20)
        raise ValueError(
            f"{grid.source} has {len(found or candidates)} columns of {what}, but expected one, "
            f"after the asset" + f". Choose among {names} with {wanted.advice}" * bool(names)
        )
    if len(candidates) > 1:
        note(f"{grid.source}: the column {grid.header[found[0]]!r} was read")
    return found[0]


def numeric_columns(grid: Grid, key: int) -> list[int]:
    if not grid.rows:
        raise ValueError(f"{grid.source} has a header but no rows of numbers")
    others = [j for j in grid.columns() if j != key]
    numeric = [
        j
        for j in others
        if any(map(numbers.is_number, grid.column(j)))
        and not re.search(r"(^|[\W_])date$", grid.header[j], re.I)
    ]
    return [j for j in numeric if grid.header[j] or j > key] or others[: len(others) == 1]


def cash_lines(grid: Grid, key: int, wanted: Wanted) -> np.ndarray:
    names = ((row.cell(key), next(filter(None, row.cells))) for row in grid.rows)
    return np.array(
        [a not in wanted.assets and bool(_CASH.fullmatch(a or first)) for a, first in names]
    )


def added_up(source: str, table: pd.DataFrame) -> pd.DataFrame:
    """Adds up the lines of each asset."""
    if not table.index.has_duplicates:
        return table
    again = table.index[table.index.duplicated()].unique()
    note(f"{source}: the lines for {listing(again)} were added up")
    return table.groupby(level=0, sort=False).sum(min_count=1)


def read_vector(
    path: PathLike,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    largest: float = 1.0,
    wanted: Wanted | None = None,
    headers: Sequence[str] = (),
    positions: bool = False,
    caps: bool = False,
) -> pd.Series:
    """A Series of fractions by asset. Their unit is in doubt if the median is above ``largest``.

    ``headers`` are patterns for the column's name. ``positions`` may be weights or market values,
    and have lines of cash and several lines for an asset. With ``caps`` they may also be market
    capitalisations, which come back in the file's own unit.
    """
    wanted = wanted or Wanted()
    grid, key = find_list(path, encoding, wanted)
    numeric = numeric_columns(grid, key)
    kinds = (*_WEIGHT, *VALUE, *_CAPITALISATION * caps) if positions else headers
    column = choose_column(grid, numeric, kinds, wanted, "numbers")
    name = grid.header[column]
    if positions and _AMOUNT.fullmatch(_word(name)):
        raise ValueError(
            f"{grid.source}: {name!r} is no weight or market value. Add a column of either"
        )
    labels, cash = grid.column(key), cash_lines(grid, key, wanted) & positions
    values, percent = read_numbers(grid, [column], decimal)
    values[cash[:, None] & np.isnan(values)] = 0
    table = Table(grid.source, pd.DataFrame(values, labels, [name]), percent, grid.rows)
    require_no_codes(table)
    vector = require_complete(table).iloc[:, 0]
    valued = positions and best_columns(grid.header, [column], VALUE) and not percent.any()
    if valued and (len(numeric) > 1 or vector.abs().sum() > 200):
        if not vector.sum() > 0:
            raise ValueError(f"{grid.source}: {name!r} adds up to {vector.sum():g}. Give weights")
        note(f"{grid.source}: weights are {name!r} over its total of {vector.sum():,.2f}")
        vector = vector / vector.sum()
    else:
        in_any_unit = caps and (vector >= 0).all()
        vector = _fractions(table, np.inf if in_any_unit else largest, positions)
    if cash.any():
        note(
            f"{grid.source}: {listing(vector.index[cash])}, {vector[cash].sum():.2%} in all, "
            "count as cash"
        )
    vector = vector[~cash]
    if positions and len(numeric) > 1:
        vector = added_up(grid.source, vector)
    if positions and grid.header[1:] == ["trade", "previous", "weight"]:
        note(f"{grid.source} is a list of trades, so it lacks any holding that was not traded")
    names_of(grid.source, "asset", list(vector.index))
    return vector


def _fractions(table: Table, largest: float, whole_fund: bool) -> pd.Series:
    vector, size = table.values.iloc[:, 0], np.abs(table.values.to_numpy())
    plain = ~table.percent & (size > 0)
    if plain.any() and table.percent.any():
        raise ValueError(
            f"{table.place(plain)}: this number has no percent sign, but others have. Add it, or "
            "write fractions throughout"
        )
    said = re.search(r"%|percent|\bpct\b", vector.name, re.I)
    if plain.any() and (said or (whole_fund and abs(vector.sum() - 100) < 2)):
        if whole_fund and abs(vector.sum() - 1) < 0.005 and len(vector) > 1:
            note(f"{table.source}: {vector.name!r} adds up to 1, and was read as fractions")
            return vector
        note(f"{table.source}: {vector.name!r} was read as percent")
        return vector / 100
    if plain.any() and np.median(size[plain]) > largest:
        raise ValueError(
            f"{table.place(plain)}: the numbers look like percent or other units. Write 5% or "
            "0.05 for five percent"
        )
    return vector


def read_groups(
    path: PathLike, encoding: str | None = None, wanted: Wanted | None = None
) -> dict[str, str]:
    """Each asset's group. Names that differ only in case or spacing are one group."""
    wanted = wanted or Wanted()
    grid, key = find_list(path, encoding, wanted)
    others = [j for j in grid.columns() if j != key and (grid.header[j] or j > key)]
    column = choose_column(grid, others, _GROUP, wanted, "names")
    groups: dict[str, str] = {}
    spellings: dict[str, dict[str, None]] = collections.defaultdict(dict)
    for row in grid.rows:
        asset, group = row.cell(key), row.cell(column)
        if wanted.assets and asset not in wanted.assets:
            continue
        if numbers.is_missing(group) and group != "NA":
            raise ValueError(f"{grid.source}, line {row.line}: expected a group for {asset!r}")
        spellings[plainly(group)][group] = None
        group = next(iter(spellings[plainly(group)]))
        if groups.setdefault(asset, group) != group:
            raise ValueError(f"{grid.source}, line {row.line}: {asset!r} is in two groups")
    for names in spellings.values():
        if len(names) > 1:
            note(f"{grid.source}: {listing(names)} were read as one group")
    return groups
