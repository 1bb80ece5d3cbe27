"""The trades that each asset allows, counted in lots.

An asset allows whole numbers of lots, and the fraction that closes its position. Its bounds and
least sizes leave up to four pieces of that line: sales, no trade, purchases, and closing.
"""

from typing import NamedTuple

import numpy as np

from factorqp_jax.shares.limits import Arrays

SLACK = 1e-9  # A number of lots that is this near a whole number counts as whole.


def floor(lots: np.ndarray) -> np.ndarray:
    return np.floor(lots + SLACK)


def ceil(lots: np.ndarray) -> np.ndarray:
    return np.ceil(lots - SLACK)


class Pieces(NamedTuple):
    """The ends of each piece, ``(pieces, accounts, assets)``. An empty piece lies at infinity."""

    low: np.ndarray
    high: np.ndarray

    def nearest(self, lots: np.ndarray) -> np.ndarray:
        best, *others = np.minimum(np.maximum(np.rint(lots), self.low), self.high)
        for other in others:
            best = np.where(np.abs(other - lots) < np.abs(best - lots), other, best)
        return best

    def around(self, lots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ends of the piece that is nearest."""
        piece = np.argmin(np.abs(np.clip(lots, self.low, self.high) - lots), axis=0)[None]
        return np.take_along_axis(self.low, piece, 0)[0], np.take_along_axis(self.high, piece, 0)[0]

    def above(self, lots: np.ndarray) -> np.ndarray:
        """The next allowed trade above this one, or this one if there is none."""
        each = np.where(self.low > lots, self.low, np.floor(lots) + 1)
        least = np.min(np.where(each <= self.high, each, np.inf), axis=0)
        return np.where(least < np.inf, least, lots)

    def below(self, lots: np.ndarray) -> np.ndarray:
        return -Pieces(-self.high, -self.low).above(-lots)


def pieces(
    mandate: Arrays, sign: np.ndarray, step: np.ndarray, closed: np.ndarray, unchanged: np.ndarray
) -> Pieces:
    """The allowed trades, for weights that keep their ``sign``.

    ``step`` is the weight of a lot. ``closed`` is the trade that leaves no shares, and
    ``unchanged`` the one that leaves the previous weight.
    """

    def in_lots(name: str, default: float) -> np.ndarray:
        return mandate.get(name, default) / step

    reach = in_lots("max_trade", np.inf)
    lower, upper = (
        np.clip(closed + in_lots(name, default), unchanged - reach, unchanged + reach)
        for name, default in (("lower", -np.inf), ("upper", np.inf))
    )
    least_held = np.maximum(in_lots("min_holding", 0), 2 * SLACK)
    low = ceil(np.maximum(lower, np.where(sign > 0, closed + least_held, -np.inf)))
    high = floor(np.minimum(upper, np.where(sign < 0, closed - least_held, np.inf)))
    least_trade = np.maximum(in_lots("min_trade", 0), 2 * SLACK)
    may_close = (lower <= closed + SLACK) & (closed - SLACK <= upper)
    may_close &= (closed == unchanged) | (np.abs(closed - unchanged) >= least_trade - SLACK)
    ends = [
        (low, np.minimum(high, floor(unchanged - least_trade))),
        (np.maximum(low, np.ceil(unchanged)), np.minimum(high, np.floor(unchanged))),
        (np.maximum(low, ceil(unchanged + least_trade)), high),
    ]
    lows, highs = (np.stack([*side, closed]) for side in zip(*ends, strict=True))
    exists = (lows <= highs) & (sign != 0)
    exists[-1] = may_close | (sign == 0)

    # Where the limits allow nothing, the whole lots beside the bounds pass them least.
    stuck = ~exists.any(axis=0)
    if stuck.any():
        least = np.where(sign > 0, ceil(closed), -np.inf)
        most = np.where(sign < 0, floor(closed), np.inf)
        least, most = (np.clip(unchanged + side * reach, least, most) for side in (-1, 1))
        lows[0][stuck] = np.clip(floor(lower), ceil(least), floor(most))[stuck]
        highs[0][stuck] = np.clip(ceil(upper), ceil(least), floor(most))[stuck]
        exists[0] |= stuck
    return Pieces(np.where(exists, lows, np.inf), np.where(exists, highs, np.inf))
