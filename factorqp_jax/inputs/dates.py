"""Reads dates from text, such as the labels of a table's rows."""

import re
import unicodedata
import warnings
from typing import Any

_NUMERIC = re.compile(r"(\d{1,2})([/.-]) ?(\d{1,2})\2 ?(\d{4}|\d\d)\b(.*)")
_ISO_DAY = re.compile(r"\d{4}-\d\d-\d\d")
_COMPACT = {4: "%Y", 6: "%Y%m", 8: "%Y%m%d"}
# How each month's name begins in English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTHS = {
    "Jan": "jan|ene|gen", "Feb": "feb|fev", "Mar": "mar|mrz|maer|mrt|maa", "Apr": "apr|avr|abr",
    "May": "may|mai|mag|mei", "Jun": "jun|juin|giu", "Jul": "jul|juil|lug", "Aug": "aug|aou|ago",
    "Sep": "sep|set", "Oct": "oct|okt|ott|out", "Nov": "nov", "Dec": "dec|dez|dic",
}  # fmt: skip
_WORD = re.compile(r"[^\W\d]{3}|年")
_ZONE = re.compile(r"(\d:\d\d(?::\d\d(?:\.\d+)?)?) ?(?:Z|UTC|GMT|[+-]\d\d:?\d\d)$")
_DATE = re.compile(
    r"(?:[A-Za-z]+,? )?(\d{1,4}[/.-] ?\d{1,2}[/.-] ?\d{2,4}|(19|20)\d\d([-/]\d\d?|[01]\d[0-3]\d|"
    r"-?Q\d)"
    rf"|(\d\d?[ -]?)?({'|'.join(_MONTHS)})[ -]?(\d\d?,? )?\d{{2,4}})([ T].*)?"
)


def _in_english(label: str) -> str:
    """A date with the month's English name, or in ISO form if it is Chinese or Japanese."""
    if not _WORD.search(label):
        return label
    label = re.sub(
        r"(\d+)年(\d+)月(?:(\d+)日)?", lambda m: f"{m[1]}-{m[2]:0>2}-{m[3] or 1:0>2}", label
    )
    plain = unicodedata.normalize("NFKD", label).encode("ascii", "ignore").decode()
    for word in reversed(
        list(re.finditer(r"(?:(?<=\d)\.)?( ?)(?:de )?([A-Za-z]{3,})\.?(?: de\b)?", plain))
    ):
        for month, starts in _MONTHS.items():
            if re.match(starts, word[2], re.I):
                return f"{plain[: word.start()]}{word[1]}{month}{plain[word.end() :]}"
    return label


def looks_like_date(label: str) -> bool:
    if match := _DATE.fullmatch(_in_english(label)):
        # A number with two thousands separators is none.
        return not re.fullmatch(r"\d{1,3}\.\d{3}\.\d{3}", match[1])
    return False


def _from_days(labels: list[str]) -> Any:
    """A spreadsheet's days since 1900, or a computer's seconds since 1970, if they are such."""
    import pandas as pd

    for pattern, unit, origin in (
        (r"[1-7]\d{4}([.,]\d+)?", "D", "1899-12-30"),
        (r"1\d{9}|[6-9]\d{8}", "s", "unix"),
        (r"1\d{12}", "ms", "unix"),
    ):
        if all(re.fullmatch(pattern, label) for label in labels):
            counts = [float(label.replace(",", ".")) for label in labels]
            times = pd.to_datetime(counts, unit=unit, origin=origin).round("s")
            days = times.normalize()
            return _parse([str(t) for t in (times if days.has_duplicates else days)], "ISO8601")
    return None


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

    if all(map(_ISO_DAY.fullmatch, labels)) and not (index := _parse(labels, "ISO8601")).hasnans:
        return index
    labels = [re.sub(r"^(\d{6,8})\.0$", r"\1", label) for label in labels]
    # Days that jump about are some asset's prices.
    serial = _from_days(labels)
    if serial is not None and (
        _in_order(serial) or (len(set(labels)) == len(labels) and all(map(str.isdigit, labels)))
    ):
        return serial
    # A date is the one on the clock where it was written.
    local = [_ZONE.sub(r"\1", label) for label in labels]
    labels = local if len(set(local)) == len(set(labels)) else labels
    if all(re.fullmatch(r"\d{1,18}", label) for label in labels):
        lengths = {len(label) for label in labels}
        if len(lengths) == 1 and (form := _COMPACT.get(lengths.pop())):
            index = _parse(labels, form)
            if not index.hasnans and index.year.min() >= 1800 and index.year.max() <= 2200:
                return index
        counts = pd.Index([int(label) for label in labels])
        return counts if _in_order(counts) else None
    counted = [re.fullmatch(r"([A-Za-z_]+ ?)(\d{1,18})", label) for label in labels]
    if (
        all(counted)
        and not looks_like_date(labels[0])
        and len({match[1] for match in counted if match}) == 1
    ):
        return pd.Index([int(match[2]) for match in counted if match])

    labels = [_in_english(label) for label in labels]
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
