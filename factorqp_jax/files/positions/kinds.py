"""Says what each line of a statement is. Its words suggest a kind, and its figures can veto it."""

import math
import re
from collections.abc import Collection

from factorqp_jax.files.grid import SUMMARY
from factorqp_jax.files.lists import Wanted
from factorqp_jax.files.notes import note
from factorqp_jax.files.positions.lines import CURRENCY, Line
from factorqp_jax.inputs.labels import listing

SECURITY, CASH, TOTAL, OUT = "security", "cash", "total", "out"
UNKNOWN = "unknown"  # This line has a value and nothing else. It is a total if the sums say so.
TREATMENTS = {"out": OUT, "cash": CASH, "long": SECURITY, "short": SECURITY}

TOTAL_WORD = re.compile(r"\b(sub)?totals?\b|summe\b|\bgesamt", re.I)
_CASH_WORD = re.compile(
    r"\bcash\b|money market|\bsweep\b|uninvested|pending activity|guthaben|\bbarmittel|\*\*$", re.I
)
_MONEY_WORD = re.compile(r"dollar|euro\b|pound|sterling|\byen\b|franc|currency|balance|forex", re.I)
_DERIVATIVE = re.compile(r"\b(futures?|forwards?|swaps?|fx)\b", re.I)
_SHORT = re.compile(r"s|short( positions?| sales?)?|leerverkauf", re.I)


def classify(lines: list[Line], wanted: Wanted, source: str) -> None:
    """Sets each line's kind, and gives a short position its sign."""
    # Where an ordinary holding's class says "Cash", that column means the type of the account.
    held = (line for line in lines if line.name in wanted.assets and not _is_currency(line.name))
    ordinary = {word for line in held if _is_priced(line) for word in line.classes}
    used = set()
    for line in lines:
        keys = [key for key in (line.tag, line.name) if key in wanted.treat]
        used.update(keys)
        treatment = wanted.treat[keys[0]] if keys else None
        if treatment:
            line.kind = TREATMENTS[treatment]
            line.declared = True
            line.reason = "as asked"
        else:
            line.kind, line.reason = _kind(line, wanted.assets, ordinary)
            sides = line.side, str(line.heading[-1])  # A title may say "Short positions".
            treatment = "short" if any(map(_SHORT.fullmatch, sides)) else None
        if line.kind == SECURITY and treatment in ("long", "short"):
            sign = 1 if treatment == "long" else -1
            line.quantity = sign * abs(line.quantity)
            line.value = sign * abs(line.value)
            line.weight = sign * abs(line.weight)
    if unused := sorted(wanted.treat.keys() - used):
        note(f"{source} has no {listing(unused)}, so what treat says of that was not used")


def _is_currency(name: str) -> bool:
    return bool(CURRENCY.fullmatch(name))


def _is_priced(line: Line) -> bool:
    """Whether the figures show units that are not units of money."""
    if line.quantity and not math.isnan(line.quantity) and not math.isnan(line.value):
        return abs(abs(line.value / line.quantity) - 1) > 0.005
    return not math.isnan(line.price) and abs(line.price - 1) > 0.005 and line.price != 0


def _kind(line: Line, assets: Collection[str], ordinary: set[str]) -> tuple[str, str]:
    """The line's kind, and the reason if it is left out."""
    counted = not math.isnan(line.quantity)
    bare = "quantity" in line.columns and not counted and math.isnan(line.price)
    priced = _is_priced(line)
    labels = [line.name] if line.name else line.words
    classes = [word for word in line.classes if word not in ordinary]

    def says(pattern: re.Pattern[str], cells: list[str]) -> bool:
        return any(map(pattern.search, cells))

    cash_class = says(_CASH_WORD, classes)
    cash_words = says(_CASH_WORD, [line.description, *classes])
    if _is_currency(line.name):
        # A currency's code may be a fund's ticker too. Foreign cash is priced at its rate.
        described = cash_words or says(_MONEY_WORD, [line.description, *classes])
        if cash_class or (described and not priced) or bare:
            return CASH, ""
        plain = not priced and not line.description and line.name not in assets
        foreign = described and line.name not in assets and len(line.description.split()) <= 3
        return (CASH if plain or foreign else SECURITY), ""
    if line.name in assets:
        return (CASH if bare and says(_CASH_WORD, labels) else SECURITY), ""
    if says(TOTAL_WORD, labels) and math.isnan(line.price):
        blank = all(map(math.isnan, (line.value, line.weight, line.quantity)))
        return (OUT, "a total without a figure") if blank else (TOTAL, "")
    if SUMMARY.fullmatch(labels[0] if labels else "") and not line.name.isupper():
        return (TOTAL, "") if labels[0].lower().startswith("sum") else (OUT, "a summary")
    figures = [x for x in (line.value, line.weight) if not math.isnan(x)] or [line.quantity]
    if not any(figures):
        return (CASH, "") if says(_CASH_WORD, labels) else (OUT, "worth nothing")
    derivative = says(_DERIVATIVE, classes) or (bare and says(_DERIVATIVE, labels))
    if derivative:
        return OUT, "a derivative"
    # A fund's name may contain the word "cash", so a description counts only with the figures.
    like_money = bare or ((counted and "value" in line.columns) or line.price == 1)
    named = says(_CASH_WORD, labels) or cash_class
    if not priced and (named or (cash_words and like_money)):
        return CASH, ""
    if cash_class and not math.isnan(line.weight) and line.wanted == "weight":
        return CASH, ""
    if (bare or not line.name) and math.isnan(line.price):
        return UNKNOWN, ""
    return SECURITY, ""
