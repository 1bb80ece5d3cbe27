"""One history: the scan that asks the policy, charges its trades and lets the weights drift."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from factorqp_jax.backtests.failures import Verdict
from factorqp_jax.backtests.policy import Answer, Now
from factorqp_jax.backtests.result import Backtest
from factorqp_jax.constraints import Trading, costs_of
from factorqp_jax.inputs.records import fields, order_of, relabelled, replaced
from factorqp_jax.objectives.statement import is_bad, trading_cost
from factorqp_jax.status import Status, is_usable
from factorqp_jax.support.arrays import choose, finite, first_true, varying_like
from factorqp_jax.support.tuples import attached


class Market(NamedTuple):
    """What happens on each date, whatever the policy does."""

    returns: Array  # (dates, p)
    cash: Array  # (dates,), or one number
    trading: Trading  # The costs, with the initial weights as ``previous``.
    rates: dict[str, Array]  # The costs that change by date, each (dates, p or 1).
    benchmark: Array | None  # Its weights, (dates or 1, p).


class _Row(NamedTuple):
    """The market on one date."""

    returns: Array
    cash: Array
    rates: dict[str, Array]
    benchmark_return: Array | None


class Book(NamedTuple):
    """What one date hands to the next."""

    weights: Array
    wealth: Array  # A history that has ended keeps its last positive wealth here.
    end: Array  # The Status that ended the history, or SOLVED while it goes on.
    state: Any  # The policy's own.


class Stage(NamedTuple):
    """Some consecutive periods of a history. The last stage may run past the last date."""

    first: Array
    periods: int
    book: Book  # As the stage before left it.


def simulate(
    decide: Callable[[Now], Answer],
    market: Market,
    state: Any,
    window: int,
    every: int,
    stage: Stage | None = None,
) -> tuple[Book, Backtest, Verdict | None]:
    """Runs one history, or one stage of it. A period is a rebalance and the dates up to the next.

    It gives the last book, the results by date, and the verdict of each period's solve.
    """
    (dates, p), dtype = market.returns.shape, market.returns.dtype
    cash, every = jnp.broadcast_to(market.cash, (dates,)), min(every, dates - window)
    periods = -(-(dates - window) // every)
    first, count, before = stage or (0, periods, None)

    # Reverse mode runs the policy again, and so keeps none of its workspace.
    @jax.checkpoint
    def ask(book: Book, t: Array) -> Answer:
        history = lax.dynamic_slice_in_dim(market.returns, t - window, window)
        now = attached(Now(history, book.weights, None, t), wealth=book.wealth, state=book.state)
        answer = decide(now)
        own = fields(answer.date)
        usable = is_usable(own.status)
        status = first_true({Status.INVALID_INPUT: usable & is_bad(own.weights)}, own.status)
        held = jnp.where(is_usable(status), finite(own.weights).astype(dtype), book.weights)
        forecast = jax.tree.map(lambda a: jnp.where(is_usable(status), a, jnp.nan), own.forecast)
        date = replaced(answer.date, weights=held, status=status, forecast=forecast)
        return answer._replace(date=date)

    def day(book: Book, held: Array, status: Array, wanted: Any, row: _Row) -> Any:
        earned, rate = finite(row.returns), finite(row.cash)

        def return_of(weights: Array) -> Array:
            return (jnp.sum(weights * earned) + (1 - jnp.sum(weights)) * rate).astype(dtype)

        costs = trading_cost(replaced(market.trading, previous=book.weights, **row.rates), held)
        gain = return_of(held) - costs
        broken = jnp.any(jnp.isinf(row.returns) & (held != 0)) | is_bad(row.cash)
        for name, cost in row.rates.items():  # An asset that is not listed yet may have no cost.
            due = held < 0 if name == "short_cost" else held != book.weights
            broken |= is_bad(jnp.where(due, cost, 0), least=0)
        checks = {Status.INVALID_INPUT: broken, Status.RUINED: gain <= -1}
        end = jnp.where(book.end != Status.SOLVED, book.end, first_true(checks))
        going, began = end == Status.SOLVED, book.end == Status.SOLVED
        wealth = jnp.where(going, book.wealth * (1 + gain), book.wealth)
        # A history that has ended keeps its last book, so that the policy has sound input.
        drifted = jnp.where(
            going, held * (1 + earned) / jnp.where(going, 1 + gain, 1), book.weights
        )

        def shown(value: Array, kept: Array = began) -> Array:
            """After ruin a figure is zero. From bad input on it is NaN, if its type has one."""
            value = jnp.where(kept, value, jnp.zeros((), value.dtype))
            if not jnp.issubdtype(value.dtype, jnp.floating):
                return value
            return jnp.where(end == Status.INVALID_INPUT, jnp.nan, value)

        return Book(drifted, wealth, end, book.state), Backtest(
            returns=shown(gain),
            wealth=shown(wealth, going),
            weights=shown(held),
            turnover=shown(jnp.sum(jnp.abs(held - book.weights))),
            costs=shown(costs),
            status=jnp.where(going, status, end),
            missing=jnp.sum(began & jnp.isnan(row.returns) & (held != 0), dtype=jnp.int32),
            cash=shown(rate),
            figures=jax.tree.map(shown, wanted.figures),
            forecast=jax.tree.map(shown, wanted.forecast),
            against=jax.tree.map(lambda weights: shown(return_of(weights)), wanted.against),
            benchmark_returns=jax.tree.map(shown, row.benchmark_return),
        )

    def period(book: Book, inputs: tuple[Array, Any]) -> tuple[Book, Any]:
        number, rows = inputs
        answer = ask(book, window + number * every)
        wanted = fields(answer.date)

        def each(book: Book, inputs: tuple[Array, Any]) -> tuple[Book, Backtest]:
            trades, row = inputs
            held = jnp.where(trades, wanted.weights, book.weights)
            book, today = day(book, held, jnp.where(trades, wanted.status, 0), wanted, row)
            if wanted.breaches is not None:
                used = trades & is_usable(fields(today).status)
                today = replaced(today, breaches=jnp.where(used, wanted.breaches, 0))
            return book, relabelled(today, order_of(answer.date))

        book, days = lax.scan(each, book, (jnp.arange(every) == 0, rows))
        return book._replace(state=answer.state), (days, answer.verdict)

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
        state,
    )
    book = book if before is None else choose(jnp.equal(first, 0), book, before)
    rows = _Row(market.returns, cash, market.rates, _benchmark_returns(market, cash))
    rows = jax.tree.map(by_period, rows)
    inputs = first + jnp.arange(count, dtype=jnp.int32), rows
    book, (result, verdicts) = lax.scan(period, varying_like(book, (market, state)), inputs)
    kept = count * every if stage else dates - window
    result = jax.tree.map(lambda a: a.reshape(count * every, *a.shape[2:])[:kept], result)
    return book, result, verdicts


def _benchmark_returns(market: Market, cash: Array) -> Array | None:
    """By date. As for the policy, a missing return counts as zero."""
    if (weights := market.benchmark) is None:
        return None
    earned = jnp.sum(weights * finite(market.returns), axis=1)
    unknown = jnp.any(jnp.isinf(market.returns) & (weights != 0), axis=1)
    return jnp.where(unknown, jnp.nan, earned + (1 - jnp.sum(weights, axis=1)) * finite(cash))
