"""Reads a risk model's tables: exposures, covariances and specific risk."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from factorqp_jax.files.cells import read_numbers
from factorqp_jax.files.grid import Grid, read_grid
from factorqp_jax.files.histories import tables_in
from factorqp_jax.files.layouts import Table, is_text, names_of, stem
from factorqp_jax.files.notes import note
from factorqp_jax.files.sources import PathLike
from factorqp_jax.inputs.labels import listing
from factorqp_jax.model import FactorModel

_MODEL_FILES = ("exposures", "factor_covariance", "assets")
_SPECIFIC = re.compile(
    r"(specific|spec|idio(syncratic)?|s)[ _]?(vol(atility)?|risk|var(iance)?)\W*", re.I
)
_CODES = (-99.99, -999.0, -9999.0, -99999.0)
_DATE_COLUMN = re.compile(r"(^|data|[\W_])date$", re.I)


def numeric_columns(grid: Grid) -> list[int]:
    """The columns after the first that hold neither names nor dates."""
    sample = grid.sample()
    undated = (j for j in grid.columns()[1:] if not _DATE_COLUMN.search(grid.header[j]))
    return [j for j in undated if not is_text(grid, j, sample)]


def read_table(grid: Grid, columns: list[int], kind: str, decimal: str | None) -> Table:
    """Reads columns, labelled by the first. A table with a row for each pair is pivoted."""
    if len(grid.levels) > 1 and grid.levels[-1] == grid.header and all(grid.levels[-2]):
        raise ValueError(
            f"{grid.source}: {grid.header[0]!r} has no value, or the table has two header lines. "
            "Give it a number, or keep one header"
        )
    values, percent = read_numbers(grid, columns, decimal)
    first, *rest = grid.columns()
    labels = grid.column(first)
    names = names_of(grid.source, "column", [grid.header[j] for j in columns])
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


def require_complete(table: Table) -> pd.DataFrame:
    if (missing := table.values.isna().to_numpy()).any():
        name = table.values.index[missing.any(axis=1).argmax()]
        raise ValueError(f"{table.place(missing)}: the number is missing, so {name!r} has no value")
    return table.values


def read_matrix(
    path: PathLike, kind: str, decimal: str | None, encoding: str | None
) -> tuple[Grid, list[int], Table]:
    grid = read_grid(path, encoding)
    return grid, *matrix_of(grid, kind, decimal)


def matrix_of(grid: Grid, kind: str, decimal: str | None) -> tuple[list[int], Table]:
    """The positions of the grid's columns of numbers, and the table that they hold."""
    columns = numeric_columns(grid)
    labels = grid.column(grid.columns()[0])
    if not columns:
        raise ValueError(f"{grid.source} has no column of numbers")
    long = len(columns) == 1 and len(set(labels)) < len(labels) and grid.columns()[1] not in columns
    if not long and (left := [grid.header[j] for j in grid.columns()[1:] if j not in columns]):
        note(f"{grid.source}: the columns {listing(left)} hold text or dates, and were left out")
    return columns, read_table(grid, columns, "pair" if long else kind, decimal)


def read_exposures(path: PathLike, decimal: str | None, encoding: str | None) -> pd.DataFrame:
    grid, columns, table = read_matrix(path, "asset", decimal, encoding)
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
) -> pd.DataFrame:
    """A symmetric matrix, which may be given as one triangle, or as a row for each pair."""
    table = read_matrix(path, kind, decimal, encoding)[2]
    frame = table.values
    if set(frame.index) != set(frame.columns):
        odd = listing(sorted(set(frame.index) ^ set(frame.columns)))
        raise ValueError(f"{table.source} is no covariance matrix: {odd} stand on one side only")
    frame = frame[list(frame.index)]
    if frame.isna().to_numpy().any():
        note(f"{table.source}: blank entries were filled from the other side of the diagonal")
    return require_complete(table._replace(values=frame.fillna(frame.T)))


def read_model(
    paths: tuple[PathLike, ...], decimal: str | None, encoding: str | None, percent: bool | None
) -> FactorModel:
    if len(paths) == 1:
        present = {stem(p): p for p in tables_in(Path(paths[0]))}
        paths = tuple(present.get(name, Path(paths[0]) / f"{name}.csv") for name in _MODEL_FILES)
    if len(paths) != 3:
        raise ValueError(
            f"Expected a folder or three files ({', '.join(_MODEL_FILES)}), but got {len(paths)}"
        )
    loadings = read_exposures(paths[0], decimal, encoding)
    cov = read_covariance(paths[1], "factor", decimal, encoding)
    specific = _specific_variances(paths[2], decimal, encoding, percent)
    # The two tables need not share a unit, but factor and specific risk are of one order.
    common = [name for name in cov.index if name in loadings.columns]
    factor = np.mean(loadings[common].to_numpy() ** 2 @ np.diagonal(cov.loc[common, common]))
    larger = factor > 100 * specific.mean() > 0
    if percent and larger:
        cov = cov / 1e4
    elif percent:
        note(f"{paths[1]} is too small to be in percent, and was read as it is")
    elif percent is None and larger and np.diagonal(cov).max() > 1:
        note(
            f"{paths[1]}: factor risk is over 100 times specific risk. If it is in percent "
            "squared, divide it by 10,000"
        )
    return FactorModel(loadings, factor_cov=cov, specific_var=specific)


def _specific_variances(
    path: PathLike, decimal: str | None, encoding: str | None, percent: bool | None
) -> pd.Series:
    grid = read_grid(path, encoding)
    found = [j for j, name in enumerate(grid.header) if j and _SPECIFIC.fullmatch(name)]
    if len(found) != 1:
        raise ValueError(
            f"{path} needs exactly one column named specific_vol or specific_var, but has "
            f"{listing(grid.header)}"
        )
    table = read_table(grid, found, "asset", decimal)
    specific = require_complete(table).iloc[:, 0]
    power = 1 if "var" in specific.name.lower() else 2
    if len(negative := specific.index[specific < 0]):
        raise ValueError(f"{path}: {specific.name} is negative for {listing(negative)}")
    plain = ~table.percent[:, 0] & (specific > 0)
    doubtful = table.percent.any() or "%" in specific.name or specific.median() ** power > 4
    if percent is None and plain.any() and doubtful:
        raise ValueError(
            f"{table.place(plain.to_numpy()[:, None])}: {specific[plain].iloc[0]:g} looks like a "
            "volatility in percent. Give percent to say whether the model's units are percent"
        )
    return (specific**power).mask(plain & bool(percent), specific**power / 1e4)
