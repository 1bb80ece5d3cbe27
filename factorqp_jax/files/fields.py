"""Which asset and which field, such as the close or the volume, each column's headers name."""

import functools
import re
from typing import NamedTuple

from factorqp_jax.files.grid import Grid
from factorqp_jax.files.notes import note
from factorqp_jax.files.rows import DATE_NAME
from factorqp_jax.inputs.labels import listing

# Each from the best to the worst, without spaces and punctuation.
_PRICES = (
    "adj(usted)?(close|price|prc|last)?|closeadj(usted)?|totreturnindex.*|totalreturnindex",
    "close(price)?|closing(price)?|closelast|pxlast|prc|prccd|schluss(kurs)?|cl[oô]ture|cierre",
    "last(price)?|price|nav|kurs|settle|mid|pxmid",
)
_RETURNS = ("totalreturns?|totret|trt1m", "ret|returns?|dailyreturns?|rendite", "retx|change|chg")
_OTHERS = (
    "(adj|px)?(open|high|low|volume|bid|ask)(price)?|vol|volumen|vwap|turnover|trades|dividends?"
    "|div(idend)?(cash|amount)|(stock)?splits?|split(factor|ratio|coefficient)|capitalgains"
    "|marketcap|mktcap|shrout|shares(outstanding)?|openint(erest)?|er[oö]ffnung|hoch|tief|umsatz"
)
_TICKER_ROW = re.compile(r"tickers?|symbols?|code|ric|permno|assets?|security|instrument", re.I)
_ASIDE_ROW = re.compile(
    r"sector|industry|currency|ccy|units?|country|region|exchange|type|class|frequency|source", re.I
)
_UNIT = re.compile(
    r"usd|eur|gbp|gbx|jpy|chf|cad|aud|cny|hkd|sek|nok|dkk|inr|[%$€£¥]|percent|index|bps", re.I
)


@functools.lru_cache(2**14)
def rank(name: str, prices: bool) -> int | None:
    """How well a field suits, from 0; 99 if it is of no use, and None if the name is no field."""
    word = re.sub(r"[\W_]|^\d+\.", "", name.lower())
    kinds = (*_PRICES, *_RETURNS) if prices else (*_RETURNS, *_PRICES)
    found = next((i for i, pattern in enumerate(kinds) if re.fullmatch(pattern, word)), None)
    return 99 if found is None and re.fullmatch(_OTHERS, word) else found


class Column(NamedTuple):
    position: int
    asset: str
    field: str


def _filled(level: list[str]) -> list[str]:
    """With merged cells, which are saved as one name and then blanks, written out."""
    result = list(level)
    for j in range(1, len(result)):
        result[j] = result[j] or result[j - 1]
    return result


def _from_levels(grid: Grid, columns: list[int], prices: bool) -> list[Column]:
    def share(level: list[str], test: object) -> float:
        cells = [level[j] for j in columns if level[j]]
        return sum(bool(test(cell)) for cell in cells) / max(len(cells), 1)  # type: ignore[operator]

    levels = [
        level for level in grid.levels if any(level[j] for j in columns) or level is grid.levels[0]
    ]
    fields = [lv for lv in levels if share(lv, lambda c: rank(c, prices) is not None) > 0.7]
    names = [lv for lv in levels if lv not in fields[:1] and not _ASIDE_ROW.fullmatch(lv[0])]
    names = [lv for lv in names if share(lv, _UNIT.fullmatch) < 1] or names
    if len(levels) < 2 or not names:
        return [Column(j, grid.header[j], "") for j in columns]

    def merit(level: list[str]) -> tuple[bool, ...]:
        cells = [level[j] for j in columns]
        distinct = bool(fields) or len(set(cells) - {""}) == len(cells)
        return (
            distinct,
            bool(_TICKER_ROW.fullmatch(level[0])),
            bool(DATE_NAME.fullmatch(level[0])),
            level == grid.header,
        )

    chosen = max(names, key=merit)
    for level in levels:
        if level is not chosen and level not in fields[:1] and any(level[j] for j in columns):
            note(
                f"{grid.source}: the header row with "
                f"{next(filter(None, (level[j] for j in columns)))!r} was left out"
            )
    assets, kinds = (
        (_filled(chosen), _filled(fields[0])) if fields else (chosen, [""] * len(chosen))
    )
    return [Column(j, assets[j], kinds[j]) for j in columns]


def _split(column: Column, prices: bool) -> Column:
    """A flat name such as AAA_Close, Close.AAA or ('Close', 'AAA') in its two parts."""
    name = column.asset.strip("()")
    if rank(name, prices) is not None:
        return Column(column.position, "", name)
    cuts = [
        (name[: m.start()].strip("'"), name[m.end() :].strip("'"))
        for m in re.finditer(r"[\s_.:,|(-]+", name)
    ]
    # Where both parts could be fields, as in Close_LOW, the one in capitals is the ticker.
    for asset, field in sorted(
        [*cuts, *((b, a) for a, b in reversed(cuts))], key=lambda cut: cut[1].isupper()
    ):
        if asset and rank(field, prices) is not None:
            return Column(column.position, asset, field)
    return column


def assets_in(grid: Grid, columns: list[int], prices: bool, default: str) -> dict[int, str]:
    """The columns to read, and their assets. A table of one asset's fields is named ``default``."""
    found = _from_levels(grid, columns, prices)
    if not any(column.field for column in found):
        split = [_split(column, prices) for column in found]
        ranks = {rank(column.field, prices) for column in split if column.field}
        # LOW and OPEN are tickers too, so fields are believed where they come in several kinds.
        if len(ranks) > 1 and any(r != 99 for r in ranks):
            found = split
        else:
            found = [
                s if "volume" in s.field.lower() else c for s, c in zip(split, found, strict=True)
            ]

    def order(column: Column) -> int:
        return 0 if not column.field else 98 if (r := rank(column.field, prices)) is None else r

    best: dict[str, int] = {}
    for column in found:
        best[column.asset] = min(best.get(column.asset, 98), order(column))
    kept = [column for column in found if order(column) == best[column.asset]]
    if len(kept) < len(found):
        used = dict.fromkeys(column.field for column in kept if column.field)
        left = dict.fromkeys(c.field or c.asset for c in set(found) - set(kept))
        read = f"the field {listing(used)} was read, and " if used else ""
        note(f"{grid.source}: {read}{listing(sorted(left), 8)} left out")
    return {c.position: c.asset or (default if c.field else "") for c in kept}
