"""From a table's first column to dates."""

import re
import warnings
from typing import Any

_NUMERIC = re.compile(r"(\d{1,2})([/.-]) ?(\d{1,2})\2 ?(\d{4}|\d\d)\b(.*)")
_COMPACT = {4: "%Y", 6: "%Y%m", 8: "%Y%m%d"}


def _in_order(index: Any) -> bool:
    return bool(index.is_monotonic_increasing or index.is_monotonic_decreasing)


def _parse(labels: list[str], form: str) -> Any:
    """A DatetimeIndex with NaT for what does not fit."""
    import pandas as pd

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pd.to_datetime(labels, format=form, errors="coerce", utc=True).tz_localize(None)


def read_index(labels: list[str], lines: list[int], source: str, dayfirst: bool | None) -> Any:
    """An index that sorts oldest first, or ``None`` if the labels are neither dates nor counts."""
    import pandas as pd

    if all(re.fullmatch(r"\d{1,18}", label) for label in labels):
        lengths = {len(label) for label in labels}
        if len(lengths) == 1 and (form := _COMPACT.get(lengths.pop())):
            index = _parse(labels, form)
            if not index.hasnans and index.year.min() >= 1800 and index.year.max() <= 2200:
                return index
        counts = pd.Index([int(label) for label in labels])
        return (
            counts if _in_order(counts) or len(labels[0]) == 5 else None
        )  # or a spreadsheet's days
    counted = [re.fullmatch(r"([A-Za-z_]+ ?)(\d{1,18})", label) for label in labels]
    if all(counted) and len({match[1] for match in counted if match}) == 1:
        return pd.Index([int(match[2]) for match in counted if match])

    matches = [_NUMERIC.fullmatch(label) for label in labels]
    if any(matches):
        return _day_and_month(labels, matches, lines, source, dayfirst)
    index = _parse(labels, "ISO8601")
    for form in ("%b-%y", "%b %y"):
        index = _parse(labels, form) if index.isna().all() else index
    if index.hasnans:
        dated = [label if re.search(r"\d.*\d", label) else "" for label in labels]
        index = _parse(dated, "mixed")
    if index.isna().mean() > 0.5 or (
        index.hasnans and not any(re.search(r"\d{4}-\d\d", label) for label in labels)
    ):
        return None
    _require_all(index, labels, lines, source)
    if not all(re.search(r"\d{4}", label) for label in labels):
        _require_order(index, source)
    return index


def _require_all(index: Any, labels: list[str], lines: list[int], source: str) -> None:
    if index.hasnans:
        i = int(index.isna().argmax())
        raise ValueError(f"{source}, line {lines[i]}: {labels[i]!r} is not a date like the others")


def _require_order(index: Any, source: str) -> None:
    if not _in_order(index):
        raise ValueError(
            f"{source}: the dates have two-digit years and no clear order. Write them as YYYY-MM-DD"
        )


def _day_and_month(
    labels: list[str], matches: list[Any], lines: list[int], source: str, dayfirst: bool | None
) -> Any:
    """Dates such as 01/02/2024, in the one reading that the column allows."""

    def reading(first: bool) -> Any:
        def standard(label: str, match: Any) -> str:
            if not match:
                return label if re.match(r"\d{4}", label) else ""
            day, month = (match[1], match[3]) if first else (match[3], match[1])
            year = int(match[4])
            year += 0 if year > 99 else 1900 if year > 68 else 2000
            return f"{year}-{month:0>2}-{day:0>2}{match[5]}" if int(month) <= 12 else ""

        return _parse(list(map(standard, labels, matches)), "mixed")

    readings = [reading(first) for first in ((True, False) if dayfirst is None else (dayfirst,))]
    _require_all(min(readings, key=lambda index: index.isna().sum()), labels, lines, source)
    readings = [index for index in readings if not index.hasnans]
    readings = [index for index in readings if _in_order(index)] or readings
    if len(readings) > 1 and not (readings[0].argsort() == readings[1].argsort()).all():
        raise ValueError(
            f"{source}, line {lines[0]}: dates such as {labels[0]!r} are ambiguous, and their "
            "order "
            "depends on whether the day comes first. Give dayfirst"
        )
    if any(match and len(match[4]) == 2 for match in matches):
        _require_order(readings[0], source)
    # Both readings give one order, so the numbers are the same. Take the more evenly spaced.
    return min(readings, key=lambda index: index.sort_values().to_series().diff().dt.days.std())
