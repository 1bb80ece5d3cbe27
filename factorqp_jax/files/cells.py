"""The numbers of a table. pandas reads large ones, and `numbers` whatever pandas cannot."""

import io
import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from factorqp_jax.files import numbers
from factorqp_jax.files.grid import Grid
from factorqp_jax.files.numbers import Numbers
from factorqp_jax.files.rows import Row

_FEW = 5_000  # cells that are read one by one as fast as pandas starts
_EXACT = 400_000  # beyond so many, an older pandas uses a fast conversion that may miss a digit


class _Lines(io.TextIOBase):
    """Rows as a file, without a second copy of the text."""

    def __init__(self, rows: list[Row]) -> None:
        self.pieces: Iterator[list[Row]] = (rows[i : i + 64] for i in range(0, len(rows), 64))

    def read(self, size: int | None = -1) -> str:
        return "".join(row.text.strip(" ") + "\n" for row in next(self.pieces, []))


def _one_by_one(
    grid: Grid, rows: list[Row], columns: Sequence[int], decimal: str | None
) -> tuple[Numbers, str]:
    def where(i: int) -> str:
        row, column = divmod(i, len(columns))
        return f"{grid.source}, line {rows[row].line}, column {grid.header[columns[column]]!r}"

    cells = [row.cell(j) for row in rows for j in columns]
    found, mark = numbers.parse(cells, decimal, rows[0].separator, where)
    return Numbers(*(a.reshape(len(rows), len(columns)) for a in found)), mark


def read_numbers(grid: Grid, columns: Sequence[int], decimal: str | None) -> Numbers:
    """``columns`` are in rising order."""
    import pandas as pd

    size, separator = len(grid.rows) * len(columns), grid.rows[0].separator
    if size <= _FEW:
        return _one_by_one(grid, grid.rows, columns, decimal)[0]
    if decimal is None:
        some = grid.sample(max(24, 1000 // len(columns)))
        try:
            found, decimal = _one_by_one(grid, some, columns[:: len(columns) // 40 + 1], None)
        except ValueError:
            return _one_by_one(grid, grid.rows, columns, None)[0]
        if np.all(found.values % 1 == 0, where=~np.isnan(found.values)) and separator != ",":
            return _one_by_one(grid, grid.rows, columns, None)[0]  # the sample showed no mark
    exact = size <= _EXACT and tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)
        frame = pd.read_csv(
            _Lines(grid.rows),
            sep=separator,
            header=None,
            names=range(max(row.width for row in grid.rows)),
            usecols=columns,
            decimal=decimal,
            na_values=numbers.MISSING_SPELLINGS,
            keep_default_na=False,
            skipinitialspace=True,
            **({"float_precision": "round_trip"} if exact else {}),
        )
    plain = np.array([dtype.kind in "fi" for dtype in frame.dtypes])
    frame[frame.columns[~plain]] = np.nan
    values, percent = frame.to_numpy(float, copy=True), np.zeros(frame.shape, bool)
    del frame
    if (odd := ~plain | np.isinf(values).any(axis=0)).any():
        rest = _one_by_one(grid, grid.rows, np.array(columns)[odd].tolist(), decimal)[0]
        values[:, odd], percent[:, odd] = rest
    return Numbers(values, percent)
