"""Reads the accounts in a statement as shares and cash, for orders."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from factorqp_jax.files import headers, lists
from factorqp_jax.files.grid import Grid
from factorqp_jax.files.lists import Wanted
from factorqp_jax.files.notes import note
from factorqp_jax.files.positions import reconcile
from factorqp_jax.files.positions.kinds import CASH, OUT, SECURITY
from factorqp_jax.files.positions.lines import Line, read_lines
from factorqp_jax.files.positions.reconcile import Account, labels, treat
from factorqp_jax.files.positions.tables import find_sections
from factorqp_jax.files.sources import PathLike
from factorqp_jax.inputs.labels import listing, plainly

# A price that differs from the statement's by the first factor gets a note. The second factor is
# more than prices usually move between statements, and suggests a split or another currency.
_MOVED = 1.25
_APART = 1.8


class Holdings(NamedTuple):
    """One account. If it has doubts, its shares and cash must not be used."""

    name: str
    shares: dict[str, float]
    cash: float | None  # The cash is None if the file has no line for it.
    remarks: list[str]
    doubts: list[str]


def read_accounts(
    path: PathLike,
    wanted: Wanted,
    prices: Mapping[str, float],
    decimal: str | None = None,
    encoding: str | None = None,
    without_cash: bool = False,
) -> list[Holdings]:
    """Each account in a statement, checked against itself and against the ``prices`` in use."""

    def quantities(grid: Grid, key: int) -> int:
        named = [j for j in headers.columns_of(grid.header, headers.QUANTITY) if j != key]
        if wanted.column is None and not named:
            raise ValueError(
                f"{grid.source} has no column of quantities, which orders need. Choose among "
                f"{listing(filter(None, grid.header), 20)} with {wanted.advice}"
            )
        return lists.choose_column(grid, named, headers.QUANTITY, wanted, "quantities")

    sections = find_sections(path, encoding, wanted, quantities)
    source = sections[0].grid.source
    lines = read_lines(sections, "quantity", wanted, decimal)
    accounts = reconcile.accounts_in(lines, wanted, source)
    for line in lines:
        if without_cash and line.kind == CASH:
            line.kind, line.reason = OUT, "replaced by --cash"
    found = reconcile.reconciled(accounts, wanted)
    held = (line for own in found if not own.doubts for line in own.of_kind(SECURITY))
    if moved := {x.name: None for x in held if _MOVED < _factor(x, prices) <= _APART}:
        note(
            f"{source} values {listing(moved)} far from the prices in use. Check for a split or "
            "another currency"
        )
    return [_holdings(account, wanted, prices) for account in found]


def _holdings(account: Account, wanted: Wanted, prices: Mapping[str, float]) -> Holdings:
    held = [line for line in account.of_kind(SECURITY) if line.quantity]
    shares: dict[str, float] = {}
    for line in held:
        shares[line.name] = shares.get(line.name, 0) + line.quantity
    cash = [line for line in account.of_kind(CASH) if not math.isnan(line.money)]
    remarks = [f"the cash is in {labels(cash)}"] if cash else []
    remarks += account.remarks()
    doubts = account.doubts or list(_against_prices(held, wanted, prices))
    total = math.fsum(line.money for line in cash) if account.of_kind(CASH) else None
    return Holdings(account.name, shares, total, remarks, doubts)


def _factor(line: Line, prices: Mapping[str, float]) -> float:
    """The factor between the price in use and the statement's, which is at least 1 or NaN."""
    if not line.quantity or line.declared:
        return math.nan
    stated = line.price * line.rate if math.isnan(line.value) else line.money / line.quantity
    return _between(stated, prices.get(line.name, math.nan))


def _between(a: float, b: float) -> float:
    return math.inf if a * b == 0 else max(abs(a / b), abs(b / a))


def _spellings(names: list[str], wanted: Wanted) -> str:
    """Advice for names such as BRK.B for BRK-B. If one is left out, the orders buy it again."""

    def bare(name: object) -> str:
        return "".join(filter(str.isalnum, plainly(str(name))))

    known = {bare(asset): asset for asset in sorted(wanted.assets, key=str)}
    pairs = [f"{n!r} is the model's {known[bare(n)]!r}" for n in names if bare(n) in known]
    return f"If {' or '.join(pairs[:5])}, spell it so in the file. " if pairs else ""


def _against_prices(held: list[Line], wanted: Wanted, prices: Mapping[str, float]) -> Iterator[str]:
    if unknown := [line for line in held if line.name not in wanted.assets]:
        names = list(dict.fromkeys(line.name for line in unknown))
        yield (
            f"it holds {listing(names)}, which the model lacks. {_spellings(names, wanted)}"
            f"Add them to it, or give {treat(wanted, unknown, 'out')} to keep them outside "
            f"the account, or {treat(wanted, unknown, 'cash')} if they can be spent"
        )
    elif unpriced := [line for line in held if not prices.get(line.name, 0) > 0]:
        yield f"{labels(unpriced)} are held, but have no recent price. Give it with --quotes"
    elif apart := [
        x for x in held if _factor(x, prices) > _APART or _is_foreign(x, wanted, prices)
    ]:
        sides = {
            side: [x for x in apart if (x.quantity < 0) == (side == "short")]
            for side in ("long", "short")
        }
        accept = " ".join(treat(wanted, lines, side) for side, lines in sides.items() if lines)
        yield (
            f"{labels(apart)} are valued far from the prices in use. Check for a split or another "
            f"currency. Give prices in the account's currency with --quotes, or {accept} if the "
            "quantities and the prices in use are right"
        )


def _is_foreign(line: Line, wanted: Wanted, prices: Mapping[str, float]) -> bool:
    """Whether the value was converted from the line's own currency, and the price in use not."""
    local = line.value / line.quantity if math.isnan(line.price) else line.price
    converted = line.currency in wanted.rates or line.price_currency not in ("", line.currency)
    return converted and _between(local, prices[line.name]) < _factor(line, prices) / 1.01
