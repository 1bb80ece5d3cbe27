"""From text cells to numbers, under one decimal convention for the whole table."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_ERRORS = ("#value!", "#div/0!", "#ref!", "#num!", "#name?", "#null!", "#wert!", "#error!")
_MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "null", "none", "<na>", "#n/a", "#n/a n/a", "#na", "#nv",
     "-", "--", "–", "—", ".", *_ERRORS}
)  # fmt: skip
MISSING_SPELLINGS = sorted({*_MISSING, *map(str.upper, _MISSING), "NaN", "None", "Null"})
_PLAIN = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?")
_ORNAMENTS = {**dict.fromkeys(map(ord, "$€£¥%'’\u00a0\u202f\u2009")), ord("−"): "-", ord("–"): "-"}
# A number that only one convention can read, by its decimal mark.
_FORMS = {
    ".": re.compile(r"[-+]?(\d*|[1-9]\d{0,2}(,\d\d)*(,\d{3})+)(\.\d*)?([eE][-+]?\d+)?"),
    ",": re.compile(r"[-+]?(\d*|[1-9]\d{0,2}(\.\d{3})+)(,\d*)?([eE][-+]?\d+)?"),
}


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_error(cell: str) -> bool:
    """Whether a spreadsheet failed to work it out."""
    return cell.lower() in _ERRORS


def _bare(cell: str) -> str:
    """Without currency, percent and grouping marks, and with any minus sign in front."""
    if _PLAIN.fullmatch(cell):
        return cell
    cell = re.sub(r"(?<=\d) (?=\d{3}(?!\d))|(?<=^-) +", "", cell.translate(_ORNAMENTS).strip())
    if cell.startswith("(") and cell.endswith(")"):
        return "-" + cell[1:-1].strip()
    return "-" + cell[:-1] if cell.endswith("-") else cell


def is_number(cell: str) -> bool:
    return bool(_PLAIN.fullmatch(cell) or _PLAIN.fullmatch(_bare(cell)))


class Numbers(NamedTuple):
    values: np.ndarray  # NaN where missing; a number with a percent sign is already divided
    percent: np.ndarray  # which had that sign


def parse(
    cells: list[str], decimal: str | None, separator: str, where: Callable[[int], str]
) -> tuple[Numbers, str]:
    """The numbers and the decimal mark. ``where(i)`` names the place of cell i for a message."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal is {decimal!r}, but expected '.' or ','")
    bare = ["" if is_missing(cell) else _bare(cell) for cell in cells]
    fits = {
        mark: np.array([form.fullmatch(b) is not None for b in bare], bool)
        for mark, form in _FORMS.items()
    }
    if decimal is None:
        only_comma = np.flatnonzero(fits[","] & ~fits["."])
        only_point = np.flatnonzero(fits["."] & ~fits[","])
        decimal = "," if len(only_comma) > len(only_point) else "."
        if not len(only_comma) and not len(only_point):
            # In a comma-separated file a point is a decimal point, and so it is where all have one.
            pointed = separator == "," or all("." in b for b in bare if b)
            doubtful = next(
                (i for i, b in enumerate(bare) if "," in b or ("." in b and not pointed)), None
            )
            if doubtful is not None:
                raise ValueError(
                    f"{where(doubtful)}: {cells[doubtful]!r} is ambiguous, since its mark may be a "
                    "decimal or a thousands separator. Give decimal as '.' or ','"
                )
    grouping = "," if decimal == "." else "."
    values = np.full(len(cells), np.nan)
    for i, text in enumerate(bare):
        if is_missing(cells[i]):
            continue
        if not fits[decimal][i] or not _PLAIN.fullmatch(text):
            raise ValueError(
                f"{where(i)}: {cells[i]!r} is not a number with the decimal mark {decimal!r}"
            )
        values[i] = float(text.replace(grouping, "").replace(",", "."))
        if np.isinf(values[i]):
            raise ValueError(f"{where(i)}: {cells[i]!r} is too large")
    percent = np.array(["%" in cell for cell in cells], bool)
    return Numbers(np.where(percent, values / 100, values), percent), decimal
