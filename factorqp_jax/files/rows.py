"""Sheets, rows and cells: the form in which every file format reaches the search for a table."""

import functools
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from factorqp_jax.files.numbers import Percent, Value, is_number

DATE_NAME = re.compile(r"dates?|datum|datetime|timestamp|fecha|data|日付|日期", re.I)
INVISIBLE = "\ufeff\u200b\u200e\u200f\x1a"
# The command puts an apostrophe before a name that a spreadsheet would take for a formula.
_ESCAPED = re.compile(r"'+\s*[=+\-@]")


def cleaned(cell: str) -> str:
    """A cell's text without padding, and without the apostrophe that escapes a formula."""
    cell = cell.strip().strip(INVISIBLE)
    return cell[1:] if cell[:1] == "'" and _ESCAPED.match(cell) else cell


class Row:
    """A row's values, and its line in the file. An empty cell is the empty string."""

    def __init__(self, line: int, values: Sequence[Value]) -> None:
        self.line = line
        self.values = values
        self.width = len(values)

    def value(self, j: int) -> Value:
        return self.values[j] if j < self.width else ""

    def cell(self, j: int) -> str:
        """A value as a label. A number can be one, such as the ticker 7203 or the year 2024."""
        value = self.values[j] if j < self.width else ""
        if isinstance(value, str):
            return value
        if isinstance(value, Percent):
            return f"{value * 100:.15g}%"
        return repr(value).removesuffix(".0")

    @functools.cached_property
    def cells(self) -> list[str]:
        return [self.cell(j) for j in range(self.width)]

    @property
    def filled(self) -> int:
        return self.width - self.cells.count("")

    @functools.cached_property
    def numeric(self) -> bool:
        """Whether the row holds data. Whole numbers after a heading such as "Date" are tickers."""
        first = self.cell(0)
        if first.count(".") == 1 and is_number(first):
            return True
        heading = DATE_NAME.fullmatch(first)
        return any(
            is_number(self.values[j]) and not (heading and self.cell(j).isdigit())
            for j in range(1, self.width)
        )


# Given rows, column numbers and the decimal mark, a bulk reader returns the cells' numbers as an
# array. A missing number is NaN. A cell that the reader leaves to `numbers.parse` is infinite.
BulkReader = Callable[[list[Row], list[int], str | None], np.ndarray]


class Sheet(NamedTuple):
    """A text file, a Parquet file or one sheet of a workbook."""

    source: str
    title: str
    rows: list[Row]
    separator: str | None = None  # Only a text file has one.
    read_bulk: BulkReader | None = None
    headers: int = 0  # The number of header rows, if every other row is known to be data.

    def contents(self) -> list[Row]:
        """The rows, except for empty ones and comments."""
        rows = (row for row in self.rows if row.cell(0) or row.filled)
        return [row for row in rows if not row.cell(0).startswith("#") or row.filled > 1]
