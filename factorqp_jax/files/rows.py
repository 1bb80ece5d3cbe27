"""From lines to rows of cells. A row is split only as far as it is looked at."""

import csv
import functools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from factorqp_jax.files.numbers import is_number

DATE_NAME = re.compile(r"dates?|datum|datetime|timestamp|fecha|data|日付|日期", re.I)
HEAD = 8  # the cells at the start of a row that are cheap to read
INVISIBLE = "\ufeff\u200b\u200e\u200f\x1a"
_ESCAPED = re.compile(r"'+\s*[=+\-@]")  # as the command writes a name that looks like a formula


class Sheet(NamedTuple):
    """Lines of text, or the rows of a file that has cells."""

    source: str
    title: str
    lines: list[str]
    rows: "list[Row] | None" = None
    headers: int = 0  # how many of the rows are headers, if all the others are known to be data


def cleaned(cell: str) -> str:
    cell = cell.strip().strip(INVISIBLE)
    return cell[1:] if cell[:1] == "'" and _ESCAPED.match(cell) else cell


def _count(text: str, character: str) -> int:
    """For an ASCII character. NumPy is several times faster on a long line."""
    if len(text) < 1000:
        return text.count(character)
    return int(np.count_nonzero(np.frombuffer(text.encode(), np.uint8) == ord(character)))


class Row:
    def __init__(self, line: int, text: str, separator: str) -> None:
        self.line, self.text, self.separator = line, text, separator
        self.plain = '"' not in text and separator != " "  # so every separator ends a cell
        if not self.plain:
            self.head, self.width = self.cells[:HEAD], len(self.cells)
        else:
            start = text[:200].split(separator, HEAD)
            start = start if len(start) > HEAD or len(text) <= 200 else text.split(separator, HEAD)
            self.head, self.width = list(map(cleaned, start[:HEAD])), _count(text, separator) + 1

    @staticmethod
    def of(line: int, cells: list[str], separator: str) -> "Row":
        quoted = (
            '"' + c.replace('"', '""') + '"' if separator in c or '"' in c else c for c in cells
        )
        return Row(line, separator.join(quoted), separator)

    @functools.cached_property
    def cells(self) -> list[str]:
        text = self.text.strip() if self.separator == " " else self.text
        cells = next(csv.reader([text], delimiter=self.separator, skipinitialspace=True), [])
        return list(map(cleaned if "'" in text else str.strip, cells))

    def cell(self, j: int) -> str:
        return "" if j >= self.width else self.head[j] if j < HEAD else self.cells[j]

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")

    @functools.cached_property
    def numeric(self) -> bool:
        """Whether it holds data. A header may hold numbers too, as tickers."""
        named = DATE_NAME.fullmatch(self.head[0])

        def any_number(cells: list[str]) -> bool:
            return any(c and is_number(c) and not (named and c.isdigit()) for c in cells[1:])

        leads = "." in self.head[0] and is_number(self.head[0]) and self.head[0].count(".") == 1
        return leads or any_number(self.head) or any_number(self.cells)


def _split(lines: list[str], separator: str) -> Iterator[Row]:
    """The rows that hold anything. A quoted cell may span lines."""
    unclosed = re.compile(rf'(^|{re.escape(separator)}) *"[^"]*$')
    numbered = enumerate(lines, 1)
    for number, text in numbered:
        first = number
        while '"' in text and text.count('"') % 2 and unclosed.search(text.replace('""', "")):
            number, more = next(numbered, (0, ""))
            if not number or number > first + 20:
                raise csv.Error(f"a quote on line {first} does not end")
            text += "\n" + more
        row = Row(number, text, separator)
        if any(row.head) or row.filled:
            yield row


def read_rows(sheet: Sheet) -> list[Row]:
    """The rows under the separator that finds the most numbers."""
    if sheet.rows is not None:
        return _without_comments([row for row in sheet.rows if any(row.head) or row.filled])
    sample = [
        line[:600].replace('"', "") if len(line) > 600 else line for line in sheet.lines[:100]
    ]

    def numbers(separator: str) -> int:
        try:
            return sum(sum(map(is_number, row.cells[1:12])) for row in _split(sample, separator))
        except csv.Error:
            return -1

    scores = {separator: numbers(separator) for separator in "\t;|, "}
    # Decimal commas and padding make a comma or a space look right too, so they need a lead.
    enough = max(max(scores.values()) / 2, 1)
    separator = next((s for s, score in scores.items() if score >= enough), None)
    # Numbers in a title or in names do not make spaces the separator of a table of text.
    marked = max(sum(s in line for line in sample) for s in "\t;|,")
    lines = sum(map(bool, sample))
    if separator == " " and (marked == lines or marked > max(lines / 2, 2 * scores[" "])):
        separator = None
    if separator is None:  # a table of text
        separator = max("\t;|,", key=lambda s: sum(line.count(s) for line in sample))
    try:
        rows = list(_split(sheet.lines, separator))
    except csv.Error as error:
        raise ValueError(
            f"{sheet.source} is not a readable table: {error}. Look for an unclosed quote"
        ) from None
    return _without_comments(rows)


def _without_comments(rows: list[Row]) -> list[Row]:
    return [row for row in rows if not row.head[0].startswith("#") or row.filled > 1]
