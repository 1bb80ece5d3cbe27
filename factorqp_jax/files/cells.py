"""The numbers of a table. pandas reads large ones, and `numbers` whatever pandas cannot."""

import csv
import io
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from factorqp_jax.files import numbers
from factorqp_jax.files.grid import Grid
from factorqp_jax.files.numbers import Numbers
from factorqp_jax.files.rows import HEAD, Row
from factorqp_jax.files.typed import TypedRow

_FEW = 5_000  # cells that are read one by one as fast as pandas starts
_EXACT = 400_000  # beyond so many, an older pandas uses a fast conversion that may miss a digit
_UNUSED = "\x1f"
_BLOCKS = 40  # pandas reads so many parts in turn, so that there is no second copy of all the cells


def _one_by_one(
    grid: Grid, rows: list[Row], columns: Sequence[int], decimal: str | None
) -> tuple[Numbers, str]:
    def where(i: int) -> str:
        row, column = divmod(i, len(columns))
        return f"{grid.source}, line {rows[row].line}, column {grid.header[columns[column]]!r}"

    cells = [row.cell(j) for row in rows for j in columns]
    found, mark = numbers.parse(cells, decimal, rows[0].separator, where)
    return Numbers(*(a.reshape(len(rows), len(columns)) for a in found)), mark


def _in_one_run(rows: list[Row], columns: list[int]) -> tuple[str, str]:
    """The cells as one text, and the character that ends each."""
    first, last, end = columns[0], columns[-1], rows[0].separator
    if last < HEAD or not all(row.plain and last < row.width for row in rows):
        runs, end = [row.cell(j).replace("\n", "?") for row in rows for j in columns], "\n"
    else:
        runs = [
            row.text.split(end, first)[-1]
            if len(columns) == row.width - first
            else end.join(map(row.text.split(end).__getitem__, columns))
            for row in rows
        ]
    return end.join([*runs, ""]).replace(_UNUSED, "?"), end


def _by_pandas(rows: list[Row], columns: list[int], decimal: str, exact: bool) -> np.ndarray:
    """The cells' values. A column that pandas cannot read is infinite.

    It is given them as one column, because it is slow to set up many.
    """
    import pandas as pd

    exact &= tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
    shape, (text, end) = (len(rows), len(columns)), _in_one_run(rows, columns)
    cells = pd.read_csv(
        io.BytesIO(text.encode()),
        sep=_UNUSED,
        lineterminator=end,
        names=[0],
        quoting=csv.QUOTE_NONE,
        decimal=decimal,
        na_values=numbers.MISSING_SPELLINGS,
        keep_default_na=False,
        skipinitialspace=True,
        skip_blank_lines=False,
        low_memory=False,
        **({"float_precision": "round_trip"} if exact else {}),
    )[0]
    if cells.dtype.kind in "fi":
        return cells.to_numpy(float).reshape(shape)
    words = cells.astype(str)
    words = words if decimal == "." else words.str.translate(str.maketrans(".,", ",."))
    odd = (cells.notna() & pd.to_numeric(words, errors="coerce").isna()).to_numpy()
    values, plain = np.full(shape, np.inf), ~odd.reshape(shape).any(axis=0)
    if plain.any() and not plain.all():
        values[:, plain] = _by_pandas(rows, np.array(columns)[plain].tolist(), decimal, exact)
    return values


def _from_cells(grid: Grid, columns: Sequence[int], decimal: str | None) -> Numbers:
    """Number cells are taken as they are. Only those of text are parsed."""
    rows: list[Any] = grid.rows
    table, index = rows[0].table, [row.index for row in rows]

    def run(places: Sequence[int]) -> Any:
        whole = list(places) == list(range(places[0], places[-1] + 1))
        return slice(places[0], places[-1] + 1) if whole else list(places)

    def where(i: int, j: int) -> str:
        return f"{grid.source}, line {rows[i].line}, column {grid.header[columns[j]]!r}"

    values = table.numbers[run(index)][:, run(columns)]
    shown = table.percent
    percent = np.zeros_like(values, bool) if shown is None else shown[index][:, list(columns)]
    if np.isinf(values).any():
        raise ValueError(f"{where(*np.argwhere(np.isinf(values))[0])}: the number is infinite")
    texts = {j: table.texts[column] for j, column in enumerate(columns) if column in table.texts}
    places = [(i, j) for j, own in texts.items() for i, row in enumerate(index) if own[row]]
    words = [texts[j][index[i]] for i, j in places]
    found = numbers.parse(words, decimal, ",", lambda k: where(*places[k]))[0]
    if places:
        values, at = values.copy(), tuple(zip(*places, strict=True))
        values[at], percent[at] = found
    return Numbers(values, percent)


def read_numbers(grid: Grid, columns: Sequence[int], decimal: str | None) -> Numbers:
    """``columns`` are in rising order."""
    if isinstance(grid.rows[0], TypedRow):
        return _from_cells(grid, columns, decimal)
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
    values = np.empty((len(grid.rows), len(columns)))
    percent, step = np.zeros(values.shape, bool), max(size // _BLOCKS, 30_000) // len(columns) + 1

    def fill(first: int) -> Any:
        block = slice(first, first + step)
        values[block] = _by_pandas(grid.rows[block], list(columns), decimal, size <= _EXACT)
        return np.isinf(values[block]).any(axis=0)

    with ThreadPoolExecutor(2) as pool:  # one parses, without the GIL, while the other prepares
        odd = np.any(list(pool.map(fill, range(0, len(values), step))), axis=0)
    if odd.any():
        rest = _one_by_one(grid, grid.rows, np.array(columns)[odd].tolist(), decimal)[0]
        values[:, odd], percent[:, odd] = rest
    return Numbers(values, percent)
