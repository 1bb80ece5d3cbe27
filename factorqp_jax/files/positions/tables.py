"""Finds the tables of positions in a statement, which may also list trades and cash movements."""

import re
from collections.abc import Callable
from typing import NamedTuple

from factorqp_jax.files import headers, lists
from factorqp_jax.files.grid import Grid
from factorqp_jax.files.headers import columns_of
from factorqp_jax.files.lists import Wanted
from factorqp_jax.files.notes import note
from factorqp_jax.files.rows import Row
from factorqp_jax.files.sources import PathLike
from factorqp_jax.inputs.labels import listing

_TRADED = re.compile(r"buy|sell|bought|sold|kauf|verkauf", re.I)


class Section(NamedTuple):
    """A header and the rows down to the next header, including the next table's titles."""

    grid: Grid
    key: int  # This column names the asset.
    column: int  # This column has the figure that the caller wants.
    above: list[Row]  # These are the rows above the header, back to the one before it.


# Given a table and its asset's column, this returns the wanted column or raises a ValueError.
Chooser = Callable[[Grid, int], int]


def find_sections(
    path: PathLike, encoding: str | None, wanted: Wanted, choose: Chooser
) -> list[Section]:
    """The tables that hold positions. Any other table is named in a note."""
    tables = _tables(path, encoding, wanted)
    source = tables[0][0].source
    described = [f"{n}: {_title(grid)}" for n, (grid, _) in enumerate(tables, 1)]
    advice = f"Choose one with {wanted.how('table', 'N')}: {listing(described, 12)}"
    if wanted.table is not None:
        if not 1 <= wanted.table <= len(tables):
            raise ValueError(f"{source} has no table {wanted.table}. {advice}")
        grid, above = tables[wanted.table - 1]
        key = lists.asset_column(grid, wanted)
        return [Section(grid, key, choose(grid, key), above)]

    found: dict[int, Section] = {}
    errors = []
    for number, (grid, above) in enumerate(tables):
        try:
            if _lists_trades(grid):
                raise ValueError(f"{source} seems to list trades, not positions. {advice}")
            key = lists.asset_column(grid, wanted)
            found[number] = Section(grid, key, choose(grid, key), above)
        except ValueError as error:
            errors.append((_names_assets(grid, wanted), error))
    if not found:
        raise max(errors, key=lambda pair: pair[0])[1]
    merits = {number: _merit(section, wanted) for number, section in found.items()}
    best = max(merits.values())
    if not best[0] and any(named for named, _ in errors):
        raise max(errors, key=lambda pair: pair[0])[1]
    chosen = [found[number] for number in found if merits[number] == best]
    sheets = {own.grid.sheet.title for own in chosen}
    layouts = {tuple(filter(None, own.grid.header)) for own in chosen}
    columns = {own.grid.header[own.column] for own in chosen}
    if not wanted.pool and (len(sheets) > 1 or (len(layouts) > 1 and not best[1])):
        raise ValueError(
            f"{source} has several tables that could be the positions. {advice}. To add them up, "
            f"give {wanted.how('pool')}"
        )
    if len(columns) > 1:
        raise ValueError(f"{source} has tables with unlike columns {listing(columns)}. {advice}")
    if left := [text for n, text in enumerate(described) if merits.get(n) != best]:
        note(f"{source}: these tables were not read as positions: {listing(left, 12)}")
    return chosen


def _tables(path: PathLike, encoding: str | None, wanted: Wanted) -> list[tuple[Grid, list[Row]]]:
    """Every table that has rows, with the rows above its header."""
    known = set(wanted.assets)
    tables = []
    for sheet, rows in lists.sheets_with_lists(path, encoding):
        starts = [i for i, row in enumerate(rows) if _is_header(row, known)]
        first = lists.header_row(rows, known)
        if first >= 0:
            repeats = (i for i, row in enumerate(rows) if row.cells == rows[first].cells)
            starts = sorted({*starts, *repeats})
        elif not starts or any(not known.isdisjoint(row.cells) for row in rows[: starts[0]]):
            starts.insert(0, -1)
        ends = [*starts[1:], len(rows)]
        for before, start, end in zip([-1, *starts], starts, ends, strict=False):
            top = rows[start] if start >= 0 else None
            body = rows[start + 1 : end]
            if any(row.numeric or not known.isdisjoint(row.cells) for row in body):
                grid = lists.under_header(sheet, top, body, wanted)
                tables.append((grid, rows[before + 1 : max(start, 0)]))
    if not tables:
        raise ValueError(f"{sheet.source} has a header but no rows of numbers")
    return tables


def _is_header(row: Row, known: set[str]) -> bool:
    return not row.numeric and known.isdisjoint(row.cells) and headers.count_known(row.cells) > 1


def _title(grid: Grid) -> str:
    place = f"sheet {grid.sheet.title}, " if grid.sheet.title else ""
    return f"{place}from line {grid.rows[0].line}"


def _has_values(grid: Grid) -> bool:
    return bool(columns_of(grid.header, (*headers.VALUE, *headers.WEIGHT)))


def _lists_trades(grid: Grid) -> bool:
    """Whether a table has buys and sells, or a trade's columns. Analysts' ratings say Buy too."""
    columns = (j for j, name in enumerate(grid.header) if not re.search("rat|recom", name, re.I))
    for j in columns:
        cells = [cell for cell in grid.column(j) if cell]
        if cells and sum(bool(_TRADED.fullmatch(cell)) for cell in cells) >= len(cells) / 2:
            return True
    return bool(columns_of(grid.header, headers.TRADE)) and not _has_values(grid)


def _names_assets(grid: Grid, wanted: Wanted) -> bool:
    known = set(wanted.assets)
    return any(not known.isdisjoint(row.cells) for row in grid.rows)


def _merit(section: Section, wanted: Wanted) -> tuple[bool, bool]:
    """Whether a table is about securities, and whether it values them."""
    headed = section.key in columns_of(section.grid.header, headers.ASSET[:2])
    return headed or _names_assets(section.grid, wanted), _has_values(section.grid)
