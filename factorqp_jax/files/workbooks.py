"""Reads Excel workbooks with openpyxl. A number cell stays a number."""

import functools
import io
import re
import zipfile
from collections.abc import Callable, Iterator
from typing import Any

from factorqp_jax.files.notes import note
from factorqp_jax.files.numbers import Percent, Value
from factorqp_jax.files.rows import Row, Sheet, cleaned
from factorqp_jax.inputs.labels import listing

# The parts of a number format that are printed as they stand, and those that are not printed.
_LITERAL = re.compile(r'"[^"]*"|\\.')
_UNSHOWN = re.compile(r"[_*].|\[[^\]]*\]")


def read_workbook(source: str, data: bytes, require_size: Callable[[float], None]) -> list[Sheet]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        require_size(sum(member.file_size for member in archive.infolist()))
        names = (name for name in archive.namelist() if "worksheets/" in name)
        has_formulas = any(re.search(rb"<(\w+:)?f[ >]", archive.read(name)) for name in names)
    import openpyxl

    def sheets(data_only: bool) -> Iterator[tuple[str, list[Any]]]:
        size = 0
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=data_only)
        for sheet in book.worksheets:
            sheet.reset_dimensions()
            rows = []
            for row in sheet.iter_rows():
                size += 8 * (len(row) + 1)
                require_size(size)
                rows.append(row)
            require_size(8 * len(rows) * max(map(len, rows), default=0))
            yield sheet.title, rows

    # openpyxl gives either the formulas or their values, so formulas need a second pass.
    formulas = {
        title: [cell for row in rows for cell in row if cell.data_type == "f"]
        for title, rows in (sheets(data_only=False) if has_formulas else ())
    }
    return [
        _sheet(source, title, rows, formulas.get(title, []))
        for title, rows in sheets(data_only=True)
    ]


def _sheet(source: str, title: str, rows: list[Any], formulas: list[Any]) -> Sheet:
    width = max(map(len, rows), default=0)
    values = [[*map(_value, row), *[""] * (width - len(row))] for row in rows]
    unknown = []
    for formula in formulas:
        stored = rows[formula.row - 1][formula.column - 1]
        if stored.value is None and stored.data_type == "n":  # Empty text has another type.
            unknown.append(formula.coordinate)
            values[formula.row - 1][formula.column - 1] = "#N/A"
    if unknown:
        note(
            f"{source}, sheet {title!r}: the formulas in {listing(unknown)} have no stored values, "
            "so those cells are missing. Open the file in a spreadsheet and save it"
        )
    return Sheet(source, title, [Row(line, row) for line, row in enumerate(values, 1)])


def _value(cell: Any) -> Value:
    if isinstance(cell.value, int | float) and not isinstance(cell.value, bool):
        unit = _percent_unit(cell.number_format)
        return Percent(cell.value / unit) if unit else float(cell.value)
    return "" if cell.value is None else cleaned(str(cell.value))


@functools.lru_cache(256)
def _percent_unit(number_format: str) -> float:
    """The stored number that a format shows as 100%, or 0 if it shows no percent sign."""
    positive = number_format.split(";")[0]
    if "%" in _UNSHOWN.sub("", _LITERAL.sub("", positive)):
        return 1
    return 100 if any("%" in literal for literal in _LITERAL.findall(positive)) else 0
