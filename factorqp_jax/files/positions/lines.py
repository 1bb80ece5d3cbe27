"""Reads each line of a table of positions: its name, account, currency and figures."""

import dataclasses
import math
import re
from collections.abc import Collection, Iterator, Sequence

from factorqp_jax.files import headers, lists, numbers
from factorqp_jax.files.headers import CURRENCIES, columns_of
from factorqp_jax.files.lists import Wanted
from factorqp_jax.files.numbers import Value, is_missing, is_number
from factorqp_jax.files.positions.tables import Section
from factorqp_jax.files.rows import Row

CURRENCY = re.compile(rf"\b({CURRENCIES}|GBp)\b")
_SIGNS = {"$": "$", "€": "EUR", "£": "GBP", "¥": "JPY"}
_FOOTNOTE = re.compile(r"\s*([*†‡¹²³]+|\(\d\)|\[\d\])$")
_ACCOUNT_WORD = r"\b(account|acct|konto|depot|client|portfolio)\b\W*((number|no|name|id)\b\W*)?"
_ACCOUNT_TITLE = re.compile(rf"(?=.*[\d:]).*{_ACCOUNT_WORD}|.*(\.\.\.|…|[X*]{{2}})-?\d", re.I)
_FIGURES = {
    "quantity": headers.QUANTITY,
    "price": headers.PRICE,
    "value": headers.VALUE,
    "weight": headers.WEIGHT,
    "multiplier": headers.MULTIPLIER,
}


@dataclasses.dataclass(eq=False)
class Line:
    """One line of a statement. A figure that the line lacks is NaN."""

    row: Row
    name: str
    account: str
    heading: tuple[object, ...]  # Lines in different tables or under different titles differ here.
    words: list[str]  # These are the cells of text, other than the name and the account.
    description: str
    classes: list[str]  # These cells stand under headers such as "Asset class".
    identity: list[str]  # These cells, such as an ISIN, tell two companies with one ticker apart.
    columns: Collection[str]  # These are the figures that the line's table has.
    wanted: str = ""  # This is the figure that the caller needs.
    of_whole: bool = False  # This is true if the weight is headed as a share of the account.
    side: str = ""  # This cell says whether the position is long or short.
    currency: str = ""  # This is the currency of the value, if the file says.
    price_currency: str = ""
    quantity: float = math.nan
    price: float = math.nan
    value: float = math.nan
    weight: float = math.nan
    multiplier: float = math.nan
    percent: bool = False  # This is true if the weight had a percent sign.
    unreadable: str = ""  # This is a cell that should have been the wanted number.
    rate: float = 1.0  # This converts the value to the account's currency.
    kind: str = ""  # `kinds.classify` sets this and the next.
    reason: str = ""
    declared: bool = False  # This is true if the user has said what the line is.

    @property
    def label(self) -> str:
        return f"line {self.row.line} {self.name or next(iter(self.words), '')!r}"

    @property
    def tag(self) -> str:
        """The line's name in a flag."""
        return f"line{self.row.line}"

    @property
    def money(self) -> float:
        """The value in the account's currency. Cash may state its amount as a quantity."""
        unvalued = math.isnan(self.value) and self.kind == "cash"
        return (self.quantity if unvalued else self.value) * self.rate


def read_lines(
    sections: list[Section], figure: str, wanted: Wanted, decimal: str | None
) -> list[Line]:
    """The lines of all sections, in which the wanted column holds this ``figure``."""
    lines: list[Line] = []
    account = ""
    for section in sections:
        columns = _figure_columns(section, figure)
        own = []
        for row, titles in _entries(section, columns, wanted):
            named = [title for title in titles if _ACCOUNT_TITLE.match(title)]
            account = re.sub(f"^{_ACCOUNT_WORD}", "", " ".join(named), flags=re.I) or account
            own.append((row, account, titles))
        lines += _with_figures(section, _described(section, own, columns, wanted), figure, decimal)
    return lines


def _figure_columns(section: Section, figure: str) -> dict[str, int]:
    """The column of each figure. Where several fit, the file cannot be checked by that figure."""
    found = {name: columns_of(section.grid.header, kinds) for name, kinds in _FIGURES.items()}
    taken = (section.key, section.column)
    columns = {name: js[0] for name, js in found.items() if len(js) == 1 and js[0] not in taken}
    return columns | {figure: section.column}


def _entries(
    section: Section, columns: dict[str, int], wanted: Wanted
) -> Iterator[tuple[Row, list[str]]]:
    """Each row that is a line of the table, and the titles directly above it."""
    grid = section.grid
    needed = lists.named_width(grid)

    def is_entry(row: Row) -> bool:
        name = row.cell(section.key)
        if name in wanted.assets or (row.width > 1 and re.fullmatch(r"[A-Z.]{1,5}", name)):
            return True
        if any(is_number(_bare(row.value(j))) for j in columns.values()):
            return row.width >= needed or row.filled > 2 or "cash" in name.lower()
        return row.filled > 2 and (row.numeric or row.filled >= needed - 1)

    def text(row: Row) -> str:
        return " ".join(filter(None, row.cells))

    titles: list[str] = []
    for row in section.above:
        earlier_table = row.filled > 2 or (row.width >= needed and is_entry(row))
        titles = [] if earlier_table else [*titles, text(row)]
    for row in grid.rows:
        if is_entry(row):
            lists.require_within_header(grid, row)
            yield row, titles
            titles = []
        else:
            titles.append(text(row))


def _described(
    section: Section,
    entries: list[tuple[Row, str, list[str]]],
    columns: dict[str, int],
    wanted: Wanted,
) -> list[Line]:
    """Lines that have everything but their figures."""
    grid, key = section.grid, section.key

    def find(kinds: Sequence[str]) -> list[int]:
        return [j for j in columns_of(grid.header, kinds) if j != key]

    def present(row: Row, places: Sequence[int]) -> list[str]:
        return [row.cell(j) for j in places if not is_missing(row.cell(j))]

    accounts = find(headers.ACCOUNT)[:1]
    if wanted.account_column is not None:
        accounts = [lists.named_column(grid, wanted.account_column)]
    texts = [j for j in range(len(grid.header)) if j not in (key, *columns.values())]
    descriptions, classes, identities, currencies = map(
        find, (headers.DESCRIPTION, headers.CLASS, headers.IDENTITY, headers.CURRENCY)
    )
    of_whole = bool(columns_of(grid.header, [headers.SHARE_OF_WHOLE]))
    sides = [j for j in find(headers.SIDE) if j in texts]
    lines = []
    heading: tuple[object, ...] = (grid.sheet.title, *filter(None, grid.header))
    titles: list[str] = []
    for row, account, above in entries:
        titles = above or titles
        name = row.cell(key)
        if name not in wanted.assets:
            name = "" if is_missing(name) and name != "NA" else name
            name = plain if (plain := _FOOTNOTE.sub("", name)) in wanted.assets else name
        words = [cell for cell in present(row, texts) if not is_number(cell)]
        account = "".join(present(row, accounts)) if accounts else account
        line = Line(
            row,
            name,
            account,
            (*heading, *titles),
            [word for word in words if word != account or not name],
            " ".join(present(row, descriptions)),
            present(row, classes),
            present(row, identities),
            columns,
        )
        stated = "".join(present(row, currencies[:1]))
        line.price_currency = _currency(section, row, columns.get("price"), stated)
        line.currency = _currency(section, row, columns.get("value"), stated)
        line.of_whole = of_whole
        line.side = " ".join(present(row, sides[:1]))
        lines.append(line)
    return lines


def _currency(section: Section, row: Row, j: int | None, stated: str) -> str:
    """A figure's currency, from its cell, a unit beside it, its header, or the line's own."""
    places = [stated]
    if j is not None:
        header = section.grid.header
        beside = row.cell(j + 1) if header[j + 1 : j + 2] in ([""], []) else ""
        places = [row.cell(j), beside, re.sub(r"\((p|pence)\)", " GBX", header[j]), stated]
        places += [_SIGNS[sign] for sign in _SIGNS if sign in row.cell(j) + header[j]]
    codes = (match[0] for text in places if (match := CURRENCY.search(text)))
    return next(codes, "$" if "$" in places else stated).replace("GBp", "GBX").upper()


def _bare(cell: Value) -> Value:
    """A figure's cell without a currency's code or a footnote's mark."""
    if not isinstance(cell, str) or is_number(cell):
        return cell
    return _FOOTNOTE.sub("", CURRENCY.sub("", cell)).strip()


def _with_figures(
    section: Section, lines: list[Line], figure: str, decimal: str | None
) -> list[Line]:
    """Parses all the figures together, so that they agree on one decimal mark."""
    grid = section.grid
    columns = _figure_columns(section, figure)
    places = [(line, name, j) for line in lines for name, j in columns.items()]
    cells = [_bare(line.row.value(j)) for line, _, j in places]

    def where(k: int) -> str:
        line, _, j = places[k]
        return f"{grid.source}, line {line.row.line}, column {grid.header[j]!r}"

    readable = [cell if is_number(cell) else "" for cell in cells]
    found = numbers.parse(readable, decimal, grid.sheet.separator in (",", None), where)[0]
    for (line, name, j), cell, value, percent in zip(places, cells, *found, strict=True):
        line.wanted = figure
        if name == "weight":
            line.percent = bool(percent)
        wrong = (percent and name != "weight") or not (is_number(cell) or is_missing(str(cell)))
        setattr(line, name, math.nan if wrong else float(value))
        if wrong and name == figure:
            line.unreadable = f"{line.row.cell(j)!r} under {grid.header[j]!r}"
    return lines
