"""Opens a file or standard input, unpacks it, and hands it to the reader for its format."""

import functools
import gzip
import io
import os
import sys
import zlib
from pathlib import Path

from factorqp_jax.files.notes import FileWarning
from factorqp_jax.files.parquet import read_parquet
from factorqp_jax.files.rows import Sheet
from factorqp_jax.files.text import read_text
from factorqp_jax.files.workbooks import read_workbook

PathLike = str | os.PathLike[str]
MAX_BYTES = 2**29
# Each binary format's name and reader, by the first four bytes of its files.
_FORMATS = {b"PK\x03\x04": ("workbook", read_workbook), b"PAR1": ("Parquet file", read_parquet)}


class TooLargeError(ValueError):
    """A file holds more than `MAX_BYTES` once it is unpacked."""


def _require_size(source: str, size: float) -> None:
    if size > MAX_BYTES:
        raise TooLargeError(
            f"{source} is larger, unpacked, than the {MAX_BYTES >> 20} MB that this reader takes. "
            "Load it yourself and pass arrays"
        )


def _unpacked(path: PathLike, source: str) -> bytes:
    if path == "-":
        data = sys.stdin.buffer.read(MAX_BYTES + 1)
    else:
        size = Path(path).stat().st_size  # A named pipe has the size 0.
        _require_size(source, size)
        with open(path, "rb") as file:
            data = file.read((size or MAX_BYTES) + 1)
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"{source} is a damaged gzip file: {error}") from None
    _require_size(source, len(data))
    return data


def read_sheets(path: PathLike, encoding: str | None) -> list[Sheet]:
    """The sheets of a workbook, or the one sheet of any other file. ``-`` is standard input."""
    source = "standard input" if path == "-" else str(path)
    data = _unpacked(path, source)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{source} is a workbook in an old or encrypted format. Save it as .xlsx")
    if data[:4] not in _FORMATS:
        return [read_text(source, data, encoding)]
    kind, read = _FORMATS[data[:4]]
    try:
        return read(source, data, functools.partial(_require_size, source))
    except (TooLargeError, FileWarning):  # A note is raised where warnings count as errors.
        raise
    except ImportError as error:
        raise ValueError(f"{source} is a {kind}, which needs `pip install {error.name}`") from None
    except Exception as error:
        cause = f"{source} is a {kind} or an archive that cannot be read ({error})"
        raise ValueError(f"{cause}. Save the table as CSV") from None
