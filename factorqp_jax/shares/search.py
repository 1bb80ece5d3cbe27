"""Searches for the whole lots nearest to a target, for many accounts at once.

The search starts from a simple rounding. Each round picks a few promising assets in each account,
tries every combination of their moves, and keeps the best. The merit that it lowers is the
tracking error, plus penalties in rising order: for leaving the neighbourhood of a target, for
passing a limit, and for overspending. Each penalty outweighs whatever comes before it.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from factorqp_jax.shares.limits import cov_times
from factorqp_jax.shares.problem import Assets, Problem, Totals

# These are the penalties for each unit of weight, as multiples of the largest volatility.
_STRAYING = 3
_PASSING = 100
_OVERSPENDING = 1e5
_PROGRESS = 1e-3  # A round is idle if it gains less than this share of the tracking error.
_MAX_ROUNDS = 400
_SMALL = 24  # An account with at most this many assets gets a longer search.
_PATIENCE = 40  # An account that passes a limit is given up after this many idle rounds.
_NEVER = 1e300  # This is the score of a move that is not allowed.


class Effort(NamedTuple):
    """How long a search is. A neighbourhood is a number of assets and the multiples of a move."""

    patience: int  # The search ends after this many idle rounds.
    neighbourhoods: tuple[tuple[int, tuple[int, ...]], ...]  # The rounds take these in turn.


_QUICK = Effort(2, ((8, (1,)), (8, (1,)), (8, (1,)), (6, (1, -1))))
_THOROUGH = Effort(8, ((8, (1, -1)), (4, (1, -1, 2, -2, 3, -3, 4, -4)), (5, (1, -1, 2, -2))))


class Position(NamedTuple):
    """Where the search stands in each account."""

    trades: np.ndarray
    above: np.ndarray  # These two are the next allowed trades on either side.
    below: np.ndarray
    totals: np.ndarray
    idle: np.ndarray  # This counts the rounds since the last progress.


class Round(NamedTuple):
    """What a round knows about each account."""

    number: int
    going: np.ndarray  # An account that has finished may stay in the arrays, but does not move.
    slope: np.ndarray  # This is Qe, for the error e in the weights.
    risk: np.ndarray  # This is eᵀQe.
    excess: np.ndarray  # Each total is this far above its ceiling, or below its floor if negative.
    unit: np.ndarray  # This is the largest volatility.


def nearest(problem: Problem) -> np.ndarray:
    """The trades in lots."""
    movable = problem.assets.target != problem.assets.closed
    unit = np.sqrt(np.max(problem.assets.variance * movable, axis=1))
    unit[unit == 0] = 1
    small = np.sum(movable, axis=1) <= _SMALL
    found = np.empty(movable.shape)
    for chosen, effort in ((small, _THOROUGH), (~small, _QUICK)):
        if chosen.any():
            some = problem if chosen.all() else problem.of_accounts(chosen)
            found[chosen] = _searched(some, unit[chosen], effort)
    return found


def _searched(problem: Problem, unit: np.ndarray, effort: Effort) -> np.ndarray:
    now = _start(problem, unit)
    found = now.trades.copy()
    accounts = np.arange(len(found))
    for number in range(_MAX_ROUNDS):
        error = (now.trades - problem.assets.target) * problem.assets.step
        slope = cov_times(problem.assets.loadings, problem.assets.specific, error)
        risk = np.maximum(np.einsum("an,an->a", error, slope), 0)
        excess = problem.totals.excess(now.totals + problem.totals.risk_rate * risk[:, None])
        going = now.idle < np.where(excess.any(axis=1), _PATIENCE, effort.patience)
        if not going.any():
            break
        # Dropping the finished accounts copies everything, so it waits until they are many.
        if going.mean() < 0.7:
            problem = problem.of_accounts(going)
            now = Position(*(array[going] for array in now))
            accounts, slope, risk, excess = (a[going] for a in (accounts, slope, risk, excess))
            going = going[going]
        at = Round(number, going, slope, risk, excess, unit[accounts])
        _improve(problem, now, at, *effort.neighbourhoods[number % len(effort.neighbourhoods)])
        found[accounts] = now.trades
    return found


def _penalty_rates(count: int) -> np.ndarray:
    return np.where(np.arange(count) == 0, _OVERSPENDING, _PASSING)


def _straying(assets: Assets, trades: np.ndarray) -> np.ndarray:
    """The weight by which each trade is outside the neighbourhood of its target."""
    return np.abs(trades - np.clip(trades, assets.near_low, assets.near_high)) * assets.step


def _start(problem: Problem, unit: np.ndarray) -> Position:
    """The better of rounding to the nearest lots and rounding by largest remainders."""
    assets, pieces = problem.assets, problem.pieces
    starts = np.stack([pieces.nearest(assets.funded), _by_remainders(problem)])
    totals = np.stack([np.sum(problem.usage(trades), axis=1) for trades in starts])
    merits = []
    for trades, total in zip(starts, totals, strict=True):
        error = (trades - assets.target) * assets.step
        risk = np.sum(error * cov_times(assets.loadings, assets.specific, error), axis=1)
        excess = np.abs(problem.totals.excess(total + problem.totals.risk_rate * risk[:, None]))
        passing = (excess + (excess > 0)) @ _penalty_rates(excess.shape[1])
        merits.append(np.sqrt(np.abs(risk)) + unit * passing)
    better = np.argmin(merits, axis=0), np.arange(len(unit))
    trades = starts[better]
    idle = np.zeros(len(unit), int)
    return Position(trades, pieces.above(trades), pieces.below(trades), totals[better], idle)


def _by_remainders(problem: Problem) -> np.ndarray:
    """Rounds down, and then rounds up the largest remainders that the cash pays for."""
    assets = problem.assets
    low = problem.pieces.nearest(
        np.clip(np.floor(assets.funded + 1e-9), assets.near_low, assets.near_high)
    )
    high = problem.pieces.above(low)
    remainders = np.where((high > low) & (high <= assets.near_high), assets.funded - low, 0)
    cash_only = problem._replace(assets=assets._replace(rows=assets.rows[..., :0]), caps=())
    spent, raised = (cash_only.usage(trades)[..., 0] for trades in (low, high))
    order = np.argsort(-remainders, axis=1, kind="stable")
    prices = np.take_along_axis(np.where(remainders > 0, raised - spent, np.inf), order, axis=1)
    left = problem.totals.most[:, 0] - np.sum(spent, axis=1)
    bought = np.zeros(low.shape, bool)
    for column, price in zip(bought.T, prices.T, strict=True):
        np.less_equal(price, left, out=column)
        np.subtract(left, price, out=left, where=column)
    np.put_along_axis(bought, order, bought.copy(), axis=1)
    return np.where(bought, high, low)


def _improve(
    problem: Problem, now: Position, at: Round, count: int, multiples: tuple[int, ...]
) -> None:
    """Runs one round on ``count`` assets, and updates ``now``."""
    count = min(count, now.trades.shape[1])
    chosen, sizes = _promising(problem, now, at, count)
    accounts = np.arange(len(chosen))[:, None]
    owners = np.repeat(chosen, len(multiples), axis=1)
    some = problem.of_assets(owners)
    before = now.trades[accounts, owners]
    steps = (np.sign(sizes) * np.ceil(np.abs(sizes) / max(multiples)))[..., None] * multiples
    after = _moved(some, before, steps.reshape(before.shape))

    combinations = _combinations(count, len(multiples))
    usage = some.usage(after) - some.usage(before)
    moves = (after - before) * some.assets.step
    exposures = some.assets.loadings * moves[..., None]
    added = exposures @ exposures.mT
    diagonal = np.einsum("amm->am", added)
    diagonal += moves * (2 * at.slope[accounts, owners] + moves * some.assets.specific)
    risks = np.maximum(at.risk[:, None] + _quadratic_forms(added, count, len(multiples)), 0)
    straying = (_straying(some.assets, after) - _straying(some.assets, before)) @ combinations
    passing = _passing(problem.totals, now.totals, usage, combinations, risks)
    merits = np.sqrt(risks) + at.unit[:, None] * (_STRAYING * straying + passing - passing[:, :1])

    # Among merits that differ only by rounding, the first wins, whatever else is in the batch.
    least = np.min(merits, axis=1, keepdims=True)
    best = np.argmax(merits <= least + 1e-9 * np.abs(least), axis=1) * at.going
    taken = combinations.T[best]
    now.totals[:] += np.einsum("am,amj->aj", taken, usage)
    account, move = np.nonzero(taken * (after != before))
    for array, values in zip(now, (after, some.pieces.above(after), some.pieces.below(after))):  # noqa: B905
        array[account, owners[account, move]] = values[account, move]
    progress = at.going & (merits[:, 0] - least[:, 0] > _PROGRESS * merits[:, 0])
    now.idle[:] = np.where(progress, 0, now.idle + 1)


def _promising(
    problem: Problem, now: Position, at: Round, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The assets to try, half to buy and half to sell, and each one's move in lots.

    After idle rounds, noise varies the choice. The noise depends only on the round's number.
    """
    assets = problem.assets
    noise = np.random.default_rng(at.number).standard_normal((now.trades.shape[1], 4)).T[:, None]
    noisy = (now.idle > 0)[:, None]
    newton = now.trades - at.slope / (assets.variance * assets.step)
    ideal = np.clip(newton, assets.near_low, assets.near_high)
    trials = np.stack([np.maximum(ideal, now.above), np.minimum(ideal, now.below)])
    stuck = np.stack([now.above, now.below]) == now.trades
    relief = np.zeros(trials.shape)
    breaching = np.any(at.excess, axis=1)
    if breaching.any():
        trials[:, breaching], relief[:, breaching] = _repairs(problem, now, at, breaching, noise)
    moves = (trials - now.trades) * assets.step
    error = np.sqrt(at.risk)[:, None] + 1e-300
    scores = moves * (2 * at.slope + moves * assets.variance)
    straying = _straying(assets, trials) - _straying(assets, now.trades)
    scores += (2 * error * at.unit[:, None]) * (_STRAYING * straying - relief)
    if noisy.any():
        spread = np.exp(noise[:2])
        scores = np.where(noisy, scores * spread, scores)
        scores = np.where(((now.idle > 2) & ~breaching)[:, None], spread, scores)
    scores[stuck] = _NEVER

    accounts = np.arange(len(error))
    chosen = np.empty((len(error), count), int)
    sizes = np.empty(chosen.shape)
    for k in range(count):
        chosen[:, k] = best = np.argmin(scores[k % 2], axis=1)
        sizes[:, k] = trials[k % 2, accounts, best] - now.trades[accounts, best]
        sizes[sizes[:, k] == 0, k] = 1 if k % 2 else -1
        scores[:, accounts, best] = np.inf
    # To fill the cash that a dear lot frees, a move may need any size up to the neighbourhood's.
    place = accounts[:, None], chosen
    widths = np.maximum(assets.near_high[place] - assets.near_low[place], 2) / 2
    drawn = np.sign(sizes) * widths ** np.abs(np.tanh(noise[2, 0, chosen]))
    return chosen, np.where(((now.idle > 1) & ~breaching)[:, None], drawn, sizes)


def _repairs(
    problem: Problem, now: Position, at: Round, breaching: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Purchases and sales of about the size of the excess, and the penalty that each would save."""
    problem = problem.of_accounts(breaching)
    trades, excess, slope = (a[breaching] for a in (now.trades, at.excess, at.slope))
    sizes = np.max(np.abs(excess), axis=1)[:, None] / problem.assets.step * np.exp(noise[2:] - 1)
    trials = np.stack([_moved(problem, trades, sizes[0]), _moved(problem, trades, -sizes[1])])
    usage = problem.usage(trades)
    relief = np.empty(trials.shape)
    for trial, saved in zip(trials, relief, strict=True):
        move = (trial - trades) * problem.assets.step
        risk = move * (2 * slope + move * problem.assets.variance)
        change = problem.usage(trial) - usage + problem.totals.risk_rate[:, None] * risk[..., None]
        mended = np.minimum(-np.sign(excess)[:, None] * change, np.abs(excess)[:, None])
        saved[:] = mended @ _penalty_rates(excess.shape[1])
    return trials, relief


def _moved(problem: Problem, trades: np.ndarray, lots: np.ndarray) -> np.ndarray:
    """The allowed trades about this many lots away, and at least one step away if there is one.

    A move stops where it would turn a purchase into a sale, since costs and counts change there.
    """
    pieces, unchanged = problem.pieces, problem.assets.unchanged
    turns = ((trades - unchanged) * (trades + lots - unchanged) < 0) & (np.abs(lots) > 2)
    near = pieces.nearest(np.where(turns, unchanged, trades + lots))
    above, below = np.maximum(near, pieces.above(trades)), np.minimum(near, pieces.below(trades))
    return np.where(lots > 0, above, below)


@functools.cache
def _combinations(count: int, each: int) -> np.ndarray:
    """Moves × combinations, with 1 where the move is made. The first combination makes none."""
    choices = np.array(list(itertools.product(range(each + 1), repeat=count)), int)[:, ::-1]
    return (choices[..., None] == np.arange(1, each + 1)).reshape(len(choices), -1).T.astype(float)


def _quadratic_forms(matrix: np.ndarray, count: int, each: int) -> np.ndarray:
    """zᵀ·matrix·z for each combination z, put together from the two halves of the assets."""
    first, second = _combinations(count // 2, each), _combinations(count - count // 2, each)
    n = len(first)
    forms = second.T @ (2 * matrix[:, n:, :n] @ first)
    forms += np.sum(matrix[:, :n, :n] @ first * first, axis=1)[:, None]
    forms += np.sum(matrix[:, n:, n:] @ second * second, axis=1)[..., None]
    return forms.reshape(len(matrix), -1)


def _passing(
    limits: Totals, totals: np.ndarray, usage: np.ndarray, made: np.ndarray, risks: np.ndarray
) -> np.ndarray:
    """Each combination's penalty for the limits that it passes. Limits out of reach are skipped."""
    reach = np.sum(np.abs(usage), axis=1)
    matters = (totals + reach > limits.most) | (totals - reach < limits.least)
    matters |= limits.risk_rate > 0
    rates = _penalty_rates(totals.shape[1])
    penalties = np.zeros(risks.shape)
    for j in np.flatnonzero(matters.any(axis=0)):
        some = slice(None) if matters[:, j].all() else matters[:, j]
        values = totals[some, j, None] + usage[some, :, j] @ made
        if limits.risk_rate[:, j].any():
            values += limits.risk_rate[some, j, None] * risks[some]
        excess = np.abs(
            values - np.clip(values, limits.least[some, j, None], limits.most[some, j, None])
        )
        penalties[some] += rates[j] * (excess + (excess > 0))
    return penalties
