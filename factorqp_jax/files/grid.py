"""From bytes to tables of text cells: encoding, separator, header, and what surrounds a table."""

import codecs
import collections
import csv
import io
import os
import re
import warnings
from pathlib import Path
from typing import NamedTuple

from factorqp_jax.files.numbers import is_missing, is_number

PathLike = str | os.PathLike[str]
MAX_BYTES = 2**29
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SUMMARY = re.compile(
    r"(grand |sub)?(totals?|sum|average|mean|median|std|count|gesamt|summe):?", re.I
)
DATE_NAME = re.compile(r"dates?|datum|datetime|timestamp", re.I)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))


class FileWarning(UserWarning):
    """Says what the reader assumed or left out."""


def note(message: str) -> None:
    warnings.warn(message, FileWarning, stacklevel=2)


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")

    @property
    def numeric(self) -> bool:
        """Whether it holds data. A header may hold numbers too, as tickers."""
        named = DATE_NAME.fullmatch(self.cells[0])
        return any(is_number(c) and not (named and c.isdigit()) for c in self.cells[1:])


class Grid(NamedTuple):
    """One table. Every row is as long as the header."""

    source: str
    title: str
    header: list[str]
    rows: list[Row]
    separator: str

    def column(self, index: int) -> list[str]:
        return [row.cells[index] for row in self.rows]


def _decode(path: Path, encoding: str | None) -> str:
    with path.open("rb") as file:
        data = b"" if path.stat().st_size > MAX_BYTES else file.read(MAX_BYTES + 1)
    if max(len(data), path.stat().st_size) > MAX_BYTES:
        raise ValueError(
            f"{path} is larger than the {MAX_BYTES >> 20} MB that this reader takes. Load it "
            "yourself and pass arrays"
        )
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"PAR1")):
        raise ValueError(f"{path} is a workbook or an archive. Save the table as CSV")
    encoding = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:2000].count(0) > len(data[:2000]) / 4:
        encoding = "utf-16-be" if data[:2000:2].count(0) > data[1:2000:2].count(0) else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"{encoding!r} is not a known encoding") from None
    except UnicodeError as error:
        if encoding:
            raise ValueError(f"{path} is not valid {encoding}: {error}") from None
        text = data.decode("cp1252", errors="replace")
        note(
            f"{path} is not UTF-8 and was read as Windows-1252. If names look wrong, give its "
            "encoding"
        )
    if "\0" in (text := text.rstrip("\0")):
        raise ValueError(f"{path} is not a text file")
    return text.translate(_INVISIBLE)


def _split(text: str, separator: str) -> list[Row]:
    lines = io.StringIO(text, newline=None)
    reader = csv.reader(
        (line.strip() for line in lines) if separator == " " else lines,
        delimiter=separator,
        skipinitialspace=True,
    )
    rows = (Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader)
    return [row for row in rows if row.filled]


def _rows(path: Path, text: str) -> tuple[list[Row], str]:
    """The rows under the separator that finds the most numbers."""
    sample = "\n".join(text[: 2**20].splitlines()[:100])

    def numbers(separator: str) -> int:
        try:
            return sum(sum(map(is_number, row.cells[1:50])) for row in _split(sample, separator))
        except csv.Error:
            return -1

    scores = {separator: numbers(separator) for separator in "\t;|, "}
    # Decimal commas and padding make a comma or a space look right too, so they need a clear lead.
    separator = next(
        s for s, score in scores.items() if score >= max(max(scores.values()) / 2, 0) or s == " "
    )
    try:
        return _split(text, separator), separator
    except csv.Error as error:
        raise ValueError(
            f"{path} is not a readable table: {error}. Look for an unclosed quote"
        ) from None


def read_grids(path: PathLike, encoding: str | None) -> list[Grid]:
    """The tables in a file, without title, note and summary lines."""
    path = Path(path)
    rows, separator = _rows(path, _decode(path, encoding))
    rows = [row for row in rows if not row.cells[0].startswith("#") or row.filled > 1]
    widths = collections.Counter(
        len(row.cells) for row in rows if len(row.cells) > 1 and row.numeric
    )
    if not widths:
        raise ValueError(
            f"{path} has no table: expected a header, then rows of a label and numbers"
        )
    width = widths.most_common(1)[0][0]
    # Spreadsheets pad every row, so only the columns that hold something count.
    body = [row for row in rows if len(row.cells) == width and row.numeric]
    used = sum(any(row.cells[j] for row in body) for j in range(width))

    grids: list[Grid] = []
    above: list[Row] = []  # the lines of text since the last row of numbers
    for row in rows:
        full = row.filled >= max(used - 1, 1) and any(row.cells[1:])
        if not grids and not _header(above, used):
            # Tickers can be numbers, so the first full line is the header whatever it holds.
            if (
                full
                and row.numeric
                and not all(re.fullmatch(r"\d*", c) for c in row.cells[1:] if is_number(c))
            ):
                raise ValueError(
                    f"{path}, line {row.line}: numbers come before any header that names all "
                    f"{used} columns"
                )
            above.append(row)
            continue
        gap = (
            all(map(is_missing, row.cells[1:]))
            and len(row.cells) > 1
            and bool(re.match(r"\d", row.cells[0]))
        )
        if not (row.numeric or gap) or (grids and row.cells == grids[-1].header):
            above.append(row)
            continue
        header = _header(above, used)
        if header and (not grids or header is not above[0] or header.cells != grids[-1].header):
            before = above[: above.index(header)]
            title = " ".join(filter(None, before[-1].cells)) if before else ""
            grids.append(Grid(str(path), title, header.cells, [], separator))
        elif grids[-1].rows:
            _refuse_stray(path, above)
        above = []
        if _SUMMARY.fullmatch(row.cells[0]) and not row.cells[0].isupper():
            note(f"{path}, line {row.line}: the summary row {row.cells[0]!r} was left out")
        else:
            grids[-1].rows.append(row)
    _refuse_stray(path, above)
    grids = [_squared(grid) for grid in grids if grid.rows]
    if not grids:
        raise ValueError(f"{path} has a header but no rows of numbers")
    return grids


def _header(lines: list[Row], columns: int) -> Row | None:
    """The last line that could name the columns; one with distinct names is preferred."""
    full = [row for row in lines if row.filled >= max(columns - 1, 1) and any(row.cells[1:])]
    distinct = [row for row in full if len(set(row.cells) - {""}) == row.filled]
    return (distinct or full)[-1] if full else None


def _refuse_stray(path: Path, lines: list[Row]) -> None:
    """Text between rows is skipped, unless it starts like a row of data."""
    for row in lines:
        if re.fullmatch(r"\d[\d/.:\- T]{5,}", row.cells[0]):
            raise ValueError(f"{path}, line {row.line}: the row for {row.cells[0]} has no numbers")


def _squared(grid: Grid) -> Grid:
    """The grid with equal rows, and without footers and empty columns."""
    header, rows = grid.header, list(grid.rows)
    while (
        len(rows) > 1
        and rows[-1].filled <= 2 < rows[0].filled
        and not re.search(r"\d", rows[-1].cells[0])
        and len(rows[-1].cells) != len(rows[0].cells)
    ):
        rows.pop()
    if (
        header[0]
        and all(len(row.cells) == len(header) + 1 for row in rows)
        and any(row.cells[-1] for row in rows)
        and not re.search("date|time", header[0], re.I)
    ):
        header = ["", *header]  # R writes no name over the row labels
    needed = max(j for j, name in enumerate(header) if name) + 1
    for row in rows:
        if len(row.cells) < needed or any(row.cells[len(header) :]):
            raise ValueError(
                f"{grid.source}, line {row.line}: found {len(row.cells)} cells, but the header "
                f"has {needed}"
            )
    rows = [Row(row.line, row.cells + [""] * (len(header) - len(row.cells))) for row in rows]
    kept = [j for j, name in enumerate(header) if name or any(row.cells[j] for row in rows)]
    return grid._replace(
        header=[header[j] for j in kept],
        rows=[Row(row.line, [row.cells[j] for j in kept]) for row in rows],
    )
