"""Parses cells as numbers, with one decimal mark for the whole table."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

Value = str | float  # A cell holds text or, in a workbook or a Parquet file, a number.

_ERRORS = ("#value!", "#div/0!", "#ref!", "#num!", "#name?", "#null!", "#wert!", "#error!")
_MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "null", "none", "<na>", "#n/a", "#n/a n/a", "#na", "#nv",
     "-", "--", "–", "—", ".", *_ERRORS}
)  # fmt: skip
MISSING_SPELLINGS = sorted({*_MISSING, *map(str.upper, _MISSING), "NaN", "None", "Null"})
_PLAIN = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?")
_ORNAMENTS = {**dict.fromkeys(map(ord, "$€£¥%'’\u00a0\u202f\u2009")), ord("−"): "-", ord("–"): "-"}
# The form of a number under each decimal mark. The other mark then groups thousands.
_FORMS = {
    ".": re.compile(r"[-+]?(\d*|[1-9]\d{0,2}(,\d\d)*(,\d{3})+)(\.\d*)?([eE][-+]?\d+)?"),
    ",": re.compile(r"[-+]?(\d*|[1-9]\d{0,2}(\.\d{3})+)(,\d*)?([eE][-+]?\d+)?"),
}


class Percent(float):
    """A fraction that a workbook shows with a percent sign."""


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_error(cell: str) -> bool:
    """Whether the cell holds a spreadsheet's error, such as #DIV/0!."""
    return cell.lower() in _ERRORS


def _bare(cell: str) -> str:
    """The cell without currency, percent and grouping marks, and with any minus sign first."""
    if _PLAIN.fullmatch(cell):
        return cell
    cell = re.sub(r"(?<=\d) (?=\d{3}(?!\d))|(?<=^-) +", "", cell.translate(_ORNAMENTS).strip())
    if cell.startswith("(") and cell.endswith(")"):
        return "-" + cell[1:-1].strip()
    return "-" + cell[:-1] if cell.endswith("-") else cell


def is_number(cell: Value) -> bool:
    if isinstance(cell, float):
        return True
    return bool(_PLAIN.fullmatch(cell) or _PLAIN.fullmatch(_bare(cell)))


class Numbers(NamedTuple):
    values: np.ndarray  # A missing number is NaN, and a percentage is already divided by 100.
    percent: np.ndarray  # True where the cell had a percent sign.


def parse(
    cells: Sequence[Value], decimal: str | None, trust_points: bool, where: Callable[[int], str]
) -> tuple[Numbers, str]:
    """The cells' numbers, and the decimal mark of those that are text.

    With ``trust_points``, a cell such as 1.234 is not ambiguous. ``where(i)`` names the place of
    cell i for a message.
    """
    texts = [cell if isinstance(cell, str) else "" for cell in cells]
    bare = ["" if is_missing(text) else _bare(text) for text in texts]
    fits = {
        mark: np.array([form.fullmatch(b) is not None for b in bare], bool)
        for mark, form in _FORMS.items()
    }
    if decimal is None:
        only_comma = np.flatnonzero(fits[","] & ~fits["."])
        only_point = np.flatnonzero(fits["."] & ~fits[","])
        decimal = "," if len(only_comma) > len(only_point) else "."
        if not len(only_comma) and not len(only_point):
            # A point is a decimal point if every number has one.
            pointed = trust_points or all("." in b for b in bare if b)
            doubtful = next(
                (i for i, b in enumerate(bare) if "," in b or ("." in b and not pointed)), None
            )
            if doubtful is not None:
                raise ValueError(
                    f"{where(doubtful)}: {cells[doubtful]!r} is ambiguous, since its mark may be a "
                    "decimal or a thousands separator. Give decimal as '.' or ','"
                )
    grouping = "," if decimal == "." else "."
    values = np.array([np.nan if isinstance(cell, str) else cell for cell in cells], float)
    for i, text in enumerate(bare):
        if is_missing(texts[i]):
            continue
        if not fits[decimal][i] or not _PLAIN.fullmatch(text):
            raise ValueError(
                f"{where(i)}: {cells[i]!r} is not a number with the decimal mark {decimal!r}"
            )
        values[i] = float(text.replace(grouping, "").replace(",", "."))
    for i in np.flatnonzero(np.isinf(values)).tolist():
        raise ValueError(f"{where(i)}: {cells[i]!r} is too large")
    written = np.array(["%" in text for text in texts], bool)
    shown = np.array([isinstance(cell, Percent) for cell in cells], bool)
    return Numbers(np.where(written, values / 100, values), written | shown), decimal
