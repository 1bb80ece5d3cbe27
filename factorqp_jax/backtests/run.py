"""The public call: it checks and aligns the arguments, and shows the progress of a long run."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from factorqp_jax.backtests.failures import Verdict, name_the_failures, verdict_on
from factorqp_jax.backtests.features import Calendar
from factorqp_jax.backtests.result import Backtest
from factorqp_jax.backtests.simulation import Book, Market, Now, simulate
from factorqp_jax.constraints import Trading
from factorqp_jax.inputs import setting, timeline
from factorqp_jax.inputs.arguments import OMITTED, aligned, batches_of
from factorqp_jax.inputs.conversion import Data, check_shape, convert, warn
from factorqp_jax.inputs.labels import Aligner, AxisLabels, Labels, is_pandas, listing
from factorqp_jax.inputs.records import fields, order_of, relabelled
from factorqp_jax.kernel.placement import placed
from factorqp_jax.solution import Solution
from factorqp_jax.support.arrays import cast, common_dtype, is_eager, is_traced
from factorqp_jax.support.broadcasting import broadcast_batches, broadcast_map
from factorqp_jax.support.programs import prepared

# A backtest with at least this many rebalances runs in stages, under a progress bar.
_WATCHED = 200
_STAGES = 25


class _Setup(NamedTuple):
    """What a backtest depends on, other than its arrays."""

    policy: Callable[[Now], Any]
    window: int
    every: int
    assets: Labels | None
    ranks: tuple[int, ...]
    dated: tuple[bool, ...]  # Whether each leaf of the features has a row for each date.
    stale_after: int  # This many missing returns show that an asset has stopped trading.
    stage: int | None = None  # The rebalances in one stage, if the run has stages.


def backtest(
    policy: Callable[[Now], Any],
    returns: Data,
    *,
    window: int,
    every: int = 1,
    linear_cost: Data = 0.0,
    impact: Data = 0.0,
    short_cost: Data = 0.0,
    fixed_cost: Data = OMITTED,
    cash_return: Data = 0.0,
    initial: Data = None,
    features: Any = None,
) -> Backtest:
    """Rebalances through history, from date ``window`` on, and charges costs as ``Trading`` does.

    It is batched over histories, and differentiable in them, the costs and whatever the policy
    closes over. A failed solve keeps the holdings, with a warning. A held asset's missing return
    counts as zero.

    Args:
        policy: a JAX function from ``now`` to a ``Solution`` or weights. It sees ``now.history``
            (the last ``window`` returns), ``now.weights`` (as drifted), ``now.features`` and
            ``now.index`` (the date's position). Labelled arguments in it are aligned with the
            columns of ``returns``.
        returns: simple returns, ``(..., dates, p)``, oldest first, with NaN for gaps.
        every: the dates from one rebalance to the next.
        linear_cost, impact, short_cost, fixed_cost: a number or ``(..., p)``. A table with a row
            for each date, or a Series by date, is a cost that changes.
        cash_return: a number or ``(..., dates)``.
        initial: the weights to begin with; all cash by default.
        features: a pytree of arrays ``(dates, ...)``, or with the batch axes of ``returns`` in
            front. Row t must have been known before return t. A ``FactorModel`` may be one, with
            the dates as its batch axis.

    >>> result = backtest(lambda now: np.array([0.5]), [[0.0], [0.2], [-0.2]], window=1)
    >>> [round(float(x), 2) for x in result.wealth]
    [1.1, 0.99]
    """
    aligner, (returns, moved) = Aligner(), timeline.oldest_first(returns)
    table = aligner.align("returns", *convert("returns", returns, ("date", "asset")))
    if np.ndim(table) < 2 or not table.shape[-1]:
        raise ValueError(f"returns has shape {np.shape(table)}, but expected (..., dates, p)")
    sizes = {"date": table.shape[-2], "asset": table.shape[-1]}
    window, every = _whole("window", window, 0, sizes["date"] - 1), _whole("every", every, 1, 2**31)
    order = dict(aligner.order)
    aligner = Aligner(order, sizes)
    calendar = Calendar(table.shape[:-1], order.get("date"), order.get("asset"), moved)
    given = {"linear_cost": linear_cost, "impact": impact, "short_cost": short_cost}
    given |= {} if fixed_cost is OMITTED else {"fixed_cost": fixed_cost}
    rates = {n: r for n in sorted(given) if (r := calendar.by_date(n, given[n])) is not None}
    try:
        trading = Trading(0.0 if initial is None else initial, **given | dict.fromkeys(rates, 0.0))
        trading = aligned(trading, aligner)
        costs = batches_of(trading, sizes)
    except (TypeError, ValueError) as error:
        raise type(error)(str(error).replace("previous", "initial", 1)) from None
    if is_pandas(cash_return):
        cash_return = calendar.labelled("cash_return", cash_return)
    cash, axes = convert("cash_return", cash_return, ("date",))
    cash = aligner.align("cash_return", cash, axes)
    batches = {
        "returns": table.shape[:-2],
        "cash_return": check_shape("cash_return", cash, ("date",), sizes, True),
    }
    if not axes and np.shape(cash)[-1:] == calendar.shape[-1:]:
        cash = calendar.sorted(cash, -1)
    batches |= {name.replace("previous", "initial"): shape for name, shape in costs.items()}
    for name, rate in rates.items():
        batches[f"{name} by date"] = check_shape(name, rate, ("asset",), sizes, True)[:-1]
    batch = broadcast_batches(batches)
    features, ranks, dated = calendar.features(features)

    ranks = (*map(len, batches.values()), *ranks)
    assets, stale_after = aligner.order.get("asset"), timeline.stale_after(calendar.dates)
    setup = _Setup(policy, window, every, assets, ranks, dated, stale_after)
    inputs = Market(table, cash, trading, rates), features
    with placed(inputs, lambda: math.prod(batch), "auto"):
        if is_eager() and (sizes["date"] - window) // every >= _WATCHED:
            result, verdicts = _in_stages(setup, batch, *inputs)
        else:
            whole = prepared(lambda *given: _simulated(setup, *given)[1:], *inputs)
            result, verdicts = whole(*inputs)
    dates = calendar.dates and calendar.dates[window:]
    result = relabelled(result, order_of(result) | aligner.order | {"date": dates})
    if not is_traced((result, table)):
        _name_the_stopped(table, assets, stale_after)
        name_the_failures(result, verdicts, window, every)
    return result


def _whole(name: str, value: Any, least: int, most: int) -> int:
    if is_traced(value) or not hasattr(value, "__index__") or not least <= value <= most:
        raise ValueError(
            f"{name} is {value!r}, but expected a static whole number from {least} to {most:,}"
        )
    return operator.index(value)


def _ask(setup: _Setup, features: Any, history: Array, weights: Array, t: Array) -> Any:
    leaves, tree = jax.tree.flatten(features)
    rows = (leaf[t] if dated else leaf for leaf, dated in zip(leaves, setup.dated, strict=True))
    with setting.within(assets=setup.assets, stale_after=setup.stale_after, backtest=True):
        answer = setup.policy(Now(history, weights, jax.tree.unflatten(tree, rows), t))
    return _decision(answer, setup.assets, len(weights)), verdict_on(answer)


def _simulated(
    setup: _Setup, market: Market, features: Any, first: Any = None, book: Any = None
) -> Any:
    def one(market: Market, features: Any, book: Any) -> tuple[Book, Backtest, Verdict | None]:
        stage = None if setup.stage is None else (first, setup.stage, book)
        return simulate(
            functools.partial(_ask, setup, features), market, setup.window, setup.every, stage
        )

    ranks = setup.ranks + (() if book is None else (book.wealth.ndim,) * len(book))
    return broadcast_map(one, ranks, cast(market), features, book)


def _in_stages(setup: _Setup, batch: tuple[int, ...], market: Market, features: Any) -> Any:
    """Runs in stages under a progress bar. A callback for that could not be cached on disk."""
    from tqdm import tqdm

    (dates, p), dtype = market.returns.shape[-2:], common_dtype(market)
    rebalances = -(-(dates - setup.window) // setup.every)
    each, parts = -(-rebalances // _STAGES), []
    book = Book(
        *map(
            jnp.asarray,
            (np.zeros((*batch, p), dtype), np.zeros(batch, dtype), np.zeros(batch, np.int32)),
        )
    )
    form = "backtest {l_bar}{bar}| {remaining} left"
    staged = functools.partial(_simulated, setup._replace(stage=each))
    stage = prepared(staged, market, features, np.int32(0), book)
    for first in tqdm(range(0, rebalances, each), delay=2, leave=False, bar_format=form):
        book, *part = stage(market, features, np.int32(first), book)
        parts.append(jax.block_until_ready(part))
    return _joined(parts, len(batch), dates - setup.window)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _joined(parts: list[Any], axis: int, dates: int) -> Any:
    result, verdicts = jax.tree.map(lambda *a: jnp.concatenate(a, axis), *parts)
    return jax.tree.map(lambda a: jax.lax.slice_in_dim(a, 0, dates, axis=axis), result), verdicts


def _name_the_stopped(returns: Array, assets: Labels | None, stale_after: int) -> None:
    if returns.ndim > 2 or not np.isnan(returns[-1]).any():
        return
    if (stopped := np.asarray(timeline.has_stopped(cast(returns), stale_after))).any():
        names = listing((assets or range(len(stopped)))[i] for i in np.flatnonzero(stopped))
        warn(
            f"The assets {names} stop trading. Estimators in the policy set each aside after "
            f"{stale_after} missing returns. Until it is sold it keeps its last value, so put its "
            "final return in the data"
        )


def _decision(answer: Any, assets: Labels | None, p: int) -> Backtest:
    """A policy's answer as one date: weights in the order of the columns, status and breaches."""
    axes: AxisLabels
    name, status, breaches, rows = "the policy's answer", jnp.int32(0), None, None
    if isinstance(answer, Solution):
        labels, status = order_of(answer).get("asset"), answer.status
        breaches, rows = fields(answer).breaches, order_of(answer).get("row")
        x, axes = fields(answer).weights, (("asset", -1, labels),) if labels else ()
    else:
        x, axes = convert(name, answer, ("asset",))
    x = Aligner({"asset": assets} if assets else {}, {"asset": p}).align(name, x, axes, 0.0)
    if np.shape(x) != (p,):
        raise ValueError(
            f"{name} has shape {np.shape(x)}, but expected ({p},): one weight for each asset. For "
            "a grid of parameters, vmap the whole backtest"
        )
    return relabelled(Backtest(weights=x, status=status, breaches=breaches), {"row": rows})
