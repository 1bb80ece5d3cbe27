"""Puts the prices of markets that open at different hours and days on one calendar."""

import numpy as np
import pandas as pd

from factorqp_jax.files.notes import note
from factorqp_jax.inputs.labels import listing


def by_day(source: str, frame: pd.DataFrame) -> pd.DataFrame:
    """Joins the rows of a day, where each market has a daily row with its own time stamp."""
    index = frame.index
    if not hasattr(index, "normalize") or not index.normalize().has_duplicates:
        return frame
    seen = frame.notna().to_numpy()
    for days in (index.normalize(), index.round("D")):
        once = frame.notna().groupby(days).sum().to_numpy().max() == 1
        if once and not (days.day_of_week >= 5).any():
            note(f"{source}: the markets have different time zones, and were lined up by day")
            return frame.groupby(days).first()
    if (seen[1:] & seen[:-1]).sum() < seen.sum() / 4 and len(frame) > 8:
        raise ValueError(
            f"{source}: the assets have different time stamps, as from several time zones, and "
            "which belong to one day is unclear. Save each market's local dates, without times"
        )
    return frame


def returns_of(source: str, prices: pd.DataFrame) -> pd.DataFrame:
    """A missing price spoils the returns on both sides, unless the asset's market was closed."""
    seen = prices.notna().to_numpy()
    live = np.logical_or.accumulate(seen) & np.logical_or.accumulate(seen[::-1])[::-1]
    before = prices
    if (absent := live & ~seen).any():
        # A market is closed where many assets lack a price, and on weekdays that it never has one.
        count = absent.sum(axis=1)
        closed = absent & ((count >= 2) & (count >= live.sum(axis=1) / 5))[:, None]
        kept = np.ones(len(prices), bool)
        for day in range(7) if hasattr(prices.index, "day_of_week") else ():
            rows = prices.index.day_of_week == day
            never = ~seen[rows].any(axis=0) & (absent[rows].sum(axis=0) >= (1 if day >= 5 else 3))
            closed[rows] |= absent[rows] & never[None]
            kept[rows] = day < 5 or not never.any()
        if not kept.all():
            note(
                f"{source}: only some assets trade at weekends, so those moves count in the next "
                "weekday"
            )
        if closed[kept].any():
            names = prices.columns[closed[kept].any(axis=0)]
            note(
                f"{source}: {listing(names)} have days without trading, whose moves count in the "
                "next return"
            )
            before = prices.mask(closed, prices.ffill())
        prices, before = prices[kept], before[kept]
    return (prices / before.shift() - 1).iloc[1:]
