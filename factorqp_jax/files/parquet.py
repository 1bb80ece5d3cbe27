"""Reads Parquet files with pyarrow. A column of numbers stays an array."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from factorqp_jax.files.numbers import Value
from factorqp_jax.files.rows import Row, Sheet, cleaned

_DATE_KINDS = ("datetime64", "datetime", "date", "period")


class _Across(Sequence[Value]):
    """A view of one row across the columns, each of which is an array of numbers or of text."""

    def __init__(self, columns: list[np.ndarray], index: int) -> None:
        self._columns = columns
        self._index = index

    def __len__(self) -> int:
        return len(self._columns)

    def __getitem__(self, j: Any) -> Any:
        value = self._columns[j].item(self._index)
        return "" if isinstance(value, float) and math.isnan(value) else value


def read_parquet(source: str, data: bytes, require_size: Callable[[float], None]) -> list[Sheet]:
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(data))
    about = file.metadata
    size = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
    require_size(max(size, 8 * about.num_rows * about.num_columns))
    frame = file.read().to_pandas(split_blocks=True)
    labels = [frame.index.get_level_values(k) for k in range(frame.index.nlevels)]
    labels = [level for level in labels if not _are_row_numbers(level, frame)]
    series = [*labels, *(column for _, column in frame.items())]
    columns = list(map(_array, series))
    headers = [Row(line, names) for line, names in enumerate(_headers(frame, labels), 1)]
    first_line = len(headers) + 1

    def read_bulk(rows: list[Row], wanted: list[int], decimal: str | None) -> np.ndarray:
        index = np.array([row.line - first_line for row in rows])
        values = np.empty((len(rows), len(wanted)), order="F")
        for k, j in enumerate(wanted):
            values[:, k] = columns[j][index] if columns[j].dtype == float else np.inf
        return values

    rows = [Row(first_line + i, _Across(columns, i)) for i in range(len(frame))]
    # A table with a column of dates has no room for a title or a total.
    dated = any(pd.api.types.infer_dtype(column) in _DATE_KINDS for column in series)
    return [Sheet(source, "", headers + rows, None, read_bulk, len(headers) if dated else 0)]


def _array(column: pd.Series | pd.Index) -> np.ndarray:
    """A Series or an Index as floats if it holds numbers, and otherwise as text."""

    if pd.api.types.infer_dtype(column) in ("integer", "floating", "decimal"):
        return column.to_numpy(float, na_value=np.nan)
    values = pd.Index(column)
    words = values.astype(str).where(values.notna(), "").tolist()
    return np.array(list(map(cleaned, words)), object)


def _headers(frame: pd.DataFrame, labels: list[pd.Index]) -> list[list[str]]:
    """A row of names for each level of the columns. The last row also names the row labels."""
    levels = frame.columns.nlevels
    headers = []
    for k in range(levels):
        first = [str(level.name or "") if k + 1 == levels else "" for level in labels]
        if labels and levels > 1 and not first[0]:
            first[0] = str(frame.columns.names[k] or "")
        headers.append([cleaned(str(n)) for n in (*first, *frame.columns.get_level_values(k))])
    return headers


def _are_row_numbers(index: pd.Index, frame: pd.DataFrame) -> bool:
    """Whether an index is a count that filtering or sorting left behind, and not years or codes."""
    if index.name is not None or index.dtype.kind not in "iu" or not len(index):
        return not len(index)
    return bool(index.min() < 1800 or any(kind.kind not in "fiu" for kind in frame.dtypes))
