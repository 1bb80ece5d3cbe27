"""Recognises the columns of a list of assets by their headers.

Each kind of column has patterns that run from the best to the worst. They match headers in lower
case and without punctuation.
"""

import re
from collections.abc import Sequence

CURRENCIES = (
    "USD|EUR|GBP|GBX|JPY|CHF|CAD|AUD|NZD|CNY|CNH|HKD|SGD|SEK|NOK|DKK|PLN|CZK|HUF|INR|KRW|TWD|BRL"
    "|MXN|ZAR|ILS|TRY|THB|IDR|MYR|PHP|CLP|SAR|AED"
)
_UNIT = f"((in)?({CURRENCIES.lower()}|base|p|pence))?"

ASSET = (
    "(issuer|holding|stock|security)?(tickers?|symbols?)(symbol)?|assets?",
    "ric|isin|cusip|sedol|permno|(asset|sec|security)?id|identifier|code",
    "(security|company|holding)?(name)?|stock|instrument",
)
SHARE_OF_WHOLE = (
    "(percent(age)?|pct)of(the|total)?(portfolio|account|acct|fund|netassets|assets|nav|total"
    "|index).*"
)
WEIGHT = (
    "(percent|pct)?(index|portfolio|fund|current|net)?(weight(s|ing)?|gewicht(ung)?)(in)?"
    "(percent|pct)?",
    SHARE_OF_WHOLE,
    "(portfolio|holdings?)(percent|pct)|allocation(percent|pct)?",
)
VALUE = (
    f"((market|mkt|cur(rent)?|position|total)?(value|val)(marketvalue)?|marktwert|wert){_UNIT}",
)
CAPITALISATION = (
    "(free)?(float)?(adj(usted)?)?(market|mkt|m)cap.*|cap(itali[sz]ation)?|marktkapitalisierung.*",
)
QUANTITY = ("(quantity|qty)+|(numberof)?shares(held)?|units|anzahl|stücke?(zahl)?", "positions?")
PRICE = (
    f"((last|close|closing|market|mark|current|share)?price|kurs){_UNIT}",
    "last|close",
    "adjclose",
)
MULTIPLIER = ("mult(iplier)?|contractsize",)
CURRENCY = (
    "(value|position)?(currency(primary)?|ccy|währung)",
    "(market|local|price)(currency|ccy)",
)
ACCOUNT = (
    "(client)?(account|acct|konto|depot)(number|num|no|id|code|nr|nummer)",
    "(client)?(account|acct|konto|depot)(name|alias)?(number)?",
    "(portfolio|client)(id|name|code|number)?|owner",
)
DESCRIPTION = ("(security|investment|company|holding|issuer)?(name|description)|bezeichnung",)
SIDE = ("(position)?(side|direction|longshort|ls)|(position)?type|position",)
IDENTITY = ("isin|cusip|sedol|(listing)?exch(ange)?|börse",)
CLASS = ("(asset|security|instrument|product)?(class|category|type)|sector|anlageklasse",)
GROUP = (
    "(gics|icb|trbc)?(sector|sektor)(name)?|group|gruppe",
    "(gics|icb)?industry(group|name)?|branche",
)
# Only a table of trades or orders has these.
TRADE = (
    "action|buysell|transaction(type)?|proceeds|comm(issions?)?(fees?)?|settle(ment|d)?(date)?",
)
# These columns hold numbers that cannot be read as weights.
AMOUNT = ("quantity|qty|shares(held)?|units|(last|close|market)?price|cost.*",)
_OTHER = ("header|date|amount|total|balance",)


def word(header: str) -> str:
    return re.sub(r"[\W_]", "", header.lower().replace("%", "percent"))


def best_columns(header: list[str], among: Sequence[int], kinds: Sequence[str]) -> list[int]:
    """The columns that match the best pattern that any column matches."""
    found = ([j for j in among if re.fullmatch(kind, word(header[j]))] for kind in kinds)
    return next(filter(None, found), [])


def columns_of(header: list[str], kinds: Sequence[str]) -> list[int]:
    """The same among all columns that have a header."""
    return best_columns(header, [j for j, name in enumerate(header) if word(name)], kinds)


def count_known(cells: list[str]) -> int:
    """How many kinds of column these cells name. A header names several, and a line of data not."""
    kinds = (ASSET[:2], DESCRIPTION, QUANTITY[:1], PRICE, VALUE, WEIGHT, CURRENCY, _OTHER)
    return sum(bool(columns_of(cells, kind)) for kind in kinds)
