"""Moves the targets, before rounding, so that they leave cash for their costs.

A solver spends the whole budget, so its weights cannot also pay for their trades. In a large
account that shortfall is many lots, and it must be spread without breaking the limits that bind.
"""

import numpy as np

from factorqp_jax.shares.problem import Problem

_PASSES = 12
_RIDGE = 1e-6  # This keeps the moves small where limits contradict each other.


def funded(problem: Problem) -> np.ndarray:
    """The trades nearest to the targets that keep the totals within their limits, in lots.

    Each pass holds the limits that were passed so far at their ends, by weighted least squares. An
    asset stays within its own piece, so one that is not traded does not move.
    """
    assets, totals = problem.assets, problem.totals
    trades = assets.target
    usage = problem.usage(trades)
    values = np.sum(usage, axis=1)
    excess = totals.excess(values)
    if not excess.any():
        return trades
    low, high = problem.pieces.around(trades)
    probe = np.where(trades + 0.5 <= high, 0.5, np.where(trades - 0.5 >= low, -0.5, 0))
    spans = np.where(probe == 0, 1, probe) * assets.step
    slopes = (problem.usage(trades + probe) - usage) / spans[..., None]
    low, high = np.minimum(low, trades), np.maximum(high, trades)

    freedom = np.abs(probe) / assets.variance
    binding = excess != 0
    best, least = trades, np.sum(np.abs(excess), axis=1)
    for _ in range(_PASSES):
        active = slopes * binding[:, None]
        gram = (active.mT * freedom[:, None]) @ active
        diagonal = np.einsum("ajj->aj", gram)
        diagonal += np.where(diagonal > 0, _RIDGE * diagonal, 1)
        multipliers = np.linalg.solve(gram, excess[..., None])
        wanted = trades - freedom * (active @ multipliers)[..., 0] / assets.step
        moved = np.clip(wanted, low, high)
        values = values + (((moved - trades) * assets.step)[:, None] @ slopes)[:, 0]
        freedom = np.where(moved == wanted, freedom, 0)
        trades = moved
        excess = totals.excess(values)
        excess[np.abs(excess) < 1e-9] = 0
        binding |= excess != 0
        remaining = np.sum(np.abs(excess), axis=1)
        best = np.where((remaining < least)[:, None], trades, best)
        least = np.minimum(least, remaining)
        if not excess.any():
            break
    return best
