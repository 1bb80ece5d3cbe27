"""Workbooks and Parquet files. Their number cells stay numbers, and never pass through text.

A cell is shown as text only to whatever looks for the table's layout.
"""

import functools
import re
import zipfile
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from factorqp_jax.files.notes import note
from factorqp_jax.files.rows import HEAD, Row, Sheet, cleaned
from factorqp_jax.inputs.labels import listing

_LITERAL = re.compile(r'"[^"]*"|\\.')  # in a number format
_UNSHOWN = re.compile(r"[_*].|\[[^\]]*\]")


class Cells(NamedTuple):
    numbers: np.ndarray  # rows × columns, with NaN where a cell is no number
    texts: dict[int, Sequence[str]]  # for the columns that have other cells
    percent: np.ndarray | None = None  # which numbers are shown in percent


class TypedRow(Row):
    separator, plain = ",", False

    def __init__(self, line: int, table: Cells, index: int) -> None:
        self.line, self.table, self.index, self.width = line, table, index, table.numbers.shape[1]

    def cell(self, j: int) -> str:
        numbers, texts, percent = self.table
        if j >= self.width or (j in texts and texts[j][self.index]):
            return "" if j >= self.width else texts[j][self.index]
        value = numbers.item(self.index, j)
        if percent is not None and percent[self.index, j]:
            return f"{value * 100:.15g}%"
        return "" if value != value else repr(value).removesuffix(".0")

    @functools.cached_property
    def head(self) -> list[str]:  # type: ignore[override]
        return [self.cell(j) for j in range(min(HEAD, self.width))]

    @functools.cached_property
    def cells(self) -> list[str]:
        return [self.cell(j) for j in range(self.width)]


def column(rows: Sequence[Any], j: int) -> list[str]:
    """Of typed rows. It is quick for text."""
    texts = rows[0].table.texts.get(j)
    return [(texts and texts[row.index]) or row.cell(j) for row in rows]


def transposed(rows: Sequence[TypedRow], header: list[str], columns: list[int]) -> list[Row]:
    """A row for each of some columns, which begins with its name."""
    (numbers, texts, percent), index = rows[0].table, [row.index for row in rows]

    def turned(array: np.ndarray, first: Any) -> np.ndarray:
        return np.pad(array[np.ix_(index, columns)].T, ((0, 0), (1, 0)), constant_values=first)

    words: dict[int, Any] = {0: [header[j] for j in columns]}
    for k, i in enumerate(index, 1):
        if any(own := [texts[j][i] if j in texts else "" for j in columns]):
            words[k] = own
    table = Cells(
        turned(numbers, np.nan), words, None if percent is None else turned(percent, False)
    )
    return [TypedRow(rows[0].line, table, i) for i in range(len(columns))]


@functools.lru_cache(256)
def _percent_unit(form: str) -> float:
    """What 100% is stored as under a number format, or 0 if it shows no percent sign."""
    first = form.split(";")[0]
    if "%" in _UNSHOWN.sub("", _LITERAL.sub("", first)):
        return 1
    return 100 if any("%" in literal for literal in _LITERAL.findall(first)) else 0


def workbook(source: str, file: Any, allow: Callable[[float], None]) -> list[Sheet]:
    with zipfile.ZipFile(file) as archive:
        allow(sum(member.file_size for member in archive.infolist()))
        sheets = (name for name in archive.namelist() if "worksheets/" in name)
        has_formulas = any(re.search(rb"<(\w+:)?f[ >]", archive.read(name)) for name in sheets)
    import openpyxl

    def read(values: bool) -> Any:
        size = 0
        for sheet in openpyxl.load_workbook(file, read_only=True, data_only=values).worksheets:
            sheet.reset_dimensions()
            rows = []
            for row in sheet.iter_rows():
                allow(8 * (size := size + len(row) + 1))
                rows.append(row)
            allow(8 * len(rows) * max(map(len, rows), default=0))
            yield sheet.title, rows

    formulas = {
        title: [cell for row in rows for cell in row if cell.data_type == "f"]
        for title, rows in (read(False) if has_formulas else ())
    }
    return [_sheet(source, title, rows, formulas.get(title, [])) for title, rows in read(True)]


def _sheet(source: str, title: str, rows: list[Any], formulas: list[Any]) -> Sheet:
    shape = len(rows), max(map(len, rows), default=0)
    numbers, percent, texts = np.full(shape, np.nan), np.zeros(shape, bool), dict[int, Any]()

    def write(i: int, j: int, text: str) -> None:
        if j not in texts:
            texts[j] = [""] * len(rows)
        texts[j][i] = text

    for i, row in enumerate(rows):
        for j, cell in enumerate(row):
            if isinstance(cell.value, int | float) and not isinstance(cell.value, bool):
                unit = _percent_unit(cell.number_format)
                numbers[i, j], percent[i, j] = cell.value / (unit or 1), unit
            elif cell.value is not None:
                write(i, j, cleaned(str(cell.value)))
    # A formula whose result is empty text is stored as text.
    stored = ((f, rows[f.row - 1][f.column - 1]) for f in formulas)
    if unknown := [f for f, cell in stored if cell.value is None and cell.data_type == "n"]:
        note(
            f"{source}, sheet {title!r}: the formulas in {listing(f.coordinate for f in unknown)} "
            "have no stored values, so those cells are missing. Open the file in a spreadsheet "
            "and save it"
        )
    for formula in unknown:
        write(formula.row - 1, formula.column - 1, "#N/A")
    table = Cells(numbers, texts, percent if percent.any() else None)
    return Sheet(source, title, [], [TypedRow(i + 1, table, i) for i in range(len(rows))])


def parquet(source: str, file: Any, allow: Callable[[float], None]) -> list[Sheet]:
    import pandas as pd
    import pyarrow.parquet

    stored = pyarrow.parquet.ParquetFile(file, memory_map=True)
    about = stored.metadata
    size = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
    allow(max(size, 8 * about.num_rows * about.num_columns))
    frame = stored.read().to_pandas(split_blocks=True)
    labels = [frame.index.get_level_values(k) for k in range(frame.index.nlevels)]
    labels = [level for level in labels if not _are_row_numbers(level, frame)]

    numbers = np.empty((len(frame), len(labels) + frame.shape[1]), order="F")
    plain = np.array([kind.kind in "fiu" for kind in frame.dtypes], bool)
    for j, (_, series) in enumerate(frame.items()):
        if plain[j]:
            native = isinstance(series.dtype, np.dtype)
            numbers[:, len(labels) + j] = (
                series.to_numpy() if native else series.to_numpy(float, na_value=np.nan)
            )
    rest = {len(labels) + j: frame.iloc[:, j] for j in np.flatnonzero(~plain).tolist()}
    texts, dated = dict[int, Any](), False
    for j, series in (dict(enumerate(labels)) | rest).items():
        values, kind = pd.Index(series), pd.api.types.infer_dtype(series, skipna=True)
        dated |= kind in ("datetime64", "datetime", "date", "period")
        if kind in ("integer", "floating", "decimal"):
            numbers[:, j] = pd.Series(values).astype(float)
        else:
            numbers[:, j] = np.nan
            words = values.astype(str).where(values.notna(), "").tolist()
            texts[j] = words if isinstance(values, pd.DatetimeIndex) else list(map(cleaned, words))

    headers = []
    for k in range(frame.columns.nlevels):  # the labels' names are in the last
        first = [
            str(level.name or "") if k + 1 == frame.columns.nlevels else "" for level in labels
        ]
        if labels and frame.columns.nlevels > 1 and not first[0]:
            first[0] = str(frame.columns.names[k] or "")
        headers.append(Row.of(k + 1, [*first, *map(str, frame.columns.get_level_values(k))], ","))
    table = Cells(numbers, texts)
    rows = [TypedRow(len(headers) + i + 1, table, i) for i in range(len(frame))]
    return [Sheet(source, "", [], [*headers, *rows], len(headers) if dated else 0)]


def _are_row_numbers(index: Any, frame: Any) -> bool:
    """Whether an index is what filtering or sorting left of a count, and no years or codes."""
    if index.name is not None or index.dtype.kind not in "iu" or not len(index):
        return not len(index)
    return bool(index.min() < 1800 or any(kind.kind not in "fiu" for kind in frame.dtypes))
