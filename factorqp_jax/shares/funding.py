"""Moves the targets, before rounding, so that they leave cash for their costs.

A solver spends the whole budget, so its weights cannot also pay for their trades. In a large
account that shortfall is many lots, and it must be spread without breaking the limits that bind.
This is a small quadratic program, which Newton's method solves on the prices of those limits.
"""

from typing import NamedTuple

import jax
import numpy as np

from factorqp_jax.shares.problem import Problem, Totals

_STEPS = 60
_HALVINGS = 45
_RIDGE = 1e-10  # This makes each limit slightly soft, so that limits which conflict have an answer.
_ENOUGH = 1e-8  # The search mends a smaller excess than this.
_MAX_MARGIN = 2e-4  # The targets keep up to this far inside a limit, to leave room for rounding.


class Program(NamedTuple):
    """Minimise Σ move²/(2·freedom), with each move and each total within its limits."""

    freedom: np.ndarray
    low: np.ndarray
    high: np.ndarray
    slopes: np.ndarray  # This is what a move adds to each total, for each unit of weight.
    values: np.ndarray  # These are the totals before the moves.
    limits: Totals
    ridge: np.ndarray

    def at(self, prices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The best moves at these prices, the totals after them, and the dual's value."""
        pull = (self.slopes @ prices[..., None])[..., 0]
        moves = np.clip(-self.freedom * pull, self.low, self.high)
        totals = self.values + (moves[:, None] @ self.slopes)[:, 0]
        earned = prices * (self.beyond(totals, np.sign(prices)) - self.ridge * prices / 2)
        return moves, totals, np.sum(moves**2 / (2 * self.freedom), axis=1) + np.sum(earned, axis=1)

    def beyond(self, totals: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """Each total less its ceiling where the side is 1, or less its floor where it is -1."""
        ends = np.where(sides > 0, self.limits.most, self.limits.least)
        return np.where(sides == 0, 0, totals - ends)


def funded(problem: Problem) -> np.ndarray:
    """The trades nearest to the targets that keep the totals within their limits, in lots.

    An asset stays within its own piece, so one that is not traded does not move.
    """
    trades = _moved(problem, problem.assets.target)
    # A pass takes the costs as linear, so curved costs need a second.
    curved = problem.assets.rates.keys() & {"impact", "quadratic_cost"}
    return _moved(problem, trades) if curved else trades


def _moved(problem: Problem, trades: np.ndarray) -> np.ndarray:
    assets = problem.assets
    usage = problem.usage(trades)
    values = np.sum(usage, axis=1)
    if values.shape[1] == 1 and not problem.totals.excess(values).any():
        return trades
    low, high = problem.pieces.around(trades)
    probe = np.where(trades + 0.5 <= high, 0.5, np.where(trades - 0.5 >= low, -0.5, 0))
    per_lot = (problem.usage(trades + probe) - usage) / np.where(probe == 0, 1, probe)[..., None]
    least, most, rates = problem.totals
    margin = np.minimum(np.linalg.norm(per_lot, axis=1) / 2, _MAX_MARGIN)
    margin = np.minimum(margin, (most - least) / 2)
    margin[:, 0] = 0  # The search can always find a little cash.
    slopes = per_lot / assets.step[..., None]
    ridge = _RIDGE * np.sum(slopes**2 / assets.variance[..., None], axis=1)
    program = Program(
        freedom=1 / assets.variance,
        low=np.minimum(low - trades, 0) * assets.step,
        high=np.maximum(high - trades, 0) * assets.step,
        slopes=slopes,
        values=values,
        limits=Totals(least + margin, most - margin, rates),
        ridge=np.where(ridge > 0, ridge, 1),
    )
    moves, solved = _solve(program)
    # Where the margins or the limits cannot all be kept, fewer are asked for. The cash comes first.
    cash_only = np.where(np.arange(values.shape[1]) == 0, 0, np.inf)
    for limits in (problem.totals, Totals(least - cash_only, most + cash_only, rates)):
        if not solved.all():
            rest = jax.tree.map(lambda a, rest=~solved: a[rest], program._replace(limits=limits))
            moves[~solved], solved[~solved] = _solve(rest)
    return trades + moves / assets.step


def _solve(program: Program) -> tuple[np.ndarray, np.ndarray]:
    """The moves, and whether they keep the limits."""
    prices = np.zeros(program.values.shape)
    moves, totals, dual = program.at(prices)
    going = np.ones(len(prices), bool)
    for _ in range(_STEPS):
        going &= np.sum(np.abs(program.limits.excess(totals)), axis=1) > _ENOUGH
        if not going.any():
            break
        sides, step = _newton_step(program, prices, moves, totals)
        step[~going] = 0
        for _ in range(_HALVINGS):
            trial = np.where((prices + step) * sides > 1e-12 * np.abs(prices), prices + step, 0)
            moves, totals, value = program.at(trial)
            worse = going & (value <= dual)
            if not worse.any():
                break
            step[worse] /= 2
        prices, dual = trial, value
        going &= ~worse
    return moves, np.sum(np.abs(program.limits.excess(totals)), axis=1) <= _ENOUGH


def _newton_step(
    program: Program, prices: np.ndarray, moves: np.ndarray, totals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The side of each limit that binds, and a step that stops where a price would change sign."""
    sides = np.sign(np.where(prices == 0, program.limits.excess(totals), prices))
    free = ((program.low < moves) & (moves < program.high)) | ~prices.any(axis=1, keepdims=True)
    curvature = (program.slopes.mT * (free * program.freedom)[:, None]) @ program.slopes
    while True:
        hessian = curvature * np.abs(sides[:, None] * sides[..., None])
        np.einsum("ajj->aj", hessian)[...] += program.ridge
        gradient = program.beyond(totals, sides) - program.ridge * prices
        step = np.linalg.solve(hessian, gradient[..., None])[..., 0]
        # A limit that has only now been passed is left out if the others would mend it.
        needless = (prices == 0) & (step * sides < 0)
        if not needless.any():
            break
        sides[needless] = 0
    shrinks = step * sides < 0
    lengths = np.where(shrinks, -prices / np.where(shrinks, step, 1), 1)
    return sides, step * np.minimum(np.min(lengths, axis=1, keepdims=True), 1)
