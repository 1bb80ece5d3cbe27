"""Returns, prices and risk models from files. See docs/files.md."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from factorqp_jax.files import calendars, labelled, layouts, numbers, plausibility
from factorqp_jax.files.grid import read_grid
from factorqp_jax.files.layouts import Hints, Table
from factorqp_jax.files.listings import read_vector
from factorqp_jax.files.notes import note, notes_once
from factorqp_jax.files.sources import PathLike
from factorqp_jax.inputs.labels import listing
from factorqp_jax.model import FactorModel

__all__ = ["read_returns", "read_risk_model", "read_vector"]

_MISSING_CODES = (-99.99, -999.0)
_MODEL_FILES = ("exposures", "factor_covariance", "assets")
_SPECIFIC = re.compile(
    r"(specific|spec|idio(syncratic)?|s)[ _]?(vol(atility)?|risk|(?P<var>var(iance)?))\W*", re.I
)


def _tables_in(folder: Path) -> list[Path]:
    return sorted(
        p
        for p in folder.iterdir()
        if p.is_file() and p.name[0] not in ".~" and layouts.stem(p) != p.name
    )


def _read(path: PathLike, reading: Hints, encoding: str | None, table: int | None) -> Table:
    if path == "-" or not Path(path).is_dir():
        return layouts.arrange(read_grid(path, encoding, table), reading)
    if not (files := _tables_in(Path(path))):
        raise ValueError(f"{path} holds no CSV, Excel or Parquet files")
    tables = []
    with notes_once(f"{path}: a file for each asset was read"):
        for file in files:
            tables.append(found := _read(file, reading, encoding, table))
            if found.values.shape[1] == 1:
                found.values.columns = [layouts.stem(file)]
    return layouts.joined(str(path), tables)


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
        path: a CSV, Excel or Parquet file, perhaps gzipped; a folder with one for each asset; or
            ``"-"`` for standard input.
        prices: whether the file holds prices rather than returns.
        percent: whether returns without a percent sign are in percent. Detected by default.
        decimal: the decimal mark, ``"."`` or ``","``. Detected by default.
        dayfirst: whether 01/02/2024 is in February. Detected by default.
        table: which table of the file to read, counting from 1.
    """
    return read_history(path, Hints(prices, decimal, dayfirst), percent, encoding, table)[0]


def read_history(
    path: PathLike, hints: Hints, percent: bool | None, encoding: str | None, table: int | None
) -> tuple[Any, Any]:
    """The returns, and the last few rows of the prices, if the file holds prices."""
    found, prices = _read(path, hints, encoding, table), hints.prices
    source, values = found.source, found.values.to_numpy()
    if np.fmin.reduce(values, axis=None, initial=0) < -0.99:
        coded = (values == _MISSING_CODES[0]) | (values == _MISSING_CODES[1])
        if found.percent.any():
            coded |= found.percent & np.isclose(values, -0.9999, rtol=1e-12)
        if coded.any():
            found = found._replace(values=found.values.mask(coded))
        del coded
    # A row without numbers is a holiday, unless a spreadsheet failed to work them out.
    kept = found.values.iloc[:, 0].notna().to_numpy(copy=True)
    kept[~kept] = found.values[~kept].notna().to_numpy().any(axis=1)
    for i in np.flatnonzero(~kept) if found.rows and not prices else ():
        if found.rows and any(map(numbers.is_error, found.rows[i].cells)):
            note(f"{source}, line {found.rows[i].line}: the spreadsheet's errors were read as gaps")
            kept[i] = True
    if prices:
        plausibility.check_prices(found)
    frame = found.values if prices else plausibility.as_fractions(found, percent)
    del found, values
    frame = calendars.by_day(
        source, (frame if kept.all() or frame.empty else frame[kept]).sort_index()
    )
    latest = frame.tail(5).copy() if prices else None
    frame = calendars.returns_of(source, frame) if prices else frame
    if frame.empty:
        raise ValueError(f"{source} has no returns: too few rows hold numbers")
    plausibility.remark_on(source, frame)
    return frame, latest


def read_risk_model(
    *paths: PathLike,
    decimal: str | None = None,
    encoding: str | None = None,
    percent: bool | None = None,
) -> FactorModel:
    """A labelled model from three tables, or from the one folder that holds them.

    Each has labels in its first column. In order, they are ``exposures.csv`` (assets × factors),
    ``factor_covariance.csv`` (factors × factors) and ``assets.csv``, with a column named
    ``specific_vol`` or ``specific_var``. The first two may have a row for each pair instead.

    Args:
        percent: whether volatilities are in percent, and so variances in its square.
    """
    if len(paths) == 1:
        present = {layouts.stem(p): p for p in _tables_in(Path(paths[0]))}
        paths = tuple(present.get(name, Path(paths[0]) / f"{name}.csv") for name in _MODEL_FILES)
    if len(paths) != 3:
        raise ValueError(
            f"Expected a folder or three files ({', '.join(_MODEL_FILES)}), but got {len(paths)}"
        )
    loadings = labelled.read_exposures(paths[0], decimal, encoding)
    cov = labelled.read_covariance(paths[1], "factor", decimal, encoding)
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
) -> Any:
    grid = read_grid(path, encoding)
    found = [
        (j, match)
        for j, name in enumerate(grid.header)
        if j and (match := _SPECIFIC.fullmatch(name))
    ]
    if len(found) != 1:
        raise ValueError(
            f"{path} needs exactly one column named specific_vol or specific_var, but has "
            f"{listing(grid.header)}"
        )
    table = labelled.read_table(grid, [found[0][0]], "asset", decimal)
    specific, power = labelled.require_complete(table).iloc[:, 0], 1 if found[0][1]["var"] else 2
    if (specific < 0).any():
        raise ValueError(
            f"{path}: {specific.name} is negative for {listing(specific.index[specific < 0])}"
        )
    plain = ~table.percent[:, 0] & (specific > 0)
    doubtful = table.percent.any() or "%" in specific.name or specific.median() ** power > 4
    if percent is None and plain.any() and doubtful:
        raise ValueError(
            f"{table.place(plain.to_numpy()[:, None])}: {specific[plain].iloc[0]:g} looks like a "
            "volatility in percent. Give percent to say whether the model's units are percent"
        )
    return (specific**power).mask(plain & bool(percent), specific**power / 1e4)
