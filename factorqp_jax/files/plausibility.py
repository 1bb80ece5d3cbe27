"""Checks that columns behave like prices or returns, and notes what a user should look at."""

import unicodedata

import numpy as np
import pandas as pd

from factorqp_jax.files.layouts import Table
from factorqp_jax.files.notes import note
from factorqp_jax.inputs.labels import listing

_STALE = 5  # This many equal prices at an end of a history suggest padding.


def _median(values: np.ndarray) -> np.ndarray:
    """The median of each column, without its gaps. It is NaN for a column of gaps."""
    return pd.DataFrame(values).median().to_numpy()


def _some(values: np.ndarray) -> np.ndarray:
    """A few hundred rows, evenly spread."""
    return values[:: len(values) // 300 + 1]


def check_prices(table: Table) -> None:
    if (bad := (table.values.to_numpy() <= 0) | table.percent).any():
        raise ValueError(
            f"{table.place(bad)}: a price must be positive and not a percentage. "
            "If the file holds returns, read it as returns; if the price is unknown, leave it empty"
        )


def as_fractions(table: Table, percent: bool | None) -> pd.DataFrame:
    """The table's returns as fractions."""
    source, frame, signed, _ = table
    values = frame.to_numpy()
    least = np.fmin.reduce(values, axis=0, initial=np.inf)
    if np.isinf(least).all():
        return frame.iloc[:0]
    size, rising = _median(np.abs(_some(values))), least > 0
    rising[rising] = np.sum(~np.isnan(values[:, rising]), axis=0) >= 3
    # Returns change sign. A column that never does must be as small as an interest rate.
    like_prices = rising & (size > (0.2 if rising.mean() > 0.5 else 10 * _median(size[~rising])))
    if like_prices.any() and not signed.any():
        raise ValueError(
            f"{source}: {listing(frame.columns[like_prices])} look like prices or gross returns, "
            "since every value is positive and large. If the file holds prices, read it as "
            "prices; otherwise take those columns out, or subtract 1 from gross returns"
        )
    moves = np.abs(_some(values))
    if signed.any():
        plain = ~signed & (np.abs(values) > 0)
        if plain.any() and percent is None:
            raise ValueError(
                f"{table.place(plain)}: this number has no percent sign, but others "
                "have. Give percent to say whether it is in percent"
            )
        frame = frame.where(signed, frame / 100) if percent else frame
    elif percent:
        frame = frame / 100
    elif percent is None and (moves > 0).any() and np.median(moves[moves > 0]) > 0.25:
        note(f"{source}: the returns are too large for fractions, and were read as percent")
        frame = frame / 100
    if percent is None and least.min() < -1 and (ruin := frame.to_numpy() < -1).any():
        raise ValueError(
            f"{table.place(ruin)}: a return below -100%. Give percent to say whether "
            "the file is in percent"
        )
    return frame


def _remark_on_spellings(source: str, names: pd.Index) -> None:
    """Notes similar names without merging them, since case can tell classes of shares apart."""
    plain = names.map(lambda name: unicodedata.normalize("NFKC", str(name)).casefold().strip("."))
    if (alike := plain.duplicated(keep=False)).any():
        note(
            f"{source}: {listing(names[alike])} differ only in spelling, and were read as separate "
            "assets. If they are one, spell it one way"
        )


def remark_on(source: str, returns: pd.DataFrame) -> None:
    """Notes columns that belong to no asset, padding, and jumps that look like splits."""
    values, names = returns.to_numpy(), returns.columns
    _remark_on_spellings(source, names)
    if len(values) < 8:
        return

    def date(i: int) -> str:
        return str(returns.index[i]).removesuffix(" 00:00:00")

    size = _median(np.abs(_some(values)))
    odd = (size > 0.15) & ((size > 8 * _median(size)) | (size > 0.25))
    least, most = np.fmin.reduce(values, axis=0), np.fmax.reduce(values, axis=0)
    odd |= ~((least < 0) | np.isnan(size))
    if odd.any():
        note(
            f"{source}: {listing(names[odd])} do not behave like a price or a return: they jump "
            "wildly or never fall. Take out any that is not an asset"
        )
    for end, rows in (("after", values[::-1]), ("before", values)):
        for j in np.flatnonzero(~odd & np.all(rows[: _STALE - 1] == 0, axis=0))[:5]:
            run = int(np.argmax(rows[:, j] != 0))
            note(
                f"{source}: {names[j]!r} does not move {end} "
                f"{date(-run - 1 if end == 'after' else run)}, "
                "which makes it look safe. If it was not listed then, empty those cells, and do "
                "not hold it once it is delisted"
            )
    limit = np.maximum(15 * np.nan_to_num(size), 0.3)
    if len(found := np.flatnonzero(((most > 1.5 * limit) | (least < -limit)) & ~odd)):
        jumps = {j: (values[:, j] > 1.5 * limit[j]) | (values[:, j] < -limit[j]) for j in found[:5]}
        places = [(j, int(own.argmax())) for j, own in jumps.items()]
        shown = ", ".join(f"{names[j]!r} {values[i, j]:+.0%} on {date(i)}" for j, i in places)
        more = f" and {len(found) - 5} more assets" if len(found) > 5 else ""
        note(f"{source} has jumps that may be unadjusted splits or changes of unit: {shown}{more}")
