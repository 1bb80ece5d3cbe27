"""Returns, prices and risk models from CSV files. See docs/files.md."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from factorqp_jax.files import numbers
from factorqp_jax.files.dates import read_index
from factorqp_jax.files.grid import DATE_NAME, Grid, PathLike, note, read_grids
from factorqp_jax.labels import listing, unique
from factorqp_jax.model import FactorModel

_MISSING_CODES = (-99.99, -999.0)
_MODEL_FILES = ("exposures.csv", "factor_covariance.csv", "assets.csv")


def _numbers(grid: Grid, columns: Sequence[int], decimal: str | None) -> numbers.Numbers:
    def where(i: int) -> str:
        row, column = divmod(i, len(columns))
        return f"{grid.source}, line {grid.rows[row].line}, column {grid.header[columns[column]]!r}"

    cells = [row.cells[j] for row in grid.rows for j in columns]
    found = numbers.parse(cells, decimal, grid.separator, where)
    return numbers.Numbers(*(a.reshape(len(grid.rows), len(columns)) for a in found))


def _names(grid: Grid, kind: str, names: Sequence[str]) -> list[str]:
    if "" in names:
        raise ValueError(f"{grid.source}: {kind} number {list(names).index('') + 1} has no name")
    return list(map(str, unique(grid.source, kind, names)))


def _choose(grids: list[Grid], table: int | None) -> Grid:
    source = grids[0].source
    titles = listing(
        (f"{i + 1}: {grid.title or 'untitled'}" for i, grid in enumerate(grids)), most=8
    )
    if table is None and len(grids) > 1:
        note(
            f"{source} has {len(grids)} tables and the first was read. Choose one with table: "
            f"{titles}"
        )
    if table is not None and not 1 <= table <= len(grids):
        raise ValueError(f"{source} has no table {table}. It has {titles}")
    return grids[(table or 1) - 1]


def _index(grid: Grid, dayfirst: bool | None) -> tuple[Any, list[int]]:
    """The dates, if there are any, and the columns that hold assets."""
    lines, columns = [row.line for row in grid.rows], list(range(len(grid.header)))
    named = [j for j in columns if DATE_NAME.fullmatch(grid.header[j])]
    # A ticker may spell one of those words, and a column of row numbers may come before the dates.
    named = [
        j for j in named if not any(re.fullmatch(r"-?\d*[.,]\d+%?", c) for c in grid.column(j))
    ]
    position = named[0] if named else 0
    labels = grid.column(position)
    counting = {str(i) for i in range(len(labels) + 1)}
    if position and set(grid.column(0)) <= counting:
        columns.remove(0)
    index = read_index(labels, lines, grid.source, dayfirst)
    is_asset = not named and all(numbers.is_number(c) or numbers.is_missing(c) for c in labels)
    if index is None and is_asset and grid.header[0]:
        note(f"{grid.source} has no column of dates, so its rows were taken as oldest first")
        return None, columns
    if index is None:
        note(
            f"{grid.source}: labels such as {labels[0]!r} are not known dates, so the rows were "
            "taken as oldest first"
        )
    elif index.has_duplicates:
        i = int(index.duplicated().argmax())
        raise ValueError(
            f"{grid.source}, line {lines[i]}: the date {labels[i]!r} is repeated. Expected one "
            "row for each date and one column for each asset"
        )
    columns.remove(position)
    return index, columns


def read_returns(
    path: PathLike,
    *,
    prices: bool = False,
    percent: bool | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    table: int | None = None,
) -> Any:
    """A DataFrame of simple returns, dates × assets, oldest first, with NaN for gaps.

    What the reader assumes or leaves out is told by a ``FileWarning``. What it cannot tell
    raises a ``ValueError`` that names the place and the argument that settles it.

    Args:
        prices: whether the file holds prices rather than returns.
        percent: whether returns without a percent sign are in percent. Detected by default.
        decimal: the decimal mark, ``"."`` or ``","``. Detected by default.
        dayfirst: whether 01/02/2024 is in February. Detected by default.
        table: which table of the file to read, counting from 1.
    """
    import pandas as pd

    grid = _choose(read_grids(path, encoding), table)
    index, columns = _index(grid, dayfirst)
    for j in list(columns):
        cells = grid.column(j)
        if not any(re.search(r"\d", c) for c in cells) and not all(map(numbers.is_missing, cells)):
            note(f"{grid.source}: the column {grid.header[j]!r} holds only text, and was left out")
            columns.remove(j)
    if not columns:
        raise ValueError(f"{grid.source} has dates but no assets")
    names = _names(grid, "asset", [grid.header[j] for j in columns])
    values, signed = _numbers(grid, columns, decimal)
    values[np.isin(values, _MISSING_CODES) | (signed & np.isclose(values, -0.9999, rtol=1e-12))] = (
        np.nan
    )
    frame = pd.DataFrame(values, index=index, columns=names)
    frame = (
        _from_prices(grid, frame, signed)
        if prices
        else _checked_returns(grid, frame, signed, percent)
    )
    if frame.empty:
        raise ValueError(f"{grid.source} has no returns: too few rows hold numbers")
    return frame


def _place(grid: Grid, frame: Any, mask: np.ndarray) -> str:
    row, column = np.argwhere(mask)[0]
    return f"{grid.source}, line {grid.rows[row].line}, column {frame.columns[column]!r}"


def _from_prices(grid: Grid, frame: Any, signed: np.ndarray) -> Any:
    if (bad := (frame.to_numpy() <= 0) | signed).any():
        raise ValueError(
            f"{_place(grid, frame, bad)}: a price must be positive and not a percentage. "
            "If the file holds returns, read it as returns; if the price is unknown, leave it empty"
        )
    frame = frame.sort_index().dropna(how="all")
    return (frame / frame.shift() - 1).iloc[1:]


def _checked_returns(grid: Grid, frame: Any, signed: np.ndarray, percent: bool | None) -> Any:
    values = frame.to_numpy()
    if not np.isfinite(values).any():
        return frame.iloc[:0]
    size, rising = frame.abs().median(), ~(frame <= 0).any() & (frame.count() >= 3)
    # Returns change sign. A column that never does must be as small as an interest rate.
    like_prices = rising & (size > (0.2 if rising.mean() > 0.5 else 10 * size[~rising].median()))
    if like_prices.any() and not signed.any():
        raise ValueError(
            f"{grid.source}: {listing(frame.columns[like_prices])} look like prices or gross "
            "returns, "
            "since every value is positive and large. Read the file as prices"
        )
    if signed.any():
        plain = ~signed & (np.abs(values) > 0)
        if plain.any() and percent is None:
            raise ValueError(
                f"{_place(grid, frame, plain)}: this number has no percent sign, but others "
                "have. Give percent to say whether it is in percent"
            )
        frame = frame.where(signed, frame / 100) if percent else frame
    elif percent:
        frame = frame / 100
    elif (
        percent is None
        and np.nanmedian(np.abs(values[values != 0]) if np.nansum(np.abs(values)) else 0) > 0.25
    ):
        note(f"{grid.source}: the returns are too large for fractions, and were read as percent")
        frame = frame / 100
    if percent is None and (ruin := frame.to_numpy() < -1).any():
        raise ValueError(
            f"{_place(grid, frame, ruin)}: a return below -100%. Give percent to say whether "
            "the file is in percent"
        )
    return frame.sort_index().dropna(how="all")


def _labelled(
    path: PathLike, kind: str, wanted: str | None, decimal: str | None, encoding: str | None
) -> Any:
    """A table with labels in its first column: the columns that match ``wanted``, or all."""
    import pandas as pd

    grid = _choose(read_grids(path, encoding), None)
    columns = [
        j for j, name in enumerate(grid.header) if j and re.fullmatch(wanted or ".*", name, re.I)
    ]
    if wanted and len(columns) != 1:
        raise ValueError(
            f"{path} needs exactly one column named {wanted.replace('[ _]?', '_')}, but has "
            f"{listing(grid.header)}"
        )
    names = _names(grid, "column", [grid.header[j] for j in columns])
    frame = pd.DataFrame(
        _numbers(grid, columns, decimal).values, _names(grid, kind, grid.column(0)), names
    )
    if (missing := frame.isna().to_numpy()).any():
        raise ValueError(f"{_place(grid, frame, missing)}: the number is missing")
    return frame


def read_risk_model(
    *paths: PathLike, decimal: str | None = None, encoding: str | None = None
) -> FactorModel:
    """A labelled model from three tables, or from the one folder that holds them.

    Each has labels in its first column. In order, they are ``exposures.csv`` (assets × factors),
    ``factor_covariance.csv`` (factors × factors) and ``assets.csv``, with a column named
    ``specific_vol`` or ``specific_var``.
    """
    if len(paths) == 1:
        paths = tuple(Path(paths[0]) / name for name in _MODEL_FILES)
    if len(paths) != 3:
        raise ValueError(
            f"Expected a folder or three files ({', '.join(_MODEL_FILES)}), but got {len(paths)}"
        )
    loadings = _labelled(paths[0], "asset", None, decimal, encoding)
    cov = _labelled(paths[1], "factor", None, decimal, encoding)
    specific = _labelled(
        paths[2], "asset", "specific[ _]?vol|specific[ _]?var", decimal, encoding
    ).iloc[:, 0]
    if (specific < 0).any():
        raise ValueError(
            f"{paths[2]}: {specific.name} is negative for {listing(specific.index[specific < 0])}"
        )
    power = 2 if specific.name.lower().endswith("vol") else 1
    return FactorModel(loadings, factor_cov=cov, specific_var=specific**power)


def read_vector(path: PathLike, *, decimal: str | None = None, encoding: str | None = None) -> Any:
    """A Series from a table of two columns: asset and number."""
    frame = _labelled(path, "asset", None, decimal, encoding)
    if frame.shape[1] != 1:
        raise ValueError(
            f"{path} has {frame.shape[1] + 1} columns, but expected two: asset and number"
        )
    return frame.iloc[:, 0]
