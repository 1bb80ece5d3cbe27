"""Reads a history of prices or returns from a file, or from a folder with a file for each asset."""

import re
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from factorqp_jax.files import calendars, layouts, numbers, plausibility
from factorqp_jax.files.grid import Grid, read_grid
from factorqp_jax.files.layouts import Hints, Table
from factorqp_jax.files.notes import FileWarning, note, notes_once
from factorqp_jax.files.sources import PathLike

_MISSING_CODES = (-99.99, -999.0)
_ADJUSTED = re.compile(r"adj(usted)?[\W_]*(close|price)|total[\W_]*return", re.I)


def tables_in(folder: Path) -> list[Path]:
    visible = (path for path in folder.iterdir() if path.is_file() and path.name[0] not in ".~")
    return sorted(path for path in visible if layouts.stem(path) != path.name)


def _grids(path: PathLike, encoding: str | None, table: int | None) -> Iterator[Grid]:
    """The table in a file, or those in a folder."""
    if not _is_folder(path):
        yield read_grid(path, encoding, table)
    elif not (files := tables_in(Path(path))):
        raise ValueError(f"{path} holds no CSV, Excel or Parquet files")
    else:
        yield from (read_grid(file, encoding, table) for file in files)


def _is_folder(path: PathLike) -> bool:
    return path != "-" and Path(path).is_dir()


def _arranged(path: PathLike, grids: Iterable[Grid], hints: Hints) -> Table:
    if not _is_folder(path):
        return layouts.arrange(next(iter(grids)), hints)
    tables = []
    with notes_once(f"{path}: a file for each asset was read"):
        for grid in grids:
            tables.append(found := layouts.arrange(grid, hints))
            if found.values.shape[1] == 1:
                found.values.columns = [layouts.stem(grid.source)]
    return layouts.joined(str(path), tables)


def _latest_closes(
    path: PathLike, grids: list[Grid], hints: Hints, adjusted: Table
) -> pd.DataFrame:
    """The last few prices at which shares traded, where a file also has adjusted ones."""
    with warnings.catch_warnings(action="ignore", category=FileWarning):
        closes = _arranged(path, grids, hints).values
        names = (name for grid in grids for level in grid.levels for name in level)
        only_adjusted = closes.equals(adjusted.values) and any(map(_ADJUSTED.search, names))
        closes = calendars.by_day(
            str(path), closes.mask(closes <= 0).dropna(how="all").sort_index()
        )
    if only_adjusted:
        note(f"{path} may have only adjusted prices. If the last are not today's, give --quotes")
    return closes.tail(5)


def read_history(
    path: PathLike, hints: Hints, percent: bool | None, encoding: str | None, table: int | None
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """The returns, and the last few rows of the prices, if the file holds prices."""
    grids: Iterable[Grid] = _grids(path, encoding, table)
    if hints.orders:  # Standard input can be read only once.
        grids = list(grids)
    found = _arranged(path, grids, hints._replace(orders=False))
    closes = _latest_closes(path, list(grids), hints, found) if hints.orders else None
    del grids
    source = found.source
    values = found.values.to_numpy()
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
    for i in np.flatnonzero(~kept) if found.rows and not hints.prices else ():
        if found.rows and any(map(numbers.is_error, found.rows[i].cells)):
            note(f"{source}, line {found.rows[i].line}: the spreadsheet's errors were read as gaps")
            kept[i] = True
    if hints.prices:
        plausibility.check_prices(found)
    frame = found.values if hints.prices else plausibility.as_fractions(found, percent)
    del found, values
    frame = frame if kept.all() or frame.empty else frame[kept]
    frame = calendars.by_day(source, frame.sort_index())
    if closes is None and hints.prices:
        closes = frame.tail(5).copy()
    frame = calendars.returns_of(source, frame) if hints.prices else frame
    if frame.empty:
        raise ValueError(f"{source} has no returns: too few rows hold numbers")
    plausibility.remark_on(source, frame)
    return frame, closes
