"""States a batch of accounts and their mandate as the problem that the search solves."""

from typing import Any, NamedTuple

import jax
import numpy as np

from factorqp_jax.shares import limits, lots
from factorqp_jax.shares.limits import CAPS, COSTS, ON_ASSETS, Arrays

# To hedge others, an asset may leave its target by a few lots. If its lots are small, it may leave
# by a share of its weight, up to a share of the wealth.
_NEAR_LOTS = 2.5
_NEAR_SHARE = 0.1
_NEAR_WEIGHT = 0.01
_CASH_ROUNDING = 1e-14  # A portfolio that is worth just the wealth must not seem too dear.
_PENALTIES = {
    "max_leverage": "leverage_penalty",
    "max_turnover": "turnover_penalty",
    "max_tracking_error": "tracking_penalty",
}


class Assets(NamedTuple):
    """Arrays of accounts × the assets that each wants or must sell. Trades are in lots."""

    step: np.ndarray  # The weight of one lot.
    closed: np.ndarray  # The trade that leaves no shares.
    unchanged: np.ndarray  # The trade that leaves the previous weight.
    target: np.ndarray
    loadings: np.ndarray  # The factors are uncorrelated and have unit variance.
    specific: np.ndarray
    variance: np.ndarray
    rows: np.ndarray  # The last axis has the coefficient in each linear limit.
    rates: Arrays
    funded: Any = None  # The target, moved to leave cash for the costs.
    near_low: Any = None  # A trade passes these two only if the cash or the mandate needs that.
    near_high: Any = None


class Totals(NamedTuple):
    """Arrays of accounts × the limits on sums over assets: the cash, the caps, then linear rows.

    Each limit is scaled so that its unit is about one unit of weight.
    """

    least: np.ndarray
    most: np.ndarray
    risk_rate: np.ndarray  # A tracking cap is a linear row, plus this times the error's variance.

    def excess(self, values: np.ndarray) -> np.ndarray:
        """How far each value is above its ceiling, or below its floor if negative."""
        return values - np.clip(values, self.least, self.most)


class Problem(NamedTuple):
    assets: Assets
    pieces: lots.Pieces
    totals: Totals
    caps: tuple[str, ...]

    def usage(self, trades: np.ndarray) -> np.ndarray:
        """What each asset adds to each total, ``(accounts, assets, totals)``."""
        assets = self.assets
        x = (trades - assets.closed) * assets.step
        t = (trades - assets.unchanged) * assets.step
        each = [x + limits.cost(assets.rates, x, t), *(CAPS[name](x, t) for name in self.caps)]
        return np.concatenate([np.stack(each, axis=-1), assets.rows * x[..., None]], axis=-1)

    def of_accounts(self, chosen: np.ndarray) -> "Problem":
        assets, totals = jax.tree.map(lambda a: a[chosen], (self.assets, self.totals))
        return Problem(assets, lots.Pieces(*(a[:, chosen] for a in self.pieces)), totals, self.caps)

    def of_assets(self, chosen: np.ndarray) -> "Problem":
        """The same accounts, with the assets that each row of ``chosen`` lists."""
        accounts = np.arange(len(chosen))[:, None]
        assets = jax.tree.map(lambda a: a[accounts, chosen], self.assets)
        pieces = lots.Pieces(*(a[:, accounts, chosen] for a in self.pieces))
        return Problem(assets, pieces, self.totals, self.caps)


def state(mandate: Arrays, order: np.ndarray) -> Problem:
    """The problem for the assets that ``order`` lists for each account."""
    accounts = np.arange(len(order))[:, None]

    def listed(array: np.ndarray) -> np.ndarray:
        return array[accounts % len(array), order]

    wanted = _affordable(mandate)
    names = ("step", "closed", "unchanged", "loadings", "specific_var", *ON_ASSETS, *COSTS)
    own = {name: listed(mandate[name]) for name in names if name in mandate}
    step, closed, unchanged, loadings, specific = map(own.__getitem__, names[:5])
    rates = {name: own[name] for name in COSTS if name in own}
    weights = listed(wanted)
    pieces = lots.pieces(own, np.sign(weights), step, closed, unchanged)
    target = closed + weights / step

    variance = np.einsum("anq,anq->an", loadings, loadings) + specific
    # A riskless asset is kept near its target too.
    largest = np.max(variance * (weights != 0), axis=1, keepdims=True)
    ridge = np.where(variance > 0, 0, np.where(largest > 0, 1e-9 * largest, 1))
    caps = tuple(name for name in CAPS if name in mandate)
    rows, totals = _totals(mandate, wanted, caps)
    assets = Assets(
        step,
        closed,
        unchanged,
        target,
        loadings,
        specific + ridge,
        variance + ridge,
        listed(rows),
        rates,
    )
    return Problem(assets, pieces, totals, caps)


def centred(problem: Problem, funded: np.ndarray, resting: bool) -> Problem:
    """Gives each asset its neighbourhood of the trade ``funded``.

    With ``resting``, an asset within half a lot of its target has no room to move.
    """
    assets = problem.assets
    weights = (assets.target - assets.closed) * assets.step
    room = np.minimum(_NEAR_SHARE * np.abs(weights), _NEAR_WEIGHT)
    radius = np.maximum(_NEAR_LOTS, room / assets.step)
    # A position that changes its sign trades whole lots, rather than stopping at zero.
    least = np.where((weights > 0) & (assets.closed > 0), lots.ceil(assets.closed), -np.inf)
    most = np.where((weights < 0) & (assets.closed < 0), lots.floor(assets.closed), np.inf)
    funded = np.clip(funded, least, most)
    nearest = problem.pieces.nearest(funded)
    fixed = resting & (np.abs(assets.target) <= 0.5)
    low = np.where(fixed, nearest, np.clip(funded - radius, least, None).clip(None, nearest))
    high = np.where(fixed, nearest, np.clip(funded + radius, None, most).clip(nearest))
    return problem._replace(assets=assets._replace(funded=funded, near_low=low, near_high=high))


def _affordable(mandate: Arrays) -> np.ndarray:
    """The weights, with the long ones scaled down if they pass the wealth or a plain budget."""
    weights = mandate["weights"]
    ceiling = 1 if "budget_weights" in mandate else np.minimum(mandate.get("budget", 1), 1)
    excess = np.sum(weights, axis=1) - ceiling
    longs = np.maximum(weights, 0)
    share = np.where(excess > 1e-6, excess / (np.sum(longs, axis=1) + 1e-300), 0)
    return weights - np.minimum(share, 1)[:, None] * longs


def _totals(mandate: Arrays, x: np.ndarray, caps: tuple[str, ...]) -> tuple[np.ndarray, Totals]:
    """The linear rows as accounts × assets × rows, and the limits on all totals.

    A limit that has a penalty may stay as far passed as the target weights ``x`` pass it.
    """
    size = len(x)

    def loosened(name: str, value: np.ndarray) -> np.ndarray:
        soft = mandate.get(_PENALTIES.get(name, ""), np.inf) < np.inf
        return np.where(soft, np.maximum(mandate[name], value), mandate[name])

    t = x + (mandate["closed"] - mandate["unchanged"]) * mandate["step"] if caps else x
    most = [np.full(size, 1 + _CASH_ROUNDING)]
    most += [loosened(name, np.sum(CAPS[name](x, t), axis=1)) for name in caps]
    # Each block has rows, their least and most values, and a rate for the error's variance.
    blocks: list[tuple[np.ndarray, Any, Any, float]] = []
    if "budget_weights" in mandate:
        blocks.append((mandate["budget_weights"][:, None], -np.inf, mandate["budget"][:, None], 0))
    elif np.any((budget := mandate.get("budget", np.ones(1))) < 1):
        ceiling = np.where(budget < 1, budget, np.inf)[:, None]
        blocks.append((np.ones((1, 1, x.shape[1])), -np.inf, ceiling, 0))
    if "rows" in mandate:
        values = limits.row_values(mandate, x)
        soft = mandate.get("row_penalty", np.inf) < np.inf
        lower = np.minimum(mandate["row_lower"], np.where(soft, values, np.inf))
        upper = np.maximum(mandate["row_upper"], np.where(soft, values, -np.inf))
        blocks.append((mandate["rows"], lower, upper, 0))
    if "tracked" in mandate:
        # With a = x - tracked and the error e, the variance of a + e is aᵀQa + 2aᵀQe + eᵀQe.
        active = x - mandate["tracked"]
        slope = 2 * limits.cov_times(mandate["loadings"], mandate["specific_var"], active)
        error = limits.volatility(mandate, active)
        room = loosened("max_tracking_error", error) ** 2 - error**2 + np.sum(slope * x, axis=1)
        blocks.append((slope[:, None], -np.inf, room[:, None], 1))

    plain = np.stack(np.broadcast_arrays(*most), axis=1)
    parts = [(np.full(plain.shape, -np.inf), plain, np.zeros(plain.shape))]
    rows = [np.zeros((size, 0, x.shape[1]))]
    for block, *numbers in blocks:
        scale = np.max(np.abs(block) * (x != 0)[:, None], axis=2)
        scale[scale == 0] = 1
        rows.append(block / scale[..., None])
        parts.append((numbers[0] / scale, numbers[1] / scale, numbers[2] / scale))
    least, ceilings, rates = (np.concatenate(side, axis=1) for side in zip(*parts, strict=True))
    slack = np.where(np.arange(least.shape[1]) > 0, 1e-13, 0)
    return np.concatenate(rows, axis=1).mT, Totals(least - slack, ceilings + slack, rates)
