"""Finds a list with a row for each asset, among the titles and footers that surround it.

The asset's column is the one that names the model's assets. Any other column is known by its
header, or named by the user.
"""

import collections
import re
import shlex
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from factorqp_jax.files import headers, numbers
from factorqp_jax.files.grid import SUMMARY, Grid
from factorqp_jax.files.notes import note
from factorqp_jax.files.rows import Row, Sheet
from factorqp_jax.files.sources import PathLike, read_sheets
from factorqp_jax.inputs.labels import listing

_TOTAL = re.compile(r"(account|portfolio|positions?|fund) totals?:?|totals? \w.*", re.I)


class Wanted(NamedTuple):
    """What the user has said about a list. The fields after ``entry`` apply to positions."""

    assets: Collection[str] = ()
    column: str | None = None
    asset_column: str | None = None
    advice: str = "column"  # A message tells the user to name the column with this.
    entry: str = "holdings"  # This is the list's key in the mandate.
    table: int | None = None
    account_column: str | None = None
    account: str | None = None
    pool: bool = False
    treat: Mapping[str, str] = {}
    rates: Mapping[str, float] = {}

    def how(self, setting: str, value: str = "", names: Sequence[str] = ()) -> str:
        """The words that give a setting: a flag for the holdings, and otherwise a mandate's key."""
        if self.entry == "holdings":
            flag = {"table": "holdings-table", "rates": "rate"}.get(setting, setting)
            given = shlex.quote(f"{','.join(names)}={value}") if names else value
            return f"--{flag.replace('_', '-')} {given}".strip()
        if setting in ("treat", "account", "account_column"):
            value = f'"{value}"'
        if names:
            value = "{ " + ", ".join(f'"{name}" = {value}' for name in names) + " }"
        return f'{self.entry} = {{ file = "...", {setting} = {value or "true"} }}'


def named_column(grid: Grid, name: str) -> int:
    found = [j for j, own in enumerate(grid.header) if own == name]
    alike = [j for j, own in enumerate(grid.header) if headers.word(own) == headers.word(name)]
    if len(found or alike) != 1:
        raise ValueError(
            f"{grid.source} needs one column {name!r}, but has {listing(grid.header, 20)}"
        )
    return (found or alike)[0]


def header_row(rows: list[Row], known: set[str]) -> int:
    """The header's index, or -1. A header stands above the assets, and is about as full."""
    entries = [row for row in rows if row.width > 1 and not known.isdisjoint(row.cells)]
    sizes = collections.Counter(row.filled for row in entries or rows if row.filled > 1)
    size = max(sizes, key=lambda n: (sizes[n], n), default=2)
    # A title may name an asset too, such as the fund itself.
    end = next((rows.index(row) for row in entries if row.filled >= size - 2), len(rows))
    above = [i for i in range(end) if any(rows[i].cells[1:])]
    # Columns of units have no header, so a row with several known headers may be less full.
    above = [
        i for i in above if rows[i].filled >= size - 1 or headers.count_known(rows[i].cells) > 1
    ]
    if worded := [i for i in above if headers.columns_of(rows[i].cells, headers.ASSET)]:
        return worded[-1] if entries else worded[0]
    # pandas heads an unnamed Series with 0.
    texts = [i for i in above if not rows[i].numeric or rows[i].cells[1:] == ["0"]]
    return max(texts, key=lambda i: rows[i].filled >= size, default=-1)


def sheets_with_lists(path: PathLike, encoding: str | None) -> list[tuple[Sheet, list[Row]]]:
    sheets = [(sheet, sheet.contents()) for sheet in read_sheets(path, encoding)]
    filled = [(sheet, rows) for sheet, rows in sheets if any(row.filled > 1 for row in rows)]
    if not filled:
        source = sheets[0][0].source
        raise ValueError(f"{source} has no table: expected a header, then a row for each asset")
    return filled


def under_header(sheet: Sheet, top: Row | None, body: list[Row], wanted: Wanted) -> Grid:
    """The rows under the header ``top``. A list of known assets needs no header."""
    if top is None and all(set(wanted.assets).isdisjoint(row.cells) for row in body):
        raise ValueError(f"{sheet.source}, line {body[0].line}: numbers come before any header")
    width = max(row.width for row in (*body, *filter(None, [top])) if row.filled > 1 or row is top)
    header = [top.cell(j) if top else "" for j in range(width)]
    return Grid(sheet, "", header, [header], [r for r in body if not top or r.cells != top.cells])


def asset_column(grid: Grid, wanted: Wanted) -> int:
    if wanted.asset_column is not None:
        return named_column(grid, wanted.asset_column)
    matches = {j: len(set(grid.column(j)).intersection(wanted.assets)) for j in grid.columns()}
    most = [j for j, count in matches.items() if count == max(matches.values())]
    headed = [j for j in most if grid.header[j]]
    return (headers.best_columns(grid.header, headed, headers.ASSET) or most)[0]


def named_width(grid: Grid) -> int:
    return max((j for j, cell in enumerate(grid.header) if cell), default=0) + 1


def require_within_header(grid: Grid, row: Row) -> None:
    """A cell beyond the header, unless it is a unit, shows that a separator split a number."""
    needed = named_width(grid)
    units = ("", *headers.CURRENCIES.split("|"), "%")
    if any(grid.header) and any(cell not in units for cell in row.cells[needed:]):
        raise ValueError(
            f"{grid.source}, line {row.line}: found {row.width} cells, but the header has {needed}"
        )


def find_list(path: PathLike, encoding: str | None, wanted: Wanted) -> tuple[Grid, int]:
    """The list without its titles, footers and summaries, and the asset's column."""
    known = set(wanted.assets)
    sheets = sheets_with_lists(path, encoding)
    sheet, rows = max(sheets, key=lambda s: sum(not known.isdisjoint(row.cells) for row in s[1]))
    start = header_row(rows, known)
    grid = under_header(sheet, rows[start] if start >= 0 else None, rows[start + 1 :], wanted)
    key = asset_column(grid, wanted)
    entries = [row for row in grid.rows if row.cell(key) in known or _is_entry(grid, row, key)]
    for row in entries:
        require_within_header(grid, row)
    return grid._replace(rows=entries), key


def _is_entry(grid: Grid, row: Row, key: int) -> bool:
    """Whether a row that names no known asset belongs to the list."""
    name = row.cell(key)
    first = next(filter(None, row.cells))
    sums_up = any(SUMMARY.fullmatch(cell) or _TOTAL.fullmatch(cell) for cell in (name, first))
    if (sums_up and not name.isupper()) or first.lower() == "total":
        note(f"{grid.source}, line {row.line}: the summary row {first!r} was left out")
        return False
    if row.filled < 2:  # This is a footer, unless it is one word with a blank beside it.
        return row.width > 1 and bool(name) and not re.search(r"[\s:]", name)
    needed = named_width(grid)
    return (row.numeric or row.filled >= needed - 1) and (row.width >= needed or row.filled > 2)


def choose_column(
    grid: Grid, candidates: list[int], kinds: Sequence[str], wanted: Wanted, what: str
) -> int:
    if wanted.column is not None:
        return named_column(grid, wanted.column)
    found = candidates
    if len(candidates) != 1:
        found = headers.best_columns(grid.header, candidates, kinds)
    if len(found) != 1:
        names = listing((grid.header[j] for j in found or candidates), 20)
        raise ValueError(
            f"{grid.source} has {len(found or candidates)} columns of {what}, but expected one, "
            f"after the asset" + f". Choose among {names} with {wanted.advice}" * bool(names)
        )
    return found[0]


def note_choice(grid: Grid, candidates: list[int], column: int, wanted: Wanted) -> None:
    if len(candidates) > 1 and wanted.column is None:
        note(f"{grid.source}: the column {grid.header[column]!r} was read")


def numeric_columns(grid: Grid, key: int) -> list[int]:
    if not grid.rows:
        raise ValueError(f"{grid.source} has a header but no rows of numbers")
    others = [j for j in grid.columns() if j != key]
    undated = (j for j in others if not re.search(r"(^|[\W_])date$", grid.header[j], re.I))
    numeric = [j for j in undated if any(map(numbers.is_number, grid.column(j)))]
    return [j for j in numeric if grid.header[j] or j > key] or others[: len(others) == 1]
