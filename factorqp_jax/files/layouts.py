"""Arranges a table of any layout as numbers by date and asset."""

import collections
import itertools
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from factorqp_jax.files import fields, numbers
from factorqp_jax.files.cells import read_numbers
from factorqp_jax.files.grid import Grid
from factorqp_jax.files.notes import note
from factorqp_jax.files.rows import DATE_NAME, Row
from factorqp_jax.files.sources import PathLike
from factorqp_jax.inputs.dates import looks_like_date, read_index
from factorqp_jax.inputs.labels import listing, unique

_DATED = re.compile(
    r"(^|[\W_])(date|datum|time|timestamp)s?($|[\W_\d])|[a-z]Date$|^(data|cal)?d(ate|t)$", re.I
)
_CALENDAR = re.compile(
    r"(unnamed.*|index|level_\d|row|obs|no\.?|nr\.?|#|x|years?|months?|days?|weeks?|weekday|dow|day_?of_?week|quarter|jahr|monat|tag)?",
    re.I,
)
_KEY = re.compile(
    r"tickers?|tic|symbols?|sym|permno|gvkey|ric|isin|cusip|sedol|(asset|sec|security)?_?id|asset|code|stock|security|instrument|name",
    re.I,
)
_GAP_CODE = re.compile(r"\.?[A-Z]|-(66|77|88|99)(\.0*)?")  # CRSP and SAS mark gaps with these.


class Table(NamedTuple):
    source: str
    values: pd.DataFrame
    percent: np.ndarray  # True where the cell had a percent sign.
    rows: list[Row] | None  # The file's row for each row of values, if the layout has one.

    def place(self, mask: np.ndarray) -> str:
        i, j = np.argwhere(mask)[0]
        row = f"line {self.rows[i].line}" if self.rows else str(self.values.index[i])
        return f"{self.source}, {row}, column {self.values.columns[j]!r}"


class Hints(NamedTuple):
    """What the user has said about a file."""

    prices: bool
    decimal: str | None
    dayfirst: bool | None
    orders: bool = False  # Orders need the price that is paid, and not an adjusted one.

    @property
    def order(self) -> fields.Order:
        """The fields to read, from the best to the worst."""
        if self.orders:
            return fields.FOR_ORDERS
        return fields.FOR_PRICES if self.prices else fields.FOR_RETURNS


def names_of(source: str, kind: str, names: list[str]) -> list[str]:
    if "" in names:
        raise ValueError(f"{source}: {kind} number {names.index('') + 1} has no name")
    return list(map(str, unique(source, kind, names)))


def stem(path: PathLike) -> str:
    return re.sub(r"(?i)(\.(csv|tsv|txt|xlsx|parquet))?(\.gz)?$", "", Path(path).name)


def is_text(grid: Grid, j: int, sample: list[Row]) -> bool:
    """Whether a column holds words rather than numbers."""
    if any(numbers.is_number(row.value(j)) for row in sample):
        return False
    cells = [cell for cell in grid.column(j) if not numbers.is_missing(cell)]
    return bool(cells) and not any(map(numbers.is_number, cells))


def joined(source: str, tables: list[Table]) -> Table:
    """Puts tables side by side, lined up by their dates."""
    if any(not isinstance(table.values.index, pd.DatetimeIndex) for table in tables):
        raise ValueError(f"{source}: each asset needs dates, so that they can be lined up")
    values = pd.concat([table.values for table in tables], axis=1, sort=True)
    names_of(source, "asset", list(values.columns))
    signs = [
        pd.DataFrame(table.percent, table.values.index).reindex(values.index, fill_value=False)
        for table in tables
    ]
    return Table(source, values, np.hstack(signs), None)


def arrange(grid: Grid, hints: Hints) -> Table:
    first, names = grid.column(0), [name for name in grid.header[1:] if name]
    if len(names) > 1 and sorted(first) == sorted(names):
        raise ValueError(
            f"{grid.source} has the same names along both sides, as a covariance matrix has. Read "
            "it with --covariance, or pass it to FactorModel.from_covariance"
        )
    if looks_like_date(grid.header[0]) and all(map(numbers.is_number, names)):
        raise ValueError(
            f"{grid.source} has no header: its first line holds a date and numbers. Add a line of "
            "names"
        )
    across = _dates_across(grid.header, named=not first[0].isdigit())
    if len(across) > max(len(names) / 2, 1) and not looks_like_date(first[0]):
        grid = _transposed(grid, across)
    sample, columns = grid.sample(), grid.columns()
    dated = [j for j in columns if _holds_dates(grid, j, sample)]
    blocks = _blocks(dated, columns)
    equal_blocks = len({len(own) for _, own in blocks}) == 1
    if sum(j >= 0 for j, _ in blocks) > 1 and equal_blocks and not _repeats(grid, dated[0]):
        return _side_by_side(grid, blocks, hints)
    position = min(dated, key=lambda j: not DATE_NAME.fullmatch(grid.header[j]), default=None)
    if dated[1:]:
        others = [grid.header[j] for j in dated if j != position]
        note(f"{grid.source}: the further date columns {listing(others)} were left out")
    columns = [j for j in columns if j not in dated]
    long = None
    if position is not None and _repeats(grid, position):
        long = _long(grid, position, columns, hints)
    return long or _wide(grid, position, columns, hints, stem(grid.source))


def _side_by_side(grid: Grid, blocks: list[tuple[int, list[int]]], hints: Hints) -> Table:
    """Reads a table in which each asset has its own column of dates, as Bloomberg saves them."""
    source = grid.source
    if blocks[0][0] < 0:
        raise ValueError(f"{source}: the first asset has no column of dates, but the others have")
    note(f"{source}: each asset has a column of dates, by which they were lined up")
    parts = []
    for j, own in blocks:
        rows = [row for row in grid.rows if not numbers.is_missing(row.cell(j))]
        parts.append(_wide(grid._replace(rows=rows), j, own, hints, ""))
    table = joined(source, parts)
    tickers = [re.fullmatch(r"(.+?)( [A-Z]{2} Equity)", name, re.I) for name in table.values]
    if all(tickers) and len(endings := {match[2] for match in tickers if match}) == 1:
        note(f"{source}: the ending {endings.pop()!r}, which all names share, was left out")
        table.values.columns = [match[1] for match in tickers if match]
    return table


def _blocks(dated: list[int], columns: list[int]) -> list[tuple[int, list[int]]]:
    """Each date column with the columns after it, or before it if the table ends in dates."""
    behind = bool(dated) and dated[-1] == columns[-1] and dated[0] != columns[0]
    blocks: dict[int, list[int]] = {}
    for j in (j for j in columns if j not in dated):
        owners = [d for d in dated if d > j][:1] if behind else [d for d in dated if d < j][-1:]
        blocks.setdefault(owners[0] if owners else -1, []).append(j)
    return list(blocks.items())


def _holds_dates(grid: Grid, j: int, sample: list[Row]) -> bool:
    present = (c for row in sample if not numbers.is_missing(c := row.cell(j)))
    named = any(_DATED.search(level[j]) or DATE_NAME.fullmatch(level[j]) for level in grid.levels)
    cells = list(itertools.islice(present, 2))
    if not named and all(re.fullmatch(r"-?\d+\.\d+", cell) for cell in cells):
        return False  # Most columns are ruled out here, after two cells.
    cells += present
    if not named:
        return looks_like_date(cells[len(cells) // 2]) and (j < 3 or not cells[0].isdigit())
    # A ticker may be DATE or TIME, so decimals count only if they are a spreadsheet's days.
    fractions = [c for c in cells if re.fullmatch(r"-?\d*[.,]\d+%?", c)]
    return bool(cells) and all(re.match(r"[2-7]\d{4}[.,]|\d{8}\.0$", c) for c in fractions)


def _repeats(grid: Grid, j: int) -> bool:
    counts = collections.Counter(grid.column(j))
    return any(n > 1 and not numbers.is_missing(label) for label, n in counts.items())


def _dates_across(header: list[str], named: bool) -> list[int]:
    """The columns headed by a date. If the rows are ``named``, a spreadsheet's days count too."""
    days = [j for j, name in enumerate(header) if re.fullmatch(r"[2-7]\d{4}", name)]
    steps = np.diff([int(header[j]) for j in days])
    if named and len(steps) > 1 and (np.all(steps > 0) or np.all(steps < 0)):
        return days
    return [j for j, name in enumerate(header) if looks_like_date(name)]


def _transposed(grid: Grid, dated: list[int]) -> Grid:
    note(f"{grid.source} has dates along the top, so its rows were read as assets")
    key = next((j for j in range(dated[0]) if _KEY.fullmatch(grid.header[j])), 0)
    header = ["Date", *grid.column(key)]
    # Each new row is mapped to the column that it came from.
    origins = {
        Row(grid.rows[0].line, [grid.header[j], *(row.value(j) for row in grid.rows)]): j
        for j in dated
    }
    sheet = grid.sheet
    if read_upright := sheet.read_bulk:

        def read_bulk(rows: list[Row], columns: list[int], decimal: str | None) -> np.ndarray:
            assets = [grid.rows[j - 1] for j in columns]
            return read_upright(assets, [origins[row] for row in rows], decimal).T

        sheet = sheet._replace(read_bulk=read_bulk)
    return Grid(sheet, grid.title, header, [header], list(origins))


def _without_footer(grid: Grid, position: int) -> Grid:
    """Drops the rows before the first date and after the last whose labels are words."""
    labels, rows = grid.column(position), grid.rows
    if not looks_like_date(labels[len(labels) // 2]) and not looks_like_date(labels[0]):
        return grid

    def aside(label: str) -> bool:
        worded = not label or bool(re.search(r"[^\W\d]{2}", label))
        return worded and not looks_like_date(label) and not re.match(r"\d\d\W", label)

    start = next((i for i, label in enumerate(labels) if not aside(label)), 0)
    stop = next((i + 1 for i in reversed(range(len(labels))) if not aside(labels[i])), len(labels))
    for row in (*rows[:start], *rows[stop:]):
        label = row.cell(position)
        note(f"{grid.source}, line {row.line}: the row {label!r} has no date, and was left out")
    return grid._replace(rows=rows[start:stop])


def _is_counter(grid: Grid, j: int, sample: list[Row]) -> bool:
    """Whether a column numbers the rows or gives a part of the date."""
    if not all(re.fullmatch(r"\d+(\.0)?", row.cell(j)) for row in sample):
        return False
    name = grid.header[j]
    if _CALENDAR.fullmatch(name) and (not name.isupper() or len(name) > 3):
        return True
    steps = np.diff(pd.to_numeric(grid.column(j), errors="coerce"))
    return len(steps) >= 8 and bool(np.all(steps == steps[0]) and abs(steps[0]) == 1)


def _labels(grid: Grid, position: int | None, columns: list[int]) -> tuple[list[str], int | None]:
    """Each row's label, and the column that holds it."""
    named = {grid.header[j].lower(): j for j in columns}
    parts = [grid.column(named[name]) for name in ("year", "month", "day") if name in named]
    if position is None and {"year", "month"} <= named.keys() and all(map(str.isdigit, parts[1])):
        dates = ["-".join(part.zfill(2) for part in date) for date in zip(*parts, strict=True)]
        return dates, named["year"]
    return grid.column(columns[0] if position is None else position), position


def _wide(
    grid: Grid, position: int | None, columns: list[int], hints: Hints, default: str
) -> Table:
    """Reads a table with a column for each asset, and the dates in column ``position``."""
    source = grid.source
    if position is not None:
        grid = _without_footer(grid, position)
    labels, position = _labels(grid, position, columns)
    sample = grid.sample()
    lines = [row.line for row in grid.rows]
    index = read_index(labels, lines, source, hints.dayfirst)
    numeric = (numbers.is_number(label) or numbers.is_missing(label) for label in labels)
    if index is None and position is None and all(numeric) and grid.header[columns[0]]:
        note(f"{source} has no column of dates, so its rows were taken as oldest first")
    else:
        columns = columns[1:] if position is None else columns
        if index is None:
            note(
                f"{source}: labels such as {labels[0]!r} are not known dates, so the rows were "
                "taken as oldest first"
            )
        elif index.has_duplicates:
            i = int(index.duplicated().argmax())
            raise ValueError(
                f"{source}, line {lines[i]}: the date {labels[i]!r} is repeated. Expected one "
                "row for each date, or a column that names each row's asset"
            )
    for kind, test in (("only text", is_text), ("row numbers or a part of the date", _is_counter)):
        dropped = [j for j in columns if test(grid, j, sample)]
        for j in dropped:
            note(f"{source}: the column {grid.header[j]!r} holds {kind}, and was left out")
        columns = [j for j in columns if j not in dropped]
    assets = fields.assets_in(grid, columns, hints.order, default) if columns else {}
    if not assets:
        raise ValueError(f"{source} has dates but no assets")
    values, percent = read_numbers(grid, list(assets), hints.decimal)
    names = names_of(source, "asset", list(assets.values()))
    return Table(source, pd.DataFrame(values, index, names, copy=False), percent, grid.rows)


def _long(grid: Grid, position: int, columns: list[int], hints: Hints) -> Table | None:
    """Reads a table with a row for each date and asset, or returns None if none names the asset."""
    grid, source, header = _without_footer(grid, position), grid.source, grid.header
    texts = [j for j in columns if is_text(grid, j, grid.sample())]
    for j in texts:  # A column may say which field each row holds.
        ranks = {name: fields.rank(name, hints.order) for name in set(grid.column(j))}
        if None not in ranks.values() and not _KEY.fullmatch(header[j]):
            best = min(ranks, key=lambda name: ranks[name] or 0)
            note(f"{source}: the rows of the field {best!r} were read")
            grid = grid._replace(rows=[row for row in grid.rows if row.cell(j) == best])
    dates = grid.column(position)
    keys = [j for j in columns if _KEY.fullmatch(header[j]) and header[j].lower() != "name"] + texts
    if not keys:
        return None
    key = min(keys, key=lambda j: -len(set(zip(dates, grid.column(j), strict=True))))
    candidates = [j for j in columns if j not in keys and not _CALENDAR.fullmatch(header[j])]
    ranked = sorted(
        (r, j) for j in candidates if (r := fields.rank(header[j], hints.order)) is not None
    )
    if not ranked or ranked[0][0] == fields.USELESS:
        ranked = [(0, j) for j in candidates if fields.rank(header[j], hints.order) is None]
        if len(ranked) != 1:
            if len(set(dates)) > len(dates) / 2 or not candidates:
                return None
            raise ValueError(
                f"{source} has a row for each date and asset, but which of "
                f"{listing(header[j] for j in candidates)} "
                "to read is unclear. Name that column close or return"
            )
    value = ranked[0][1]
    note(
        f"{source} has a row for each date and asset: {header[key]!r} names the asset, and "
        f"{header[value]!r} was read"
    )
    return _pivoted(grid, position, key, value, hints)


def _pivoted(grid: Grid, position: int, key: int, value: int, hints: Hints) -> Table:
    """Spreads the column ``value`` by the dates in ``position`` and the assets in ``key``."""
    source = grid.source
    coded = np.array([bool(_GAP_CODE.fullmatch(cell)) for cell in grid.column(value)])
    if coded.any():
        example = grid.rows[coded.argmax()].cell(value)
        note(f"{source}: {coded.sum()} codes such as {example!r} were read as gaps")
    rows, dates = pd.factorize(np.array(grid.column(position), object))
    columns, names = pd.factorize(np.array(grid.column(key), object))
    if (again := pd.Index(rows * len(names) + columns).duplicated()).any():
        row = grid.rows[again.argmax()]
        raise ValueError(
            f"{source}, line {row.line}: the date {row.cell(position)!r} is repeated for "
            f"{row.cell(key)!r}"
        )
    if len(dates) * len(names) > 2**26:
        raise ValueError(f"{source} has {len(dates):,} dates of {len(names):,} assets: too many")
    plain = grid._replace(rows=list(itertools.compress(grid.rows, ~coded)))
    found = read_numbers(plain, [value], hints.decimal)
    values = np.full((len(dates), len(names)), np.nan)
    percent = np.zeros(values.shape, bool)
    values[rows[~coded], columns[~coded]] = found.values[:, 0]
    percent[rows[~coded], columns[~coded]] = found.percent[:, 0]
    lines = [grid.rows[i].line for i in np.unique(rows, return_index=True)[1]]
    index = read_index(list(dates), lines, source, hints.dayfirst)
    if index is None or index.has_duplicates:
        raise ValueError(
            f"{source}: labels such as {dates[0]!r} are not distinct dates. Write them as "
            "YYYY-MM-DD"
        )
    frame = pd.DataFrame(values, index, names_of(source, "asset", list(names)))
    return Table(source, frame, percent, None)
