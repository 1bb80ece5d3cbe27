"""Runs a batch of histories: in one compiled call, or in stages under a progress bar."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from factorqp_jax.backtests.failures import Verdict
from factorqp_jax.backtests.policy import Policy
from factorqp_jax.backtests.result import Backtest
from factorqp_jax.backtests.simulation import Book, Market, Stage, simulate
from factorqp_jax.support.arrays import cast, common_dtype, is_eager
from factorqp_jax.support.broadcasting import broadcast_map
from factorqp_jax.support.programs import prepared

# A backtest with at least this many rebalances runs in stages, under a progress bar.
_WATCHED = 200
_STAGES = 25


class Arrays(NamedTuple):
    """A backtest's arrays. Each leaf may have batch axes, except those of the state."""

    market: Market
    features: Any
    key: Array | None
    state: Any


class Setup(NamedTuple):
    """What a backtest depends on, other than its arrays."""

    policy: Policy
    window: int
    every: int
    batch: tuple[int, ...]
    ranks: tuple[int, ...]  # How many batch axes each leaf of the `Arrays` has.


def run_histories(setup: Setup, arrays: Arrays) -> tuple[Backtest, Verdict | None]:
    dates = arrays.market.returns.shape[-2] - setup.window
    if is_eager() and dates // setup.every >= _WATCHED:
        return _in_stages(setup, arrays, dates)
    return prepared(lambda arrays: _simulated(setup, None, arrays)[1:], arrays)(arrays)


def _simulated(
    setup: Setup, periods: int | None, arrays: Arrays, first: Any = None, book: Book | None = None
) -> tuple[Book, Backtest, Verdict | None]:
    """Simulates every history: all of it, or so many ``periods`` from the ``first``."""

    def one(arrays: Arrays, book: Book) -> tuple[Book, Backtest, Verdict | None]:
        ask = functools.partial(setup.policy.ask, arrays.features, arrays.key)
        stage = None if periods is None else Stage(first, periods, book)
        return simulate(ask, arrays.market, arrays.state, setup.window, setup.every, stage)

    ranks = setup.ranks + (len(setup.batch),) * len(jax.tree.leaves(book))
    return broadcast_map(one, ranks, arrays._replace(market=cast(arrays.market)), book)


def _in_stages(setup: Setup, arrays: Arrays, dates: int) -> tuple[Backtest, Verdict | None]:
    """A callback could move the bar too, but it would keep the program out of JAX's disk cache."""
    from tqdm import tqdm

    batch = setup.batch
    dtype = common_dtype(arrays.market)
    periods = -(-dates // setup.every)
    each = -(-periods // _STAGES)
    # The first stage opens its own book, so only the shapes and types of this one matter.
    book = Book(
        jnp.asarray(np.zeros((*batch, arrays.market.returns.shape[-1]), dtype)),
        jnp.asarray(np.zeros(batch, dtype)),
        jnp.asarray(np.zeros(batch, np.int32)),
        jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (*batch, *leaf.shape)), arrays.state),
    )
    stage = prepared(functools.partial(_simulated, setup, each), arrays, np.int32(0), book)
    form = "backtest {l_bar}{bar}| {remaining} left"
    parts = []
    for first in tqdm(range(0, periods, each), delay=2, leave=False, bar_format=form):
        book, *part = stage(arrays, np.int32(first), book)
        parts.append(jax.block_until_ready(part))
    return _joined(parts, len(batch), dates)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _joined(parts: list[Any], axis: int, dates: int) -> Any:
    result, verdicts = jax.tree.map(lambda *a: jnp.concatenate(a, axis), *parts)
    return jax.tree.map(lambda a: jax.lax.slice_in_dim(a, 0, dates, axis=axis), result), verdicts
