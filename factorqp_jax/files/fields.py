"""Finds the asset and the field, such as the close or the volume, in each column's headers."""

import functools
import itertools
import re
from collections.abc import Callable
from typing import NamedTuple

from factorqp_jax.files.grid import Grid
from factorqp_jax.files.notes import note
from factorqp_jax.files.rows import DATE_NAME
from factorqp_jax.inputs.labels import listing

USELESS = 99  # This is the rank of a field that is neither a price nor a return.
# The patterns run from the best to the worst, and match names without spaces and punctuation.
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


# Each of these says which fields are preferred: for prices, for returns, and to size orders.
Order = tuple[str, ...]
FOR_PRICES = (*_PRICES, *_RETURNS)
FOR_RETURNS = (*_RETURNS, *_PRICES)
FOR_ORDERS = (*_PRICES[1:], _PRICES[0], *_RETURNS)


@functools.lru_cache(2**14)
def rank(name: str, order: Order) -> int | None:
    """A field's rank, where 0 is the best. A name that is no field has the rank None."""
    word = re.sub(r"[\W_]|^\d+\.", "", name.lower())
    found = next((i for i, pattern in enumerate(order) if re.fullmatch(pattern, word)), None)
    return USELESS if found is None and re.fullmatch(_OTHERS, word) else found


class Column(NamedTuple):
    position: int
    asset: str
    field: str


def _filled(level: list[str]) -> list[str]:
    """Repeats the name of a merged cell, which is saved as one name and then blanks."""
    return list(itertools.accumulate(level[1:], lambda last, name: name or last, initial=level[0]))


def _from_levels(grid: Grid, columns: list[int], order: Order) -> list[Column]:
    def share(level: list[str], test: Callable[[str], object]) -> float:
        cells = [level[j] for j in columns if level[j]]
        return sum(bool(test(cell)) for cell in cells) / max(len(cells), 1)

    levels = [lv for lv in grid.levels if any(lv[j] for j in columns) or lv is grid.levels[0]]
    fields = [lv for lv in levels if share(lv, lambda c: rank(c, order) is not None) > 0.7]
    names = [lv for lv in levels if lv not in fields[:1] and not _ASIDE_ROW.fullmatch(lv[0])]
    names = [lv for lv in names if share(lv, _UNIT.fullmatch) < 1] or names
    if len(levels) < 2 or not names:
        return [Column(j, grid.header[j], "") for j in columns]

    def merit(level: list[str]) -> tuple[bool, ...]:
        cells = [level[j] for j in columns]
        distinct = bool(fields) or len(set(cells) - {""}) == len(cells)
        of_tickers = bool(_TICKER_ROW.fullmatch(level[0]))
        return distinct, of_tickers, bool(DATE_NAME.fullmatch(level[0])), level == grid.header

    chosen = max(names, key=merit)
    for level in levels:
        first = next((level[j] for j in columns if level[j]), "")
        if first and level is not chosen and level not in fields[:1]:
            note(f"{grid.source}: the header row with {first!r} was left out")
    if not fields:
        return [Column(j, chosen[j], "") for j in columns]
    assets, kinds = map(_filled, (chosen, fields[0]))
    return [Column(j, assets[j], kinds[j]) for j in columns]


def _split(column: Column, order: Order) -> Column:
    """Splits a name such as AAA_Close, Close.AAA or ('Close', 'AAA') into asset and field."""
    name = column.asset.strip("()")
    if rank(name, order) is not None:
        return Column(column.position, "", name)
    cuts = [
        (name[: m.start()].strip("'"), name[m.end() :].strip("'"))
        for m in re.finditer(r"[\s_.:,|(-]+", name)
    ]
    # Where both parts could be fields, as in Close_LOW, the one in capitals is the ticker.
    cuts += [(b, a) for a, b in reversed(cuts)]
    for asset, field in sorted(cuts, key=lambda cut: cut[1].isupper()):
        if asset and rank(field, order) is not None:
            return Column(column.position, asset, field)
    return column


def assets_in(grid: Grid, columns: list[int], order: Order, default: str) -> dict[int, str]:
    """The columns to read, and their assets. A table of one asset's fields is named ``default``."""
    found = _from_levels(grid, columns, order)
    if not any(column.field for column in found):
        split = [_split(column, order) for column in found]
        ranks = {rank(column.field, order) for column in split if column.field}
        # LOW and OPEN are tickers too, so fields are believed where they come in several kinds.
        believed = len(ranks) > 1 and any(r != USELESS for r in ranks)
        pairs = zip(split, found, strict=True)
        found = [new if believed or "volume" in new.field.lower() else old for new, old in pairs]

    def merit(column: Column) -> int:
        own = rank(column.field, order) if column.field else 0
        return USELESS - 1 if own is None else own

    best: dict[str, int] = {}
    for column in found:
        best[column.asset] = min(best.get(column.asset, USELESS - 1), merit(column))
    kept = [column for column in found if merit(column) == best[column.asset]]
    if len(kept) < len(found):
        used = dict.fromkeys(column.field for column in kept if column.field)
        left = dict.fromkeys(c.field or c.asset for c in set(found) - set(kept))
        read = f"the field {listing(used)} was read, and " if used else ""
        note(f"{grid.source}: {read}{listing(sorted(left), 8)} left out")
    return {c.position: c.asset or (default if c.field else "") for c in kept}
