"""The dates of a history: their order, their frequency, and when an asset has stopped trading."""

import datetime
import re
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from factorqp_jax.inputs import setting
from factorqp_jax.inputs.labels import is_pandas
from factorqp_jax.support.arrays import only_if

_USUAL = 1, 2, 4, 12, 26, 52, 252, 365  # periods in a year
_STALE_DAYS = 14  # longer than any exchange's holiday
_CHANCE = 1e-6  # below which a run of gaps is not like the asset's other gaps


def as_dates(labels: Any) -> Any:
    """A DatetimeIndex, or None if the labels are no dates."""
    if len(labels) < 2:
        return None
    import pandas as pd

    from factorqp_jax.inputs.dates import looks_like_date, read_index

    index = labels if isinstance(labels, pd.Index) else pd.Index(list(labels), tupleize_cols=False)
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return index if isinstance(index, pd.DatetimeIndex) else index.to_timestamp()
    if all(isinstance(label, datetime.date) for label in index):
        return pd.to_datetime(list(index), utc=True)
    # Other whole numbers may be a row count that `[::-1]` has reversed on purpose.
    texts = [str(label) for label in index]
    if not looks_like_date(texts[0]) and not re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])", texts[0]):
        return None
    try:
        found = read_index(texts, list(range(1, len(texts) + 1)), "The index", None)
    except ValueError as error:
        raise ValueError(f"{error}, by converting the index with pandas.to_datetime") from None
    return found if isinstance(found, pd.DatetimeIndex) else None


def oldest_first(table: Any) -> tuple[Any, np.ndarray | None]:
    """A pandas object sorted by its dates, and the rows' old places if that has moved any."""
    dates = as_dates(table.index) if is_pandas(table) else None
    if dates is None or dates.is_monotonic_increasing:
        return table, None
    order = np.asarray(dates.argsort(kind="stable"))
    return table.iloc[order], order


def periods_per_year(labels: Any) -> float:
    """By the calendar, and rounded to a usual number that is near. It is 252 without dates."""
    if (dates := as_dates(labels)) is None:
        return 252
    days, bars = np.unique(dates.tz_localize(None).to_numpy("datetime64[D]"), return_counts=True)
    steps = np.diff(days).astype(float)
    seen: float
    if steps.sum() < 90 and (not len(steps) or np.median(steps) == 1):
        # Too short for the calendar. A weekday counts if it is traded in most weeks.
        weekdays = np.bincount(days.astype(int) % 7)
        traded = int(np.count_nonzero(weekdays > weekdays.max() / 2))
        seen = 365.0 if traded == 7 else 252 / 5 * max(traded, 5)
    else:
        seen = 365.25 / steps.mean()
    days_a_year = next((float(n) for n in _USUAL if abs(np.log(n / seen)) < 0.06), seen)
    return float(days_a_year * (bars[1:-1].mean() if len(bars) > 2 else int(bars.max())))


def stale_after(labels: Any) -> int:
    """How many missing returns show that an asset has stopped trading: two weeks', at least 2."""
    if labels is None or as_dates(labels) is None:
        known = setting.current().stale_after
        return 10 if known is None else known
    return max(round(periods_per_year(labels) * _STALE_DAYS / 365), 2)


def has_stopped(returns: Array, patience: Array | int) -> Array:
    """Which assets' histories end in ``patience`` gaps or more, on dates when others trade.

    That is no sign where the asset has many such gaps elsewhere, as in a resample of the dates.
    """
    seen = ~jnp.isnan(returns)
    days = jnp.cumsum(jnp.any(seen, axis=1).astype(returns.dtype))[:, None]
    first, last = jnp.min(jnp.where(seen, days, jnp.inf), 0), jnp.max(jnp.where(seen, days, 0), 0)
    gaps, rate = days[-1] - last, 1 - jnp.sum(seen, 0, returns.dtype) / (last - first + 1)
    return (patience > 0) & (last > 0) & (gaps >= patience) & (rate**gaps < _CHANCE)


def has_stopped_within(history: Array, dates: Array, patience: int) -> Array:
    """`has_stopped` for some of a history's dates. It reads them all only if it must."""
    none = jnp.zeros(history.shape[1], bool)
    if not patience:
        return none
    silent = jnp.any(jnp.all(jnp.isnan(history[dates[-patience:]]), axis=0))
    return only_if(silent, lambda: has_stopped(history[dates], patience), none)
