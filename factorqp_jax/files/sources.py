"""From a file, a pipe, an archive or a workbook to lines of text."""

import codecs
import csv
import gzip
import io
import os
import sys
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

from factorqp_jax.files.notes import note

PathLike = str | os.PathLike[str]
MAX_BYTES = 2**29
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INVISIBLE = "\ufeff\u200b\u200e\u200f\x1a"


class Sheet(NamedTuple):
    source: str
    title: str
    lines: list[str]
    separator: str | None  # None where it has to be found


def _require_size(source: str, size: float) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"{source} is larger, unpacked, than the {MAX_BYTES >> 20} MB that this reader takes. "
            "Load it yourself and pass arrays"
        )


def _bytes(source: str) -> bytes:
    if source == "standard input":
        data = sys.stdin.buffer.read(MAX_BYTES + 1)
    else:
        _require_size(source, size := Path(source).stat().st_size)
        with open(source, "rb") as file:
            data = file.read(size + 1 if size else MAX_BYTES + 1)
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"{source} is a damaged gzip file: {error}") from None
    _require_size(source, len(data))
    return data


def read_sheets(path: PathLike, encoding: str | None) -> list[Sheet]:
    """The sheets of a workbook, or the one of any other file. ``-`` is standard input."""
    source = "standard input" if path == "-" else str(path)
    data = _bytes(source)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{source} is a workbook in an old or encrypted format. Save it as .xlsx")
    if data.startswith((b"PK\x03\x04", b"PAR1")):
        kind, read = ("workbook", _workbook) if data[:2] == b"PK" else ("Parquet file", _parquet)
        try:
            return read(source, io.BytesIO(data))
        except ImportError as error:
            raise ValueError(
                f"{source} is a {kind}, which needs `pip install {error.name}`"
            ) from None
        except Exception as error:
            if str(error).startswith(source):
                raise
            raise ValueError(
                f"{source} is a {kind} or an archive that cannot be read ({error}). Save the "
                "table as CSV"
            ) from None
    text = _decode(source, data, encoding)
    del data
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    return [Sheet(source, "", text.split("\n"), None)]


def _decode(source: str, data: bytes, encoding: str | None) -> str:
    encoding = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:2000].count(0) > len(data[:2000]) / 4:
        encoding = "utf-16-be" if data[:2000:2].count(0) > data[1:2000:2].count(0) else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"{encoding!r} is not a known encoding") from None
    except UnicodeError as error:
        if encoding:
            raise ValueError(f"{source} is not valid {encoding}: {error}") from None
        text = data.decode("cp1252", errors="replace")
        note(
            f"{source} is not UTF-8 and was read as Windows-1252. If names look wrong, give its "
            "encoding"
        )
    if "\0" in (text := text.rstrip("\0")):
        raise ValueError(f"{source} is not a text file")
    for character in _INVISIBLE:
        text = text.replace(character, "")
    return text


def _workbook(source: str, file: io.BytesIO) -> list[Sheet]:
    with zipfile.ZipFile(file) as archive:
        _require_size(source, sum(member.file_size for member in archive.infolist()))
    import openpyxl

    def shown(cell: Any) -> Any:
        if isinstance(cell.value, int | float) and "%" in cell.number_format.replace('"%"', ""):
            return f"{cell.value * 100:.15g}%"
        return cell.value

    sheets, cells = [], 0
    for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
        sheet.reset_dimensions()
        rows = []
        for row in sheet.iter_rows():
            _require_size(source, 8 * (cells := cells + len(row) + 1))
            rows.append([shown(cell) for cell in row])
        width, text = max(map(len, rows), default=0), io.StringIO()
        _require_size(source, width * len(rows))
        csv.writer(text, lineterminator="\n").writerows(r + [None] * (width - len(r)) for r in rows)
        sheets.append(Sheet(source, sheet.title, text.getvalue().split("\n"), ","))
    return sheets


def _parquet(source: str, file: io.BytesIO) -> list[Sheet]:
    import pandas as pd
    import pyarrow.parquet

    table = pyarrow.parquet.ParquetFile(file)
    about = table.metadata
    stored = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
    _require_size(source, max(stored, 8 * about.num_rows * about.num_columns))
    frame = table.read().to_pandas()
    frame = frame.astype({name: float for name, kind in frame.dtypes.items() if kind == "float32"})
    text = frame.to_csv(index=not isinstance(frame.index, pd.RangeIndex), lineterminator="\n")
    return [Sheet(source, "", text.split("\n"), ",")]
