"""The numbers in some columns of a table."""

import numpy as np

from factorqp_jax.files import numbers
from factorqp_jax.files.grid import Grid
from factorqp_jax.files.numbers import Numbers

_FEW_CELLS = 5_000  # Parsing this many cells one by one takes as long as starting pandas.


def read_numbers(grid: Grid, columns: list[int], decimal: str | None) -> Numbers:
    """The numbers as rows × columns. ``columns`` must be in rising order."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal is {decimal!r}, but expected '.' or ','")
    shape = len(grid.rows), len(columns)
    read_bulk = grid.sheet.read_bulk if shape[0] * shape[1] > _FEW_CELLS else None
    if read_bulk and grid.sheet.separator:  # pandas must be told the decimal mark of a text file.
        decimal = decimal or _sampled_mark(grid, columns)
        read_bulk = read_bulk if decimal else None
    values = read_bulk(grid.rows, columns, decimal) if read_bulk else np.full(shape, np.inf)
    percent = np.zeros(shape, bool)
    if (unread := np.isinf(values)).any():
        values[unread], percent[unread] = _parse(grid, columns, unread, decimal)[0]
    return Numbers(values, percent)


def _parse(
    grid: Grid, columns: list[int], chosen: np.ndarray, decimal: str | None
) -> tuple[Numbers, str]:
    """The numbers of the cells that the mask ``chosen`` selects, and their decimal mark."""
    rows, places = np.nonzero(chosen)
    places = np.take(columns, places)

    def where(k: int) -> str:
        return f"{grid.source}, line {grid.rows[rows[k]].line}, column {grid.header[places[k]]!r}"

    cells = [grid.rows[i].value(j) for i, j in zip(rows.tolist(), places.tolist(), strict=True)]
    # Where the comma is the decimal mark, text files are saved with another separator.
    trust_points = grid.sheet.separator in (",", None)
    return numbers.parse(cells, decimal, trust_points, where)


def _sampled_mark(grid: Grid, columns: list[int]) -> str | None:
    """The decimal mark of about a thousand cells, or None if they leave it open."""
    rows = grid.sample(max(24, 1000 // len(columns)))
    columns = columns[:: len(columns) // 40 + 1]
    everything = np.ones((len(rows), len(columns)), bool)
    try:
        found, mark = _parse(grid._replace(rows=rows), columns, everything, None)
    except ValueError:
        return None
    whole = np.all(found.values % 1 == 0, where=~np.isnan(found.values))
    return None if whole and grid.sheet.separator != "," else mark
