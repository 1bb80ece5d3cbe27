"""A risk model's tables, whose rows are assets or factors: exposures and covariance matrices."""

import re
from typing import Any

import numpy as np

from factorqp_jax.files.cells import read_numbers
from factorqp_jax.files.grid import Grid, read_grid
from factorqp_jax.files.layouts import Table, is_text, names_of
from factorqp_jax.files.notes import note
from factorqp_jax.files.sources import PathLike
from factorqp_jax.inputs.labels import listing

_CODES = (-99.99, -999.0, -9999.0, -99999.0)


def numeric_columns(grid: Grid) -> list[int]:
    """Those after the first, other than names and dates."""
    sample = grid.sample()
    rest = grid.columns()[1:]
    return [
        j
        for j in rest
        if not is_text(grid, j, sample)
        and not re.search(r"(^|data|[\W_])date$", grid.header[j], re.I)
    ]


def read_table(grid: Grid, columns: list[int], kind: str, decimal: str | None) -> Table:
    """Some columns under the labels of the first. A long table, with two labels, is spread out."""
    import pandas as pd

    if len(grid.levels) > 1 and grid.levels[-1] == grid.header and all(grid.levels[-2]):
        raise ValueError(
            f"{grid.source}: {grid.header[0]!r} has no value, or the table has two header lines. "
            "Give it a number, or keep one header"
        )
    values, percent = read_numbers(grid, columns, decimal)
    first, *rest = grid.columns()
    labels, names = (
        grid.column(first),
        names_of(grid.source, "column", [grid.header[j] for j in columns]),
    )
    table = Table(grid.source, pd.DataFrame(values, labels, names), percent, grid.rows)
    require_no_codes(table)
    if kind == "pair":
        second = grid.column(rest[0])
        names_of(grid.source, "pair", [f"{a}, {b}" for a, b in zip(labels, second, strict=True)])
        require_complete(table)
        spread = pd.Series(values[:, 0], pd.MultiIndex.from_arrays([labels, second])).unstack()
        spread = spread.loc[list(dict.fromkeys(labels)), list(dict.fromkeys(second))]
        return Table(grid.source, spread, np.full(spread.shape, percent.any()), None)
    names_of(grid.source, kind, labels)
    return table


def require_no_codes(table: Table) -> None:
    values = table.values.to_numpy()
    if (coded := np.isin(values, _CODES)).any():
        raise ValueError(
            f"{table.place(coded)}: {values[coded][0]:g} is a code for a missing number. Fill it in"
        )


def require_complete(table: Table) -> Any:
    if (missing := table.values.isna().to_numpy()).any():
        name = table.values.index[missing.any(axis=1).argmax()]
        raise ValueError(f"{table.place(missing)}: the number is missing, so {name!r} has no value")
    return table.values


def _matrix(
    path: PathLike, kind: str, decimal: str | None, encoding: str | None
) -> tuple[Grid, list[int], Table]:
    grid = read_grid(path, encoding)
    columns, labels = numeric_columns(grid), grid.column(grid.columns()[0])
    if not columns:
        raise ValueError(f"{grid.source} has no column of numbers")
    long = len(columns) == 1 and len(set(labels)) < len(labels) and grid.columns()[1] not in columns
    if not long and (left := [grid.header[j] for j in grid.columns()[1:] if j not in columns]):
        note(f"{grid.source}: the columns {listing(left)} hold text or dates, and were left out")
    return grid, columns, read_table(grid, columns, "pair" if long else kind, decimal)


def read_exposures(path: PathLike, decimal: str | None, encoding: str | None) -> Any:
    grid, columns, table = _matrix(path, "asset", decimal, encoding)
    gaps = table.values.isna().to_numpy(copy=True)
    for i, j in np.argwhere(gaps) if table.rows else ():
        gaps[i, j] = not grid.rows[i].cell(columns[j])
    if (blank := gaps & ~gaps.all(axis=1, keepdims=True)).any():
        note(
            f"{grid.source}: {blank.sum():,} blank exposures, to "
            f"{listing(table.values.columns[blank.any(axis=0)])}, were read as 0"
        )
    return require_complete(table._replace(values=table.values.mask(blank, 0.0)))


def read_covariance(
    path: PathLike, kind: str = "asset", decimal: str | None = None, encoding: str | None = None
) -> Any:
    """A symmetric matrix, which may be given as one triangle, or as a row for each pair."""
    table = _matrix(path, kind, decimal, encoding)[2]
    frame = table.values
    if set(frame.index) != set(frame.columns):
        odd = sorted(set(frame.index) ^ set(frame.columns))
        raise ValueError(
            f"{table.source} is no covariance matrix: {listing(odd)} stand on one side only"
        )
    frame = frame[list(frame.index)]
    if frame.isna().to_numpy().any():
        note(f"{table.source}: blank entries were filled from the other side of the diagonal")
    return require_complete(table._replace(values=frame.fillna(frame.T)))
