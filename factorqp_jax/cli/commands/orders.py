"""``factorqp orders`` prints the orders in shares that take each account to its portfolio."""

import functools
from argparse import Namespace
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from factorqp_jax import plots
from factorqp_jax.cli import inputs
from factorqp_jax.cli.arguments import UsageError
from factorqp_jax.cli.book import Book
from factorqp_jax.cli.commands.shared import describe_problem, describe_solution
from factorqp_jax.cli.mandate import Request
from factorqp_jax.cli.output import picture, print_summary, printable, write_csv
from factorqp_jax.files.notes import note
from factorqp_jax.inputs.labels import listing
from factorqp_jax.shares.allocation import allocate
from factorqp_jax.solution import Solution
from factorqp_jax.status import SolveError, Status, is_usable

_MOST_TOLD = 3  # The last note repeats the breaches of so many accounts.


class Outcome(NamedTuple):
    """What becomes of one account. If it ``failed``, it keeps its shares."""

    name: str
    status: str
    held: np.ndarray
    shares: np.ndarray
    wealth: float
    costs: float
    tracking_error: float
    breaches: str
    failed: str


def run(args: Namespace) -> None:
    given = inputs.load(args)
    book = Book(args, given)
    mandate = Request(args, given, book)
    if args.plot and book.has_many:
        raise UsageError("--plot draws one account. Choose it with --account NAME")
    solution = mandate.solve(given.model, inputs.mean_returns(args, given))
    if not np.ndim(solution.status):  # Nothing in this mandate depends on the account.
        size = len(book.accounts)
        solution.check()
        solution = jax.tree.map(lambda a: np.broadcast_to(a, (size, *a.shape)), solution)
    if not book.has_many:
        solution[0].check()
    outcomes = _outcomes(given, mandate, book, solution)
    lines = describe_problem(args, given, mandate)
    if book.has_many:
        lines |= _describe_book(book, outcomes)
    else:
        lines |= _describe_account(book, outcomes[0], solution[0])
    picture(args.plot, functools.partial(plots.weights, solution[0]))
    write_csv(_table(book, outcomes))
    print_summary(lines)
    if passing := [outcome for outcome in outcomes if outcome.breaches]:
        told = [
            f" in {own.name!r}: {own.breaches}" if book.has_many else f": {own.breaches}"
            for own in passing[:_MOST_TOLD]
        ]
        if rest := passing[_MOST_TOLD:]:
            told.append(f" and in {listing(own.name for own in rest)}")
        note(f"the orders breach the mandate{';'.join(told)}")
    if failed := [*book.refused, *(outcome.name for outcome in outcomes if outcome.failed)]:
        raise SolveError(f"these accounts have no orders: {listing(failed, 20)}")


def _outcomes(
    given: inputs.Inputs, mandate: Request, book: Book, solution: Solution
) -> list[Outcome]:
    """Rounds all accounts together, and judges the shares against the mandate."""
    before, held, wealth = book.weights, book.held, book.wealth
    solved = np.asarray(solution.weights)
    # An asset that is not traded keeps its exact weight, which a solve in float32 has rounded.
    weights = np.where(solved == before.astype(solved.dtype), before, solved)
    failures = {
        i: _failure(solution[i]) for i in np.flatnonzero(~is_usable(solution.status)).tolist()
    }
    unpriced = (weights != 0) & ~(book.prices > 0).to_numpy()
    for i in np.flatnonzero(unpriced.any(axis=1)).tolist():
        names = listing(book.prices.index[unpriced[i]])
        failures.setdefault(
            i, f"{names} are to be bought, but have no price. Give it with --quotes"
        )
    if failures and not book.has_many:
        raise ValueError(failures[0])
    weights[list(failures)] = 0
    found = allocate(
        given.model,
        weights,
        book.prices,
        wealth,
        lot=mandate.values.get("lot", 1),
        held=held,
        **mandate.for_rounding(given.model),
    )
    breaches: dict[int, dict[str, float]] = {}
    passed: Any = found.breaches
    for (i, limit), amount in passed.amount.items():
        breaches.setdefault(i, {})[limit] = amount
    shares = np.asarray(found.shares)
    outcomes = []
    for i, (name, code) in enumerate(zip(book.names, np.asarray(solution.status), strict=True)):
        status = Status(code).name
        if i in failures:
            status = "NO_PRICE" if is_usable(code) else status
            outcome = Outcome(name, status, held[i], held[i], wealth[i], 0, 0, "", failures[i])
        else:
            text = _breaches(breaches[i], mandate.origins(i)) if i in breaches else ""
            figures = wealth[i], found.costs[i], found.tracking_error[i]
            outcome = Outcome(
                name, "BREACHED" if text else status, held[i], shares[i], *figures, text, ""
            )
        outcomes.append(outcome)
    return outcomes


def _breaches(amounts: dict[str, float], origins: dict[str, str]) -> str:
    return ", ".join(
        f"{printable(limit)} by {amount:.4g}"
        + (f" (set by {origins[limit]})" if limit in origins else "")
        for limit, amount in amounts.items()
    )


def _failure(solution: Solution) -> str:
    try:
        solution.check()
    except SolveError as error:
        return str(error)
    return ""


def _table(book: Book, outcomes: list[Outcome]) -> pd.DataFrame:
    """Sales come first, and the cash after costs comes last, so the table is the next holdings."""
    prices = book.prices.to_numpy()
    rows: list[list[Any]] = []
    for own in outcomes:
        orders = own.shares - own.held
        listed = np.flatnonzero((own.shares != 0) | (own.held != 0))
        rank = np.select([orders[listed] < 0, orders[listed] > 0], [0, 1], 2)
        for j in listed[np.argsort(rank, kind="stable")]:
            value = round(own.shares[j] * prices[j], 2)
            figures = map(_plain, (orders[j], own.held[j], own.shares[j], prices[j], value))
            rows.append([own.name, book.prices.index[j], *figures, own.status])
        cash = own.wealth - np.nansum(own.shares * prices) - own.costs
        rows.append(
            [own.name, "Cash balance", "", "", "", "", f"{round(cash, 2) + 0.0:.2f}", own.status]
        )
    columns = ["account", "asset", "order", "held", "quantity", "price", "market value", "status"]
    table = pd.DataFrame(rows, columns=columns)
    if len(stale := book.stale.intersection(table.asset)):
        note(f"{listing(stale)} have no price of today, so FILE's last was used")
    if book.has_many:
        return table.set_index(["account", "asset"])
    return table.drop(columns=["account", "status"]).set_index("asset")


def _plain(number: float) -> str:
    return np.format_float_positional(round(float(number), 9) + 0.0, trim="-")


def _worth(book: Book, i: int, own: Outcome) -> str:
    cash = book.accounts[i].cash or 0.0
    positions = f"{np.count_nonzero(own.held):,} positions of {own.wealth - cash:,.2f}"
    return f"worth {own.wealth:,.2f}: {positions}, and cash of {cash:,.2f}"


def _trades(book: Book, own: Outcome) -> str:
    trades = (own.shares - own.held) * book.prices.fillna(0).to_numpy()
    sales, purchases = -trades[trades < 0], trades[trades > 0]
    return (
        f"{len(sales):,} sales of {sales.sum():,.2f}, "
        f"{len(purchases):,} purchases of {purchases.sum():,.2f}"
    )


def _describe_account(book: Book, own: Outcome, solution: Solution) -> dict[str, str]:
    cash = max(own.wealth - np.nansum(own.shares * book.prices), 0.0)
    lines = {"account": _worth(book, 0, own)}
    if remarks := book.accounts[0].remarks:
        lines["statement"] = printable("; ".join(remarks))
    lines |= describe_solution(solution)
    lines.setdefault("gap", "none: the weights are optimal")
    if own.breaches:
        lines["status"] += ", but the orders breach the mandate"
    return lines | {
        "orders": _trades(book, own),
        "cash left": f"{cash:,.2f} of {own.wealth:,.2f}, before costs of {own.costs:,.2f}",
        "rounding": f"a tracking error of {own.tracking_error:.3g} against the weights",
        "breaches": own.breaches or "none",
    }


def _describe_book(book: Book, outcomes: list[Outcome]) -> dict[str, str]:
    done = sum(not own.failed for own in outcomes)
    lines = {"accounts": f"{done:,} of {len(outcomes) + len(book.refused):,} have orders"}
    for i, own in enumerate(outcomes):
        parts = [own.status, _worth(book, i, own), *book.accounts[i].remarks]
        parts.append(own.failed or f"{_trades(book, own)}, costs of {own.costs:,.2f}")
        parts += [f"breaches: {own.breaches}"] if own.breaches else []
        lines[f"account {printable(own.name)}"] = printable("; ".join(parts))
    refused = {
        f"account {printable(n)}": printable(f"REFUSED; {why}") for n, why in book.refused.items()
    }
    return lines | refused
