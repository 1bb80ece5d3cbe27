"""From a file, a pipe, an archive or a workbook to sheets."""

import codecs
import functools
import gzip
import io
import os
import sys
import zlib
from pathlib import Path

from factorqp_jax.files import typed
from factorqp_jax.files.notes import note
from factorqp_jax.files.rows import INVISIBLE, Sheet

PathLike = str | os.PathLike[str]
MAX_BYTES = 2**29
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


_IN_PLACE = b"PAR1"  # stands for a Parquet file that is read where it lies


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
            if size and file.peek(4).startswith(b"PAR1"):
                return _IN_PLACE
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
        kind, read = (
            ("workbook", typed.workbook) if data[:2] == b"PK" else ("Parquet file", typed.parquet)
        )
        try:
            return read(
                source,
                source if data is _IN_PLACE else io.BytesIO(data),
                functools.partial(_require_size, source),
            )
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
    return [Sheet(source, "", text.split("\n"))]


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
    for character in INVISIBLE:
        text = text.replace(character, "")
    return text
