"""The whole numbers of lots nearest to a target, in the metric of a factor model. In NumPy.

It minimises eᵀQe, where e is the error in money, and spends no more than there is. The search
starts from simple roundings and takes only steps that improve, so it is never worse than they are.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

_PAIRED = 300  # so many assets, those nearest to a change, are tried in pairs
_STEPS = 50  # for each asset, at most


class Lots(NamedTuple):
    """Each vector has an entry for each asset that may move."""

    target: np.ndarray  # in lots
    price: np.ndarray  # of a lot
    least: np.ndarray
    most: np.ndarray
    resting: np.ndarray  # which assets stay at zero lots, unless the cash needs their sale
    cash: float
    loadings: np.ndarray
    pulls: np.ndarray  # B V
    specific: np.ndarray

    def slope(self, k: np.ndarray) -> np.ndarray:
        """Q e."""
        error = (k - self.target) * self.price
        return self.pulls @ (error @ self.loadings) + self.specific * error

    def risk(self, k: np.ndarray) -> float:
        return float((k - self.target) * self.price @ self.slope(k))

    def left(self, k: np.ndarray) -> float:
        return self.cash - float(k @ self.price)


def nearest(lots: Lots) -> np.ndarray:
    if not len(lots.target):
        return lots.target
    variances = np.sum(lots.pulls * lots.loadings, axis=1) + lots.specific
    # A riskless asset is kept near its target too.
    ridge = np.where(variances > 0, 0, 1e-9 * variances.max() or 1)
    lots, variances = lots._replace(specific=lots.specific + ridge), variances + ridge

    def within(k: np.ndarray) -> np.ndarray:
        return np.where(lots.resting, 0, np.clip(k, lots.least, lots.most))

    floor = within(np.floor(lots.target + 1e-9))
    if lots.left(floor) < 0:
        floor = _afforded(lots, variances, floor)
    least, most = (np.where(lots.resting, floor, end) for end in (lots.least, lots.most))
    lots = lots._replace(least=least, most=most, resting=np.zeros_like(lots.resting))
    starts = [
        min(_by_remainders(lots, floor), key=lots.risk),
        _afforded(lots, variances, within(np.rint(lots.target))),
    ]
    return min((_improved(lots, variances, k) for k in starts), key=lots.risk)


def _by_remainders(lots: Lots, floor: np.ndarray) -> Iterator[np.ndarray]:
    """Rounds up the largest remainders, in lots or in money, while the cash lasts."""
    remainders = np.where(floor < lots.most, lots.target - floor, 0)
    for sizes in (remainders, remainders * lots.price):
        order = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes > 0)]
        for skips in (False, True):  # a lot that is too dear
            k, left = floor.copy(), lots.left(floor)
            for i in order:
                if lots.price[i] <= left:
                    k[i], left = k[i] + 1, left - lots.price[i]
                elif not skips:
                    break
            yield k


def _afforded(lots: Lots, variances: np.ndarray, k: np.ndarray) -> np.ndarray:
    """Sells what adds least risk for the cash that it brings: first what is above its target."""
    k, least = k.copy(), np.where(lots.least > -np.inf, lots.least, np.floor(lots.target))
    while (short := -lots.left(k)) > 0:
        if not (sellable := k > least).any():
            raise ValueError("the wealth does not cover the odd lots that are held")
        if (above := sellable & (k > lots.target + 1e-9)).any():
            sellable = above
        sizes = np.clip(
            np.floor(short / lots.price / np.sum(sellable)),
            1,
            1 if above.any() else np.maximum(k - least, 1),
        )
        money = sizes * lots.price
        added = money * (money * variances - 2 * lots.slope(k)) / np.minimum(money, short)
        i = np.argmin(np.where(sellable, added, np.inf))
        k[i] -= sizes[i]
    return k


def _improved(lots: Lots, variances: np.ndarray, k: np.ndarray) -> np.ndarray:
    """Moves one asset, or if that does not help, one by a lot and another by what suits it best."""
    k, price = k.copy(), lots.price

    def best(
        j: np.ndarray, slope: np.ndarray, left: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray]:
        low, high = (lots.least - k)[j], np.minimum((lots.most - k)[j], np.floor(left / price[j]))
        move = np.minimum(np.maximum(np.rint(-slope / (price[j] * variances[j])), low), high)
        money = move * price[j]
        return move, np.where(low <= high, money * (2 * slope + money * variances[j]), np.inf)

    everyone = np.arange(len(k))
    for _ in range(_STEPS * len(k)):
        slope, left = lots.slope(k), max(lots.left(k), 0)
        enough = -1e-9 * abs(float((k - lots.target) * price @ slope))
        moves, changes = best(everyone, slope, left)
        if changes[i := np.argmin(changes)] < enough:
            k[i] += moves[i]
            continue
        signs = np.array([[-1], [1]])
        allowed = (lots.least <= k + signs) & (k + signs <= lots.most)
        first = np.where(allowed, price * (2 * signs * slope + price * variances), np.inf)
        near = np.argsort(first.min(axis=0), kind="stable")[:_PAIRED]
        spent = (signs * price[near])[..., None]
        moves, changes = best(
            near, slope[near] + spent * (lots.pulls[near] @ lots.loadings[near].T), left - spent
        )
        changes += first[:, near, None] + np.diag(np.full(len(near), np.inf))
        side, i, j = place = np.unravel_index(np.argmin(changes), changes.shape)
        if not changes[place] < enough:
            break
        k[near[[i, j]]] += signs[side, 0], moves[place]
    return k
