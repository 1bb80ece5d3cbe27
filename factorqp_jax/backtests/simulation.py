"""One history: the scan that asks the policy, charges its trades and lets the weights drift."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from factorqp_jax.backtests.failures import Verdict
from factorqp_jax.backtests.result import Backtest
from factorqp_jax.constraints import Trading, costs_of
from factorqp_jax.inputs.records import fields, order_of, relabelled, replaced
from factorqp_jax.objectives.statement import is_bad, trading_cost
from factorqp_jax.status import Status, is_usable
from factorqp_jax.support.arrays import choose, finite, first_true, varying_like


class Now(NamedTuple):
    """What a policy sees on a date t."""

    history: Array  # returns[t - window : t], with NaN for gaps
    weights: Array  # The holdings, as they have drifted.
    features: Any  # Row t of each feature.
    index: Array  # type: ignore[assignment]


class Market(NamedTuple):
    returns: Array  # (dates, p)
    cash: Array  # (dates,), or one number
    trading: Trading  # The costs, with the initial weights as ``previous``.
    rates: dict[str, Array]  # The costs that change by date, each (dates, p or 1).


class Book(NamedTuple):
    """What one date hands to the next."""

    weights: Array
    wealth: Array
    end: Array  # The Status that ended the history, or SOLVED while it goes on.


def simulate(
    decide: Callable[[Array, Array, Array], tuple[Backtest, Verdict | None]],
    market: Market,
    window: int,
    every: int,
    stage: tuple[Array, int, Book] | None = None,
) -> tuple[Book, Backtest, Verdict | None]:
    """Runs one history. A period is a rebalance and the dates up to the next one.

    ``decide(history, weights, t)`` gives one date's weights, status and breaches, and the verdict
    of its solve if it made one. The verdicts come back with an entry for each period.

    A ``stage`` runs only some periods. It holds the first one's number, their count, and the book
    so far. The last stage may run past the last date.
    """
    (dates, p), dtype = market.returns.shape, market.returns.dtype
    cash, every = jnp.broadcast_to(market.cash, (dates,)), min(every, dates - window)
    periods = -(-(dates - window) // every)
    first, count, before = stage or (0, periods, None)

    # Reverse mode runs the policy again, and so keeps none of its workspace.
    @jax.checkpoint
    def ask(weights: Array, t: Array) -> tuple[Backtest, Verdict | None]:
        history = lax.dynamic_slice_in_dim(market.returns, t - window, window)
        answer, verdict = decide(history, weights, t)
        own = fields(answer)
        usable = is_usable(own.status)
        status = first_true({Status.INVALID_INPUT: usable & is_bad(own.weights)}, own.status)
        held = jnp.where(is_usable(status), finite(own.weights).astype(dtype), weights)
        return replaced(answer, weights=held, status=status), verdict

    def day(book: Book, held: Array, status: Array, row: Any) -> tuple[Book, Backtest]:
        earned, rate = finite(row[0]), finite(row[1])
        costs = trading_cost(replaced(market.trading, previous=book.weights, **row[2]), held)
        gain = jnp.sum(held * earned) + (1 - jnp.sum(held)) * rate - costs
        broken = jnp.any(jnp.isinf(row[0]) & (held != 0)) | is_bad(row[1])
        for name, cost in row[2].items():  # An asset that is not listed yet may have no cost.
            due = held < 0 if name == "short_cost" else held != book.weights
            broken |= is_bad(jnp.where(due, cost, 0), least=0)
        checks = {Status.INVALID_INPUT: broken, Status.RUINED: gain <= -1}
        end = jnp.where(book.end != Status.SOLVED, book.end, first_true(checks))
        going, began = end == Status.SOLVED, book.end == Status.SOLVED
        wealth = jnp.where(going, book.wealth * (1 + gain), 0)
        # A history that has ended keeps its last weights, so that the policy has sound input.
        drifted = jnp.where(
            going, held * (1 + earned) / jnp.where(going, 1 + gain, 1), book.weights
        )

        def shown(value: Array, kept: Array = began) -> Array:
            return jnp.where(end == Status.INVALID_INPUT, jnp.nan, jnp.where(kept, value, 0))

        return Book(drifted, wealth, end), Backtest(
            returns=shown(gain),
            wealth=shown(wealth),
            weights=shown(held),
            turnover=shown(jnp.sum(jnp.abs(held - book.weights))),
            costs=shown(costs),
            status=jnp.where(going, status, end),
            missing=jnp.sum(began & jnp.isnan(row[0]) & (held != 0), dtype=jnp.int32),
            cash=shown(rate),
        )

    def period(book: Book, inputs: tuple[Array, Any]) -> tuple[Book, Any]:
        number, rows = inputs
        answer, verdict = ask(book.weights, window + number * every)
        wanted = fields(answer)

        def each(book: Book, inputs: tuple[Array, Any]) -> tuple[Book, Backtest]:
            trades, row = inputs
            held = jnp.where(trades, wanted.weights, book.weights)
            book, today = day(book, held, jnp.where(trades, wanted.status, 0), row)
            if wanted.breaches is not None:
                used = trades & is_usable(fields(today).status)
                today = replaced(today, breaches=jnp.where(used, wanted.breaches, 0))
            return book, relabelled(today, order_of(answer))

        book, days = lax.scan(each, book, (jnp.arange(every) == 0, rows))
        return book, (days, verdict)

    def by_period(values: Array) -> Array:
        """Groups the dates by period. Zeros pad the end, and their results are thrown away."""
        padded = -(-periods // count) * count
        padding = [(0, padded * every - (dates - window))] + [(0, 0)] * (values.ndim - 1)
        whole = jnp.pad(values[window:], padding).reshape(padded, every, *values.shape[1:])
        return lax.dynamic_slice_in_dim(whole, first, count) if stage else whole

    initial = market.trading.previous
    invalid = is_bad(initial) | is_bad(*costs_of(market.trading), least=0)
    book = Book(
        jnp.broadcast_to(finite(initial), (p,)),
        jnp.ones((), dtype),
        first_true({Status.INVALID_INPUT: invalid}),
    )
    book = book if before is None else choose(jnp.equal(first, 0), book, before)
    rows = jax.tree.map(by_period, (market.returns, cash, market.rates))
    inputs = first + jnp.arange(count, dtype=jnp.int32), rows
    book, (result, verdicts) = lax.scan(period, varying_like(book, market), inputs)
    kept = count * every if stage else dates - window
    result = jax.tree.map(lambda a: a.reshape(count * every, *a.shape[2:])[:kept], result)
    return book, result, verdicts
