"""Reads a long table of exposures: a row for each date and asset, and a column for each factor."""

import re

import numpy as np
import pandas as pd

from factorqp_jax.files.cells import read_numbers
from factorqp_jax.files.grid import Grid, read_grid
from factorqp_jax.files.layouts import Hints, Table, is_text, names_of
from factorqp_jax.files.lists import named_column
from factorqp_jax.files.notes import note
from factorqp_jax.files.numbers import is_missing
from factorqp_jax.files.sources import PathLike
from factorqp_jax.inputs.dates import read_index
from factorqp_jax.inputs.labels import listing, plainly

_CODES = (-99.99, -999.0, -9999.0, -99999.0)
# These labels name a year, a quarter or a month, and no day.
_PERIODS = {"Y": r"\d{4}", "Q": r"\d{4}\W?[Qq]\d|[Qq]\d\W?\d{4}", "M": r"\d{6}(\.0)?|\w+\W+\d+"}


def read_characteristics(
    path: PathLike, assets: pd.Index, industry: str | None, hints: Hints, encoding: str | None
) -> pd.DataFrame:
    """The numbers, and a column of 0 and 1 for each industry, indexed by date and asset."""
    grid = read_grid(path, encoding)
    known = set(assets)
    asset = max(grid.columns(), key=lambda j: len(known.intersection(grid.column(j))))
    if known.isdisjoint(grid.column(asset)):
        raise ValueError(f"{grid.source} has no column with assets such as {listing(assets, 3)}")
    group = None if industry is None else named_column(grid, industry)
    others = [j for j in grid.columns() if j not in (asset, group)]
    if not others:
        raise ValueError(f"{grid.source} has no column of dates")
    date = next((j for j in others if plainly(grid.header[j]).endswith("date")), others[0])
    index = pd.MultiIndex.from_arrays([_dates(grid, date, hints), grid.column(asset)])
    if (repeated := index.duplicated()).any():
        row = grid.rows[repeated.argmax()]
        raise ValueError(
            f"{grid.source}, line {row.line}: {row.cell(asset)!r} has a second row for "
            f"{row.cell(date)}. Keep one"
        )
    sample = grid.sample()
    texts = [j for j in others if j != date and is_text(grid, j, sample)]
    if texts and group is None:
        raise ValueError(
            f"{grid.source} has text in {listing(grid.header[j] for j in texts)}. Name the column "
            "of industries with --industry, or remove the text"
        )
    if texts:
        note(f"{grid.source}: the text in {listing(grid.header[j] for j in texts)} was left out")
    frame = _numbers(grid, [j for j in others if j not in (date, *texts)], hints.decimal)
    if group is not None:
        if all(map(is_missing, set(grid.column(group)))):
            raise ValueError(
                f"{grid.source}: the column {industry!r} names no industry. Fill it in"
            )
        frame = pd.concat([frame, _industries(grid.column(group))], axis=1)
    names_of(grid.source, "factor", list(frame.columns))
    return frame.set_axis(index)


def _dates(grid: Grid, column: int, hints: Hints) -> pd.Index:
    lines = {row.cell(column): row.line for row in grid.rows}
    dates = read_index(list(lines), list(lines.values()), grid.source, hints.dayfirst)
    if dates is None:
        raise ValueError(
            f"{grid.source}: the column {grid.header[column]!r} holds no dates. Name the one that "
            "does 'date'"
        )
    unit = next(
        (u for u, form in _PERIODS.items() if all(re.fullmatch(form, n) for n in lines)), ""
    )
    if unit and isinstance(dates, pd.DatetimeIndex) and dates.is_month_start.all():
        # A month's figures may be those of its last day, so they explain none of its returns.
        dates = dates.to_period(unit).end_time.normalize()
    return dates[pd.Index(list(lines)).get_indexer(grid.column(column))]


def _numbers(grid: Grid, columns: list[int], decimal: str | None) -> pd.DataFrame:
    if not columns:
        return pd.DataFrame(index=range(len(grid.rows)))
    if unnamed := [j + 1 for j in columns if not grid.header[j]]:
        raise ValueError(f"{grid.source}: column {unnamed[0]} has no name. Name it, or remove it")
    values, percent = read_numbers(grid, columns, decimal)
    frame = pd.DataFrame(values, columns=[grid.header[j] for j in columns])
    if (coded := np.isin(values, _CODES)).any():
        place = Table(grid.source, frame, percent, grid.rows).place(coded)
        raise ValueError(f"{place}: {values[coded][0]:g} is a code for no number. Leave it blank")
    return frame


def _industries(cells: list[str]) -> pd.DataFrame:
    """Names that differ only in case or spacing are one industry. A blank is not known."""
    spellings: dict[str, str] = {}
    names = {c: spellings.setdefault(plainly(c), c) for c in dict.fromkeys(cells)}
    industries = pd.Series([None if is_missing(cell) else names[cell] for cell in cells])
    return pd.get_dummies(industries, dtype=float).mask(industries.isna(), axis=0)
