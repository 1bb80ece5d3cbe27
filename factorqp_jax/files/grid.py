"""Finds the tables in a sheet, among the titles, footers and summaries that surround them."""

import collections
import re
from typing import NamedTuple

from factorqp_jax.files.notes import FileWarning, note
from factorqp_jax.files.numbers import is_missing, is_number
from factorqp_jax.files.rows import Row, Sheet
from factorqp_jax.files.sources import PathLike, read_sheets
from factorqp_jax.inputs.dates import looks_like_date
from factorqp_jax.inputs.labels import listing

__all__ = ["FileWarning", "Grid", "read_grid"]  # A release had `FileWarning` here.

SUMMARY = re.compile(
    r"(grand |sub)?(totals?|sum|average|mean|median|std|count|gesamt|summe):?", re.I
)


class NoTableError(ValueError):
    """A sheet has no rows of numbers, as a workbook's cover sheet has none."""


class Grid(NamedTuple):
    """One table. No row has a cell beyond the header."""

    sheet: Sheet
    title: str
    header: list[str]
    levels: list[list[str]]  # The header, and the other full-width rows of text around it.
    rows: list[Row]

    @property
    def source(self) -> str:
        return self.sheet.source

    def column(self, index: int) -> list[str]:
        return [row.cell(index) for row in self.rows]

    def sample(self, most: int = 24) -> list[Row]:
        return _spread(self.rows, most)

    def columns(self) -> list[int]:
        """The numbers of the columns that have a name or hold something."""
        return [j for j, name in enumerate(self.header) if name or any(self.column(j))]


def _spread(rows: list[Row], most: int) -> list[Row]:
    return rows if len(rows) <= most else [*rows[: -1 : len(rows) // most], rows[-1]]


def read_grid(path: PathLike, encoding: str | None, table: int | None = None) -> Grid:
    """Returns one of the tables in a file, by default the first."""
    sheets, grids, errors = read_sheets(path, encoding), [], []
    for sheet in sheets:
        try:
            grids += _grids(sheet)
        except ValueError as error:
            errors.append(error)
            if len(sheets) > 1 and not isinstance(error, NoTableError):
                note(f"The sheet {sheet.title!r} was left out: {error}")
    if not grids:
        raise errors[0]
    source = grids[0].source
    titles = listing((f"{i}: {grid.title or 'untitled'}" for i, grid in enumerate(grids, 1)), 8)
    if table is None and len(grids) > 1:
        note(
            f"{source} has {len(grids)} tables and the first was read. Choose one with table: "
            f"{titles}"
        )
    if table is not None and not 1 <= table <= len(grids):
        raise ValueError(f"{source} has no table {table}. It has {titles}")
    return grids[(table or 1) - 1]


def _could_be_name(cell: str) -> bool:
    return not is_number(cell) or cell.isdigit() or looks_like_date(cell)


def _is_gap(row: Row) -> bool:
    """Whether this is a row of data in which every number is missing."""
    marked = any(row.cells[1:]) or bool(re.match(r"\d", row.cell(0)))
    return row.width > 1 and marked and all(map(is_missing, row.cells[1:]))


def _is_dated(row: Row, in_table: bool) -> bool:
    return (in_table or row.filled > 1) and bool(re.fullmatch(r"\d[\d/.:\- T]{5,}", row.cell(0)))


def _grids(sheet: Sheet) -> list[Grid]:
    if 0 < sheet.headers < len(sheet.rows):
        top, body = sheet.rows[: sheet.headers], sheet.rows[sheet.headers :]
        return [Grid(sheet, "", top[-1].cells, [row.cells for row in top], body)]
    path, rows = sheet.source, sheet.contents()
    widths = collections.Counter(row.width for row in rows if row.width > 1 and row.numeric)
    if not widths:
        raise NoTableError(f"{path} has no table: expected a header, then labels and numbers")
    width = widths.most_common(1)[0][0]
    # Spreadsheets pad every row, so only the columns that hold something count.
    body = _spread([row for row in rows if row.width == width and row.numeric], 50)
    used = sum(map(any, zip(*(row.cells for row in body), strict=False)))

    grids: list[Grid] = []
    above: list[Row] = []  # These are the rows of text since the last row of numbers.
    for row in rows:
        if not grids and not _header(above, used):
            # Tickers can be numbers, so the first full line is the header whatever it holds.
            full = row.filled >= max(used - 1, 1) and any(row.cells[1:])
            if full and row.numeric and not all(map(_could_be_name, row.cells[1:])):
                raise ValueError(
                    f"{path}, line {row.line}: numbers come before any header that names all "
                    f"{used} columns"
                )
            above.append(row)
            continue
        repeated = grids and row.cell(0) == grids[-1].header[0] and row.cells == grids[-1].header
        if repeated or not (row.numeric or _is_gap(row) or _is_dated(row, bool(grids))):
            above.append(row)
            continue
        header = above and _header(above, used)
        if header and not (grids and _repeats_header(grids[-1], header, above)):
            before = [r for r in above[: above.index(header)] if r.filled < used - 1]
            title = " ".join(filter(None, before[-1].cells)) if before else sheet.title
            wide = [r for r in above if r.width >= header.width]
            levels = [r.cells for r in wide if r.filled > 1 or r is above[-1] or r is header]
            grids.append(Grid(sheet, title, header.cells, levels, []))
        above = []
        if SUMMARY.fullmatch(row.cell(0)) and not row.cell(0).isupper():
            note(f"{path}, line {row.line}: the summary row {row.cell(0)!r} was left out")
        else:
            grids[-1].rows.append(row)
    grids = [_squared(grid) for grid in grids if grid.rows]
    if not grids:
        raise ValueError(f"{path} has a header but no rows of numbers")
    return grids


def _repeats_header(grid: Grid, header: Row, above: list[Row]) -> bool:
    """Whether the lines only repeat the table's header, as at the top of a page."""
    alone = header is above[0] and header.cells == grid.header
    return alone or all(row.cells in grid.levels for row in above)


def _header(lines: list[Row], columns: int) -> Row | None:
    """The last line that could name the columns. A line with distinct names is preferred."""
    full = [row for row in lines if row.filled >= max(columns - 1, 1) and any(row.cells[1:])]
    # Columns of row numbers have no names.
    full = full or [
        r
        for r in lines
        if r.width >= columns > 3 and all(r.cells[3:columns]) and not r.cell(0) and not r.numeric
    ]
    distinct = [row for row in full if len(set(row.cells) - {""}) == row.filled]
    return (distinct or full)[-1] if full else None


def _squared(grid: Grid) -> Grid:
    """The grid without footers, and with a header as wide as its rows."""
    header, levels, rows = grid.header, grid.levels, list(grid.rows)
    while (
        len(rows) > 1
        and rows[-1].filled <= 2 < rows[0].filled
        and not re.search(r"\d", rows[-1].cell(0))
        and rows[-1].width != rows[0].width
    ):
        rows.pop()
    if (
        header[0]
        and all(row.width == len(header) + 1 for row in rows)
        and any(row.cells[-1] for row in rows)
        and not re.search("date|time", header[0], re.I)
    ):  # R writes no name over the row labels.
        header, levels = ["", *header], [["", *level] for level in levels]
    needed = max(j for j, name in enumerate(header) if name) + 1
    for row in rows:
        if row.width < needed or (row.width > len(header) and any(row.cells[len(header) :])):
            raise ValueError(
                f"{grid.source}, line {row.line}: found {row.width} cells, but the header "
                f"has {needed}"
            )
    return Grid(grid.sheet, grid.title, header, [level[: len(header)] for level in levels], rows)
