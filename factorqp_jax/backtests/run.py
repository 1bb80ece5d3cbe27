"""The public call: its arguments, checked and aligned, and its progress bar."""

import contextlib
import functools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from factorqp_jax.backtests.result import Backtest
from factorqp_jax.backtests.simulation import Market, Now, simulate
from factorqp_jax.constraints import Trading
from factorqp_jax.estimators.calls import chronological
from factorqp_jax.model import FactorModel, sizes_of
from factorqp_jax.solution import Solution
from factorqp_jax.solver.placement import placed
from factorqp_jax.support.arrays import cast, is_traced
from factorqp_jax.support.broadcasting import broadcast_batches, broadcast_map
from factorqp_jax.support.conversion import Data, as_array, check_shape, convert
from factorqp_jax.support.labels import (
    Aligner,
    AxisLabels,
    Labels,
    in_force,
    is_pandas,
    listing,
)
from factorqp_jax.support.records import aligned, batches_of, fields, order_of, relabelled

_bars: list[Any] = []


class _Plan(NamedTuple):
    """What a compiled backtest depends on, other than shapes."""

    policy: Callable[[Now], Any]
    window: int
    every: int
    assets: Labels | None
    ranks: tuple[int, ...]
    dated: tuple[bool, ...]  # for each leaf of the features, whether it has a row for each date
    watched: bool


def backtest(
    policy: Callable[[Now], Any],
    returns: Data,
    *,
    window: int,
    every: int = 1,
    linear_cost: Data = 0.0,
    impact: Data = 0.0,
    short_cost: Data = 0.0,
    cash_return: Data = 0.0,
    initial: Data = None,
    features: Any = None,
) -> Backtest:
    """Rebalances through history, from date ``window`` on, and charges costs as ``Trading`` does.

    It is batched over histories, and differentiable in them, the costs and whatever the policy
    closes over. A failed solve keeps the holdings. A held asset's missing return counts as zero.

    Args:
        policy: a JAX function from ``now`` to a ``Solution`` or weights. It sees ``now.history``
            (the last ``window`` returns), ``now.weights`` (as drifted), ``now.features`` and
            ``now.index`` (the date's position). Labelled arguments in it are aligned with the
            columns of ``returns``.
        returns: simple returns, ``(..., dates, p)``, oldest first, with NaN for gaps.
        every: the dates from one rebalance to the next.
        linear_cost, impact, short_cost: a number or ``(..., p)``.
        cash_return: a number or ``(..., dates)``.
        initial: the weights to begin with; all cash by default.
        features: a pytree of arrays ``(dates, ...)``, or with the batch axes of ``returns`` in
            front. Row t must have been known before return t. A ``FactorModel`` may be one, with
            the dates as its batch axis.

    >>> result = backtest(lambda now: np.array([0.5]), [[0.0], [0.2], [-0.2]], window=1)
    >>> [round(float(x), 2) for x in result.wealth]
    [1.1, 0.99]
    """
    aligner = Aligner()
    table = aligner.align("returns", *convert("returns", chronological(returns), ("date", "asset")))
    if np.ndim(table) < 2 or not table.shape[-1]:
        raise ValueError(f"returns has shape {np.shape(table)}, but expected (..., dates, p)")
    sizes = {"date": table.shape[-2], "asset": table.shape[-1]}
    window, every = _whole("window", window, 0, sizes["date"] - 1), _whole("every", every, 1, 2**31)
    order = dict(aligner.order)
    aligner = Aligner(order, sizes)
    try:
        trading = Trading(
            0.0 if initial is None else initial, linear_cost, impact=impact, short_cost=short_cost
        )
        trading = aligned(trading, aligner)
        costs = batches_of(trading, sizes)
    except (TypeError, ValueError) as error:
        raise type(error)(str(error).replace("previous", "initial", 1)) from None
    cash = aligner.align(
        "cash_return",
        *convert("cash_return", _on_dates("cash_return", cash_return, order), ("date",)),
    )
    batches = {
        "returns": table.shape[:-2],
        "cash_return": check_shape("cash_return", cash, ("date",), sizes, True),
    }
    batches |= {name.replace("previous", "initial"): shape for name, shape in costs.items()}
    histories = math.prod(broadcast_batches(batches))
    features, ranks, dated = _features(features, order, table.shape[:-1])

    # Under jit even a constant is traced.
    watched = (sizes["date"] - window) // every >= 200 and not is_traced(jnp.zeros(()) + 0)
    ranks = (*map(len, batches.values()), *ranks)
    plan = _Plan(
        _hashable(policy), window, every, aligner.order.get("asset"), ranks, dated, watched
    )
    inputs = Market(table, cash, trading), features
    with (
        placed(inputs, lambda: histories, "auto"),
        _progress() if watched else contextlib.nullcontext(),
    ):
        result = _compiled(plan, *inputs)
        result = jax.block_until_ready(result) if watched else result
    dates = order.get("date")
    return relabelled(result, aligner.order | {"date": dates and dates[window:]})


def _whole(name: str, value: Any, least: int, most: int) -> int:
    if is_traced(value) or not hasattr(value, "__index__") or not least <= value <= most:
        raise ValueError(
            f"{name} is {value!r}, but expected a static whole number from {least} to {most:,}"
        )
    return operator.index(value)


def _hashable(policy: Callable[[Now], Any]) -> Callable[[Now], Any]:
    try:
        hash(policy)
    except TypeError:
        return functools.partial(policy)
    return policy


def _on_dates(name: str, value: Any, order: dict[str, Labels]) -> Any:
    """A pandas object's rows for the dates of the returns. It may have more."""
    if not is_pandas(value) or "date" not in order:
        return chronological(value)
    if absent := [date for date in order["date"] if date not in value.index]:
        raise ValueError(
            f"{name} has no row for the dates {listing(absent)}. Give it one for every date"
        )
    return value.loc[list(order["date"])]


def _features(
    features: Any, order: dict[str, Labels], shape: tuple[int, ...]
) -> tuple[Any, tuple[int, ...], tuple[bool, ...]]:
    """The features as arrays, and for each leaf its batch axes and whether it has dates."""
    ranks: list[int] = []
    dated: list[bool] = []

    def note(lead: tuple[int, ...]) -> None:
        own = lead[: len(shape)] == shape
        if not own and lead[:1] != shape[-1:]:
            raise ValueError(
                f"features has shape {lead}, but expected a row for each of the {shape[-1]} dates"
            )
        ranks.append(len(shape) - 1 if own else 0)
        dated.append(True)

    def one(leaf: Any) -> Any:
        if isinstance(leaf, FactorModel):
            for batch in batches_of(leaf, sizes_of(leaf)).values():
                note(batch) if batch else (ranks.append(0), dated.append(False))  # type: ignore[func-returns-value]
            return leaf
        leaf, assets = _on_dates("features", leaf, order), order.get("asset", ())
        array = jnp.asarray(as_array("features", leaf))
        if is_pandas(leaf) and leaf.ndim == 2 and set(leaf.columns) & set(assets):
            array = Aligner(order).align("features", array, (("asset", -1, tuple(leaf.columns)),))
        note(array.shape)
        return array

    converted = jax.tree.map(one, features, is_leaf=lambda node: isinstance(node, FactorModel))
    return converted, tuple(ranks), tuple(dated)


@functools.partial(jax.jit, static_argnums=0)
def _compiled(plan: _Plan, market: Market, features: Any) -> Backtest:
    def one(market: Market, features: Any) -> Backtest:
        leaves, tree = jax.tree.flatten(features)

        def decide(history: Array, weights: Array, t: Array) -> tuple[Array, Array]:
            rows = (
                leaf[t] if dated else leaf for leaf, dated in zip(leaves, plan.dated, strict=True)
            )
            with in_force(plan.assets):
                answer = plan.policy(Now(history, weights, jax.tree.unflatten(tree, rows), t))
            return _weights(answer, plan.assets, len(weights))

        return simulate(
            decide, market, plan.window, plan.every, _report if plan.watched else lambda *_: None
        )

    return broadcast_map(one, plan.ranks, cast(market), features)


def _weights(answer: Any, assets: Labels | None, p: int) -> tuple[Array, Array]:
    """A policy's answer as weights in the order of the columns, and a status."""
    axes: AxisLabels
    name, status = "the policy's answer", jnp.int32(0)
    if isinstance(answer, Solution):
        labels, status = order_of(answer).get("asset"), answer.status
        x, axes = fields(answer).weights, (("asset", -1, labels),) if labels else ()
    else:
        x, axes = convert(name, answer, ("asset",))
    x = Aligner({"asset": assets} if assets else {}, {"asset": p}).align(name, x, axes, 0.0)
    if np.shape(x) != (p,):
        raise ValueError(
            f"{name} has shape {np.shape(x)}, but expected ({p},): one weight for each asset. For "
            "a "
            "grid of parameters, vmap the whole backtest"
        )
    return x, status


@contextlib.contextmanager
def _progress() -> Iterator[None]:
    from tqdm import tqdm

    with tqdm(
        total=100, delay=2, leave=False, bar_format="backtest {l_bar}{bar}| {remaining} left"
    ) as bar:
        _bars.append(bar)
        try:
            yield
        finally:
            _bars.remove(bar)


def _show(percent: Any) -> None:
    for bar in _bars[-1:]:
        bar.update(max(int(percent) - bar.n, 0))


def _report(number: Array, periods: int) -> None:
    due = number % (periods // 25) == 0
    lax.cond(due, lambda: jax.debug.callback(_show, number * 100 // periods), lambda: None)
