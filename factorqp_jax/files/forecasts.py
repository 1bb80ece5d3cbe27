"""Reads a plan's forecasts: a number for each asset in each period."""

import re
from collections.abc import Collection, Hashable

import numpy as np
import pandas as pd

from factorqp_jax.files.grid import Grid, read_grid
from factorqp_jax.files.labelled import matrix_of, read_table
from factorqp_jax.files.layouts import Table
from factorqp_jax.files.notes import note
from factorqp_jax.files.numbers import is_number
from factorqp_jax.files.sources import PathLike
from factorqp_jax.inputs.dates import looks_like_date, read_index
from factorqp_jax.inputs.labels import listing

_SAYS_PERCENT = re.compile(r"%|percent|\bpct\b", re.I)
_NUMBERED = re.compile(r"(\D*?)(-?\d+)(\D*)")  # Matches 3, Day 3, t+3 and 3d.
_PRESENT = re.compile(r"now|today|t", re.I)


def read_forecasts(
    path: PathLike,
    assets: Collection[Hashable],
    decimal: str | None,
    encoding: str | None,
    dayfirst: bool | None = None,
) -> pd.DataFrame:
    """Periods × assets. The file may have either in its rows, or a row for each pair."""
    grid = read_grid(path, encoding)
    source, present = grid.source, grid.columns()
    labels = grid.column(present[0])
    if grid.header[present[0]] in assets and all(map(is_number, labels)):
        raise ValueError(f"{source}: the first column must name the periods. Add such a column")
    if len(present) == 3 and len(set(labels)) < len(labels) and set(labels) & set(assets):
        # Each row has an asset, a period and a forecast. The period may be a number.
        columns = [present[2]]
        table = read_table(grid, columns, "pair", decimal)
    else:
        columns, table = matrix_of(grid, "row", decimal)

    frame = _as_fractions(grid, columns, table)
    if frame.index.isin(assets).sum() > frame.columns.isin(assets).sum():
        frame = frame.T
    if missing := [name for name in assets if name not in frame.columns]:
        raise ValueError(f"{source} has no forecast for {listing(missing)}. Give each one")
    if spare := [name for name in frame.columns if name not in assets]:
        note(f"{source}: {listing(spare)} are not in the model, and were left out")
    frame = frame[list(assets)]
    for period, asset in np.argwhere(frame.isna().to_numpy()):
        raise ValueError(
            f"{source} has no forecast for {frame.columns[asset]!r} in the period "
            f"{frame.index[period]!r}. Write 0 if you expect no return"
        )
    frame = frame.iloc[_order_in_time(list(frame.index), source, dayfirst)]
    if (largest := frame.abs().max(axis=None)) > 1 and not table.percent.any():
        note(f"{source}: {largest:g} is read as {largest:.0%}. Write percentages as 5%")
    return frame


def _as_fractions(grid: Grid, columns: list[int], table: Table) -> pd.DataFrame:
    """The table's numbers, divided by 100 if only the header says that they are percentages."""
    unsigned = ~table.percent & (np.abs(table.values.to_numpy()) > 0)
    if not unsigned.any():
        return table.values
    if table.percent.any():
        raise ValueError(
            f"{table.place(unsigned)}: this number has no percent sign, but others have. Add it, "
            "or write fractions throughout"
        )
    said = [bool(_SAYS_PERCENT.search(grid.header[j])) for j in columns]
    if all(said) or _SAYS_PERCENT.search(grid.header[grid.columns()[0]]):
        note(f"{grid.source}: the forecasts were read as percent, as the header says")
        return table.values / 100
    if any(said):
        raise ValueError(f"{grid.source}: only some columns are headed as percent. Use one unit")
    return table.values


def _order_in_time(periods: list[str], source: str, dayfirst: bool | None) -> np.ndarray:
    """The positions that sort dated or numbered periods. Other periods keep the file's order."""
    words = [p for p in periods if not re.search(r"\d", p) and not _PRESENT.fullmatch(p)]
    if 0 < len(words) <= len(periods) / 2 and any(re.search(r"\d", p) for p in periods):
        raise ValueError(
            f"{source}: {words[0]!r} is not a period like the others, which have numbers or "
            "dates. Remove it, or name it as they are named"
        )
    if all(map(looks_like_date, periods)):
        try:
            dates = read_index(periods, list(range(1, len(periods) + 1)), source, dayfirst)
        except ValueError:
            raise ValueError(
                f"{source}: the order of the dates {listing(periods)} is not clear. Write them as "
                "YYYY-MM-DD"
            ) from None
        if dates is not None:
            return np.asarray(dates.argsort())

    matches = [match for period in periods if (match := _NUMBERED.fullmatch(period))]
    if len(matches) < len(periods) or len({(match[1], match[3]) for match in matches}) > 1:
        return np.arange(len(periods))
    numbers = np.array([int(match[2]) for match in matches])
    # Larger numbers may be dates, such as 202612, which skip at the end of a year.
    if numbers.max() < 1000 and len(set(np.diff(np.sort(numbers)))) > 1:
        note(f"{source}: the periods are not evenly spaced, but each is planned as equally long")
    return np.argsort(numbers)
