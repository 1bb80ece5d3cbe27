"""The public call: it checks and aligns the arguments, and warns of what went wrong."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from factorqp_jax.backtests import failures
from factorqp_jax.backtests.features import Calendar
from factorqp_jax.backtests.histories import Arrays, Setup, run_histories
from factorqp_jax.backtests.policy import Now, Policy, first_state
from factorqp_jax.backtests.result import Backtest
from factorqp_jax.backtests.simulation import Market
from factorqp_jax.constraints import Trading
from factorqp_jax.inputs import setting, timeline
from factorqp_jax.inputs.arguments import OMITTED, aligned, batches_of
from factorqp_jax.inputs.conversion import Data, check_shape, convert
from factorqp_jax.inputs.labels import Aligner, is_pandas
from factorqp_jax.inputs.records import order_of, relabelled
from factorqp_jax.inputs.scalars import as_key, whole_number
from factorqp_jax.kernel.placement import placed
from factorqp_jax.support.arrays import common_dtype, is_traced
from factorqp_jax.support.broadcasting import broadcast_batches

Batches = dict[str, tuple[int, ...]]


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
    state: Any = None,
    key: Array | int | None = None,
    benchmark: Data = None,
    keep: Callable[[Now, Any], Mapping[str, Any]] | None = None,
) -> Backtest:
    """Rebalances through history, from date ``window`` on, and charges costs as ``Trading`` does.

    It is batched over histories, and differentiable in them, the costs and whatever the policy
    closes over. A failed solve keeps the holdings, with a warning. A held asset's missing return
    counts as zero.

    Args:
        policy: a JAX function from ``now`` to a decision, which is a ``Solution`` or weights. It
            sees ``now.history`` (the last ``window`` returns), ``now.weights`` (as drifted),
            ``now.wealth``, ``now.features`` and ``now.index`` (the date's position). Labelled
            arguments in it are aligned with the columns of ``returns``.
        returns: simple returns, ``(..., dates, p)``, oldest first, with NaN for gaps.
        every: the dates from one rebalance to the next.
        linear_cost, impact, short_cost, fixed_cost: a number or ``(..., p)``. A table with a row
            for each date, or a Series by date, is a cost that changes.
        cash_return: a number or ``(..., dates)``.
        initial: the weights to begin with; all cash by default.
        features: a pytree of arrays ``(dates, ...)``, or with the batch axes of ``returns`` in
            front. Row t must have been known before return t. A ``FactorModel`` may be one, with
            the dates as its batch axis.
        state: a pytree, with which every history begins. The policy then returns
            ``(decision, new_state)``, and sees the last state as ``now.state``.
        key: a JAX key or a seed, or a key for each history. ``now.key`` is then
            ``jax.random.fold_in(key, now.index)``.
        benchmark: weights to compare with, ``(..., p)``, or a table with a row for each date.
            The benchmark holds them through each date, pays no costs, and has the rest in cash.
        keep: ``keep(now, decision)`` returns a dict of arrays, which the result has as ``figures``.

    >>> result = backtest(lambda now: np.array([0.5]), [[0.0], [0.2], [-0.2]], window=1)
    >>> [round(float(x), 2) for x in result.wealth]
    [1.1, 0.99]
    """
    table, calendar, aligner = _read_returns(returns)
    window = whole_number("window", window, 0, table.shape[-2] - 1)
    every = whole_number("every", every, 1, 2**31)
    if keep is not None and not callable(keep):
        raise TypeError(f"keep must be a function keep(now, decision), but got {keep!r:.60}")
    optional = {"impact": impact, "short_cost": short_cost, "fixed_cost": fixed_cost}
    # A cost that is the plain number zero is left out, so that no time goes on charging it.
    costs = {n: c for n, c in optional.items() if not isinstance(c, int | float) or c != 0}
    costs["linear_cost"] = linear_cost
    market, batches = _market(table, calendar, aligner, costs, cash_return, initial, benchmark)
    features, feature_ranks, dated = calendar.features(features)
    state = first_state(state, aligner, common_dtype(market))
    ranks = (*map(len, batches.values()), *feature_ranks)
    if key is not None:
        key = as_key(key)
        batches["key"] = key.shape
        ranks += (key.ndim,)
    ranks += (0,) * len(jax.tree.leaves(state))
    batch = broadcast_batches(batches)

    assets = aligner.order.get("asset")
    stale_after = timeline.stale_after(calendar.dates)
    setup = Setup(Policy(policy, keep, assets, dated, stale_after), window, every, batch, ranks)
    arrays = Arrays(market, features, key, state)
    with placed(arrays, lambda: math.prod(batch), "auto"):
        result, verdicts = run_histories(setup, arrays)
    dates = calendar.dates and calendar.dates[window:]
    result = relabelled(result, order_of(result) | aligner.order | {"date": dates})
    if not is_traced((result, table)):
        failures.name_the_stopped(table, assets, stale_after)
        failures.name_the_failures(result, verdicts, window, every)
        failures.name_a_bad_benchmark(result, window)
    return result


def _read_returns(returns: Data) -> tuple[Array, Calendar, Aligner]:
    """The returns as an array, oldest first, and what aligns other arguments with them."""
    returns, moved = timeline.oldest_first(returns)
    labels = Aligner()
    table = labels.align("returns", *convert("returns", returns, ("date", "asset")))
    if np.ndim(table) < 2 or not table.shape[-1]:
        raise ValueError(f"returns has shape {np.shape(table)}, but expected (..., dates, p)")
    order = labels.order
    if len(columns := setting.current().path_assets or ()) == table.shape[-1]:
        order.setdefault("asset", columns)
    calendar = Calendar(table.shape[:-1], order.get("date"), order.get("asset"), moved)
    return table, calendar, Aligner(order, {"date": table.shape[-2], "asset": table.shape[-1]})


def _market(
    table: Array,
    calendar: Calendar,
    aligner: Aligner,
    costs: dict[str, Data],
    cash_return: Data,
    initial: Data,
    benchmark: Data,
) -> tuple[Market, Batches]:
    """The aligned market, and the batch shape of each of its leaves, in their order."""
    sizes = {"date": table.shape[-2], "asset": table.shape[-1]}
    rates = {n: r for n in sorted(costs) if (r := calendar.by_date(n, costs[n])) is not None}
    try:
        trading = Trading(0.0 if initial is None else initial, **costs | dict.fromkeys(rates, 0.0))
        trading = aligned(trading, aligner)
        cost_batches = batches_of(trading, sizes)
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
    batches |= {name.replace("previous", "initial"): shape for name, shape in cost_batches.items()}
    for name, rate in rates.items():
        batches[f"{name} by date"] = check_shape(name, rate, ("asset",), sizes, True)[:-1]
    if benchmark is not None:
        benchmark = _benchmark(benchmark, calendar, aligner, sizes["asset"])
        batches["benchmark"] = benchmark.shape[:-2]
    return Market(table, cash, trading, rates, benchmark), batches


def _benchmark(benchmark: Data, calendar: Calendar, aligner: Aligner, p: int) -> Array:
    """The benchmark's weights, as ``(..., dates or 1, p)``. Assets that it leaves out have 0."""
    weights = by_date = calendar.by_date("benchmark", benchmark, aligner, unnamed=0.0)
    if by_date is None:
        weights = aligner.align("benchmark", *convert("benchmark", benchmark, ("asset",)), 0.0)
    if np.shape(weights)[-1:] != (p,):
        raise ValueError(
            f"benchmark has shape {np.shape(benchmark)}, but expected the weights of {p} assets, "
            "or a row of them for each date. To compare with an index's returns, add the index "
            "to returns as an asset, and give it a weight of 1"
        )
    return weights[..., None, :] if by_date is None else weights
