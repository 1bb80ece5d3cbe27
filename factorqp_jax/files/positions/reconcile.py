"""Sorts a statement's lines into accounts, and checks that each account adds up.

A check that fails gives a doubt: a sentence that names the lines, and the setting that settles it.
"""

import collections
import itertools
import math
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from factorqp_jax.files.lists import Wanted
from factorqp_jax.files.numbers import is_number
from factorqp_jax.files.positions import kinds, repeats
from factorqp_jax.files.positions.kinds import CASH, OUT, SECURITY, TOTAL, UNKNOWN
from factorqp_jax.files.positions.lines import CURRENCY, Line
from factorqp_jax.files.positions.repeats import Repeat
from factorqp_jax.files.positions.totals import is_explained
from factorqp_jax.inputs.labels import listing, plainly

_APART = 0.02  # A price and a value that were taken minutes apart may differ by this share.
_OTHER_COMPANY = 1.05  # The prices of two lines of one security differ by less than this factor.
_MOST_PERCENT = 110
_DOLLARS = ("USD", "CAD", "AUD", "NZD", "HKD", "SGD")


class Account(NamedTuple):
    name: str
    lines: list[Line]
    doubts: list[str]

    def of_kind(self, kind: str) -> list[Line]:
        return [line for line in self.lines if line.kind == kind]

    def remarks(self) -> list[str]:
        """What became of each line that is neither a security nor cash."""
        reasons: dict[str, list[Line]] = {}
        for line in self.of_kind(OUT):
            reasons.setdefault(line.reason, []).append(line)
        remarks = [f"left out ({why}): {labels(lines, 20)}" for why, lines in reasons.items()]
        if totals := self.of_kind(TOTAL):
            remarks.append(f"the lines agree with the totals in {labels(totals)}")
        return remarks


def labels(lines: Iterable[Line], most: int = 6) -> str:
    names = [line.label for line in lines]
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def treat(wanted: Wanted, lines: Iterable[Line], treatment: str) -> str:
    return wanted.how("treat", treatment, [line.tag for line in lines])


def accounts_in(lines: list[Line], wanted: Wanted, source: str) -> dict[str, list[Line]]:
    """Each account's classified lines. A line that names no account belongs to the one above."""
    kinds.classify(lines, wanted, source)
    names = dict.fromkeys(x.account for x in lines if x.account and x.kind in (SECURITY, CASH))
    all_named = all(line.account for line in lines if line.kind == SECURITY)
    accounts: dict[str, list[Line]] = {}
    current = next(iter(names), "")
    for line in lines:
        if len(names) > 1 and all_named and line.kind == CASH and not line.account:
            raise ValueError(
                f"{source}: {line.label} is cash, but names no account. Add its account, or give "
                f"{treat(wanted, [line], 'out')}"
            )
        current = line.account if line.account in names else current
        accounts.setdefault(current, []).append(line)
    if wanted.account is not None and wanted.account not in accounts:
        raise ValueError(
            f"{source} has no account {wanted.account!r}. It has {listing(names, 20) or 'none'}. "
            f"Name their column with {wanted.how('account_column', 'NAME')}"
        )
    return accounts


def reconciled(accounts: dict[str, list[Line]], wanted: Wanted) -> list[Account]:
    """The accounts that were asked for, each with its doubts. Pooling checks each, then joins."""
    file = [line for lines in accounts.values() for line in lines]
    found = []
    for name, lines in accounts.items():
        if wanted.account in (None, name):
            doubts = [*_each_line(lines, wanted), *_currencies(lines, wanted)]
            doubts = doubts or [*_identities(lines, wanted)] or [*_sums(lines, file, wanted)]
            doubts = doubts or [*_one_whole(lines, wanted)]
            found.append(Account(name, lines, doubts))
    if not wanted.pool or len(found) == 1:
        return found
    doubts = [doubt for account in found for doubt in account.doubts]
    return [Account("", file, doubts or [*_currencies(file, wanted)])]


def _each_line(lines: list[Line], wanted: Wanted) -> Iterator[str]:
    # A tax lot needs no figures of its own if a summary line has them.
    summed_up = {line for repeat in _lots(lines) if repeat.certain for line in repeat.again}
    for line in lines:
        if line.kind not in (SECURITY, CASH) or line in summed_up:
            continue
        if lack := _lack(line):
            advice = f"Correct it, or give {treat(wanted, [line], 'out')}"
            yield f"line {line.row.line}: {lack}, so {line.name!r} has no value. {advice}"
        elif line.kind == SECURITY and not line.declared:
            yield from _arithmetic(line, wanted)


def _lack(line: Line) -> str:
    """Why the line lacks the figure that is needed, if it does. Blank cash is no cash."""
    if line.unreadable:
        return f"{line.unreadable} is not a number"
    if line.kind == CASH:
        blank = math.isnan(line.money) and math.isnan(line.weight)
        others = (cell for cell in line.row.cells if cell != line.account and is_number(cell))
        misplaced = blank and any(re.search("[1-9]", cell) for cell in others)
        return "the amount is in another column" if misplaced else ""
    if not math.isnan(getattr(line, line.wanted)):
        return ""
    return "expected a quantity" if line.wanted == "quantity" else "the number is missing"


def _arithmetic(line: Line, wanted: Wanted) -> Iterator[str]:
    """Quantity times price is the value, sign included."""
    figures = (line.quantity, line.value, line.weight)
    if any(x > 0 for x in figures) and any(x < 0 for x in figures):
        yield (
            f"{line.label} has figures of both signs. Give {treat(wanted, [line], 'short')} if it "
            f"is a short position, or {treat(wanted, [line], 'long')}"
        )
    elif line.wanted != "weight" and line.name in wanted.assets and not _multiplies(line, wanted):
        side = "short" if line.quantity < 0 else "long"
        yield (
            f"{line.label}: {line.quantity:,.10g} at {line.price:,.10g} is not its value of "
            f"{line.value:,.2f}. Correct it, or give {treat(wanted, [line], side)} if its "
            f"{line.wanted} is right"
        )


def _multiplies(line: Line, wanted: Wanted) -> bool:
    """Whether quantity times price is the value. A price may be in pence, or per 100 of face."""
    product = abs(line.quantity * line.price) * (line.multiplier if line.multiplier > 0 else 1)
    converted = line.price_currency not in ("", "$", "GBX", line.currency)
    if math.isnan(product + line.value) or converted:
        return True
    if line.currency in wanted.rates:  # The user has said how far its value is converted.
        return True
    rounding = 0.5 + 0.005 * abs(line.quantity) + _APART * abs(line.value)
    return any(abs(product * unit - abs(line.value)) <= rounding for unit in (1, 0.01))


def _currency_of(line: Line) -> str:
    """The currency of a line's value. Cash may name it, unless the value is a converted one."""
    in_pounds = abs(line.value) < abs(line.quantity * line.price) / 50
    if line.currency == "GBX" and in_pounds:
        return "GBP"
    if line.kind == CASH and abs(line.value - line.quantity) > 0.005 * abs(line.value) + 1:
        return ""
    named = CURRENCY.search(f"{line.name} {line.description}") if line.kind == CASH else None
    return line.currency or (named[0] if named else "")


def _currencies(lines: list[Line], wanted: Wanted) -> Iterator[str]:
    """All values are in one currency, after the rates that the user gave."""
    counted = [line for line in lines if line.kind in (SECURITY, CASH) and line.wanted != "weight"]
    groups: dict[str, list[Line]] = {}
    in_pence = any(_currency_of(line) == "GBX" for line in counted)
    for line in counted:
        # Shares may be valued in pence, but cash that names no currency is in pounds.
        currency = _currency_of(line) or ("GBP" if in_pence and line.kind == CASH else "")
        line.rate = wanted.rates.get(currency, 1.0)
        if currency and currency not in wanted.rates and not line.declared and line.money != 0:
            groups.setdefault(currency, []).append(line)
    if groups.keys() & set(_DOLLARS):
        groups.pop("$", None)
    if len(groups) > 1 and not _follow_weights(counted):
        base = max(groups, key=lambda c: sum(100 * (x.kind == SECURITY) + 1 for x in groups[c]))
        foreign = [currency for currency in groups if currency != base]
        strangers = [line for currency in foreign for line in groups[currency]]
        rates = " ".join(wanted.how("rates", "RATE", [currency]) for currency in foreign)
        yield (
            f"the values are in several currencies: {base}, and {listing(foreign)} in "
            f"{labels(strangers)}. Give the worth of one unit in {base} with {rates}, which is 1 "
            f"if the file has converted them, or give {treat(wanted, strangers, 'out')}"
        )


def _follow_weights(lines: list[Line]) -> bool:
    """Whether the values are in proportion to the file's weights, and so in one currency."""
    values, weights = ([getattr(line, name) for line in lines] for name in ("money", "weight"))
    total, whole = (sum(map(abs, figures)) for figures in (values, weights))
    pairs = zip(values, weights, strict=True)
    return (
        total > 0
        and whole > 0
        and all(abs(v / total - w / whole) < 2e-4 + 0.005 * abs(v / total) for v, w in pairs)
    )


def _by_name(lines: list[Line], *which: str) -> list[list[Line]]:
    """The lines of each name that has several. A line without a name continues the one above."""
    groups = collections.defaultdict(list)
    name = ""
    for line in lines:
        name = line.name or name
        if line.kind in which:
            groups[name].append(line)
    return [group for group in groups.values() if len(group) > 1]


def _lots(lines: list[Line]) -> list[Repeat]:
    groups = (g for g in _by_name(lines, SECURITY) if not any(line.declared for line in g))
    return [repeat for group in groups if (repeat := repeats.among_lots(group))]


def _identities(lines: list[Line], wanted: Wanted) -> Iterator[str]:
    """The lines that share a name are about one security, and stand in one table."""
    for group in _by_name(lines, SECURITY, CASH):
        group = [line for line in group if not line.declared and line.name]
        if len({line.heading for line in group}) > 1 and not wanted.pool:
            yield (
                f"{labels(group)} stand in different tables or under different titles, as if in "
                f"several accounts. Read one with {wanted.how('table', 'N')}, or add them up with "
                f"{wanted.how('pool')}"
            )
        elif difference := _difference([line for line in group if line.kind == SECURITY]):
            out, add = (treat(wanted, group[1:], treatment) for treatment in ("out", "long"))
            yield (
                f"{labels(group)} differ in {difference}, so they may be different securities. "
                f"Leave out those that are not the model's, as in {out}, or add them up with {add}"
            )


def _difference(group: list[Line]) -> str:
    """What tells these lines apart, if anything does. Equal prices outweigh other descriptions."""
    prices = [abs(x.value / x.quantity) if x.quantity and x.value > 0 else x.price for x in group]
    prices = [own if own > 0 else line.price for own, line in zip(prices, group, strict=True)]
    prices = [price for price in prices if price > 0]
    if prices and max(prices) > _OTHER_COMPANY * min(prices):
        return "price"
    features: dict[str, set[object]] = {
        "exchange or code": {tuple(line.identity) for line in group if line.identity},
        "currency": {line.price_currency for line in group if line.price_currency},
    }
    if len(prices) < len(group):
        features["name"] = {plainly(x.description.split()[0]) for x in group if x.description}
    return next((name for name, seen in features.items() if len(seen) > 1), "")


def _sums(lines: list[Line], file: list[Line], wanted: Wanted) -> Iterator[str]:
    """No line is counted twice, and the lines agree with the totals."""
    for line in lines:
        # "Total cash" may be the only statement of the cash.
        if line.kind == TOTAL and "cash" in line.name.lower() and "invest" not in line.name.lower():
            others = any(other.kind == CASH for other in lines)
            line.kind = TOTAL if others or is_explained(line, lines, (), []) else CASH
    cash = repeats.among_cash([line for line in lines if line.kind == CASH])
    suspects = [_lots(lines), [cash] if cash else []]
    for found, verdict in zip(suspects, _verdicts(lines, file, suspects), strict=True):
        for repeat in found:
            if verdict or (verdict is None and repeat.certain):
                for line in repeat.again:
                    line.kind, line.reason = OUT, "counted in another line"
            elif verdict is None:
                yield _repeat_doubt(repeat, wanted)
                return
    for line in lines:
        if line.kind not in (TOTAL, UNKNOWN):
            continue
        out = treat(wanted, [line], "out")
        has_figure = not math.isnan(line.value) or not math.isnan(line.weight)
        if (has_figure or line.kind == TOTAL) and is_explained(line, lines, (), file):
            line.kind = TOTAL
        elif line.kind == UNKNOWN:
            yield (
                f"{line.label} is no security, and no sum of other lines. Give "
                f"{treat(wanted, [line], 'cash')} if it can be spent, or {out}"
            )
        else:
            figure = "money" if not math.isnan(line.value) else line.wanted
            parts = (getattr(x, figure) for x in lines if x.kind in (SECURITY, CASH))
            yield (
                f"{line.label} states {getattr(line, figure):,.2f}, but the lines add up to "
                f"{math.fsum(x for x in parts if not math.isnan(x)):,.2f}. A line may be missing "
                f"or repeated. If the lines are right, give {out}"
            )


def _verdicts(
    lines: list[Line], file: list[Line], suspects: list[list[Repeat]]
) -> list[bool | None]:
    """For each list of suspects, whether the totals agree best without them. None is a tie."""
    if not any(suspects):
        return [None] * len(suspects)
    totals = [line for line in lines if line.kind in (TOTAL, UNKNOWN)]
    failures = {}
    for choice in itertools.product((False, True), repeat=len(suspects)):
        dropped = itertools.chain.from_iterable(itertools.compress(suspects, choice))
        skipped = {line for repeat in dropped for line in repeat.again}
        failures[choice] = sum(not is_explained(total, lines, skipped, file) for total in totals)
        # A column of weights has a total too, which is 100%.
        counted = (x for x in lines if x.kind in (SECURITY, CASH) and x not in skipped)
        whole = sum(line.weight for line in counted if not math.isnan(line.weight))
        failures[choice] += min(abs(whole - 1), abs(whole / 100 - 1)) > 0.002
    best = [choice for choice, count in failures.items() if count == min(failures.values())]
    return [votes[0] if len(set(votes)) == 1 else None for votes in zip(*best, strict=True)]


def _one_whole(lines: list[Line], wanted: Wanted) -> Iterator[str]:
    """Shares of one account do not add up to much more than all of it."""
    counted = [
        x for x in lines if x.kind in (SECURITY, CASH) and x.of_whole and not math.isnan(x.weight)
    ]
    whole = math.fsum(line.weight * (100 if line.percent else 1) for line in counted)
    if whole > _MOST_PERCENT and not wanted.pool:
        yield (
            f"its shares of the account add up to {whole:.0f}%, as if it had several accounts. "
            f"Name their column with {wanted.how('account_column', 'NAME')}, or take the lines as "
            f"they are with {wanted.how('pool')}"
        )


def _repeat_doubt(repeat: Repeat, wanted: Wanted) -> str:
    first = repeat.again[0]
    treatment = "cash" if first.kind == CASH else "short" if first.quantity < 0 else "long"
    fault = "may state again what is in" if repeat.adds_up else "are lots that do not add up to"
    return (
        f"{labels(repeat.again)} {fault} {labels(repeat.kept)}. Give "
        f"{treat(wanted, repeat.again, 'out')} to count that once, or "
        f"{treat(wanted, repeat.again, treatment)} to add them up"
    )
