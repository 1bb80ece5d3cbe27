"""Reads CSV and other separated text. `csv` splits the rows, and pandas converts large tables."""

import csv
import functools
import io
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from charset_normalizer import from_bytes

from factorqp_jax.files.notes import note
from factorqp_jax.files.numbers import MISSING_SPELLINGS, is_number
from factorqp_jax.files.rows import INVISIBLE, Row, Sheet, cleaned

# Where several encodings fit a file, the one with the lowest rank is taken.
_RANKS = {"utf_8": 0, "utf_16": 0, "utf_32": 0, "cp1252": 1, "utf_16_le": 2, "utf_16_be": 2}
# charset_normalizer's default threshold suits prose, and rejects short tables with unusual names.
_MESS_THRESHOLD = 3
_MARKS = "\t;|,"  # The separators other than the space, from the surest to the least sure.
_CELL_LINES = 21  # A quoted cell that runs over more lines has lost its closing quote.
_KEPT_CELLS = 8  # A row keeps this many cells, which is where dates and names usually are.
_BLOCK_CELLS = 2**21  # pandas gets this many cells at a time, which bounds its memory.
_EXACT_CELLS = 400_000  # In larger tables, pandas before 3.1 may trade the last digit for speed.


def read_text(source: str, data: bytes, encoding: str | None) -> Sheet:
    lines = _lines(source, data, encoding)
    separator = _separator(lines)
    try:
        records = dict(_records(lines, separator))
    except csv.Error as error:
        raise ValueError(f"{source} may have an unclosed quote: {error}") from None
    read_bulk = functools.partial(_read_bulk, records, separator)
    return Sheet(source, "", list(records), separator, read_bulk)


def _encoding(source: str, data: bytes) -> str:
    matches = from_bytes(data, cp_isolation=list(_RANKS), threshold=_MESS_THRESHOLD)
    if not matches:
        raise ValueError(f"{source} is not a text file in a usual encoding. Give its encoding")
    encoding = min((match.encoding for match in matches), key=_RANKS.__getitem__)
    if encoding == "cp1252":
        note(f"{source} was read as Windows-1252. If names look wrong, give its encoding")
    return encoding


def _lines(source: str, data: bytes, encoding: str | None) -> list[str]:
    encoding = encoding or _encoding(source, data)
    try:
        text = io.TextIOWrapper(io.BytesIO(data), encoding).read().rstrip("\0")
    except LookupError:
        raise ValueError(f"{encoding!r} is not a known encoding") from None
    except UnicodeError as error:
        raise ValueError(f"{source} is not valid {encoding}: {error}") from None
    if "\0" in text:
        raise ValueError(f"{source} is not a text file")
    for character in INVISIBLE:
        text = text.replace(character, "")
    return text.split("\n")


def _reader(lines: Iterable[str], separator: str) -> Any:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


class _WideRecord(Sequence[str]):
    """A long row's cells, kept as text. A string for each would take seven times the memory."""

    def __init__(self, cells: list[str], text: str, separator: str) -> None:
        self._kept = list(map(cleaned, cells[:_KEPT_CELLS]))
        self._width = len(cells)
        self._text = text
        self._separator = separator

    def __len__(self) -> int:
        return self._width

    def __getitem__(self, j: Any) -> Any:
        if j >= len(self._kept):
            self._kept = list(map(cleaned, next(_reader([self._text], self._separator))))
        return self._kept[j]


def _records(lines: list[str], separator: str) -> Iterator[tuple[Row, str]]:
    """Each row, with the text that it came from."""
    if separator == " ":
        lines = [line.strip() for line in lines]
    # `csv` silently closes an open quote at the end. The empty lines make that cell too long.
    padded = itertools.chain(lines, [""] * _CELL_LINES)
    reader = _reader((line + "\n" for line in padded), separator)
    start = 0
    for cells in reader:
        if reader.line_num - start > _CELL_LINES:
            raise csv.Error(f"a quote on line {start + 1} does not end")
        text = "\n".join(lines[start : reader.line_num])
        start = reader.line_num
        if len(cells) > _KEPT_CELLS:
            yield Row(reader.line_num, _WideRecord(cells, text, separator)), text
        elif cells:
            yield Row(reader.line_num, list(map(cleaned, cells))), text


def _separator(lines: list[str]) -> str:
    """The separator that finds the most numbers. `csv.Sniffer` is misled by decimal commas."""
    sample = [line[:600].replace('"', "") if len(line) > 600 else line for line in lines[:100]]

    def count_numbers(separator: str) -> int:
        try:
            rows = [row for row, _ in _records(sample, separator)]
        except csv.Error:
            return -1
        return sum(is_number(row.value(j)) for row in rows for j in range(1, 12))

    scores = {separator: count_numbers(separator) for separator in _MARKS + " "}
    # Decimal commas and padding make a comma or a space look right too, so they need a lead.
    enough = max(max(scores.values()) / 2, 1)
    if found := next((mark for mark in _MARKS if scores[mark] >= enough), None):
        return found
    # Numbers in a title or in names do not make spaces the separator of a table of text.
    marked = max(sum(mark in line for line in sample) for mark in _MARKS)
    filled = sum(map(bool, sample))
    if scores[" "] >= enough and marked != filled and marked <= max(filled / 2, 2 * scores[" "]):
        return " "
    return max(_MARKS, key=lambda mark: sum(line.count(mark) for line in sample))


def _read_bulk(
    texts: dict[Row, str], separator: str, rows: list[Row], columns: list[int], decimal: str | None
) -> np.ndarray:
    """A `BulkReader` for the columns that pandas recognises as numbers."""
    values = np.full((len(rows), len(columns)), np.inf)
    old_pandas = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
    exact = {"float_precision": "round_trip"} if old_pandas and values.size <= _EXACT_CELLS else {}
    # Rows can differ in length, so pandas gets a header that covers the longest.
    width = max(columns[-1] + 1, *(row.width for row in rows))
    header = separator.join(map(str, range(width)))
    step = _BLOCK_CELLS // width + 1
    for start in range(0, len(rows), step):
        block = slice(start, start + step)
        frame = pd.read_csv(
            io.BytesIO("\n".join([header, *map(texts.__getitem__, rows[block])]).encode()),
            sep=separator,
            usecols=columns,
            decimal=decimal,
            na_values=MISSING_SPELLINGS,
            keep_default_na=False,
            skipinitialspace=True,
            low_memory=False,
            **exact,
        )
        numeric = np.array([dtype.kind in "fi" for dtype in frame.dtypes])
        values[block, numeric] = frame.loc[:, numeric].to_numpy(float)
    return values
