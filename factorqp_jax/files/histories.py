"""Reads a history of prices or returns from a file, or from a folder with a file for each asset."""

from pathlib import Path

import numpy as np
import pandas as pd

from factorqp_jax.files import calendars, layouts, numbers, plausibility
from factorqp_jax.files.grid import read_grid
from factorqp_jax.files.layouts import Hints, Table
from factorqp_jax.files.notes import note, notes_once
from factorqp_jax.files.sources import PathLike

_MISSING_CODES = (-99.99, -999.0)


def tables_in(folder: Path) -> list[Path]:
    visible = (path for path in folder.iterdir() if path.is_file() and path.name[0] not in ".~")
    return sorted(path for path in visible if layouts.stem(path) != path.name)


def _read(path: PathLike, hints: Hints, encoding: str | None, table: int | None) -> Table:
    if path == "-" or not Path(path).is_dir():
        return layouts.arrange(read_grid(path, encoding, table), hints)
    if not (files := tables_in(Path(path))):
        raise ValueError(f"{path} holds no CSV, Excel or Parquet files")
    tables = []
    with notes_once(f"{path}: a file for each asset was read"):
        for file in files:
            tables.append(found := _read(file, hints, encoding, table))
            if found.values.shape[1] == 1:
                found.values.columns = [layouts.stem(file)]
    return layouts.joined(str(path), tables)


def read_history(
    path: PathLike, hints: Hints, percent: bool | None, encoding: str | None, table: int | None
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """The returns, and the last few rows of the prices, if the file holds prices."""
    found = _read(path, hints, encoding, table)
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
    latest = frame.tail(5).copy() if hints.prices else None
    frame = calendars.returns_of(source, frame) if hints.prices else frame
    if frame.empty:
        raise ValueError(f"{source} has no returns: too few rows hold numbers")
    plausibility.remark_on(source, frame)
    return frame, latest
