"""Tells whether a column of a list holds fractions or percentages."""

import re

import numpy as np
import pandas as pd

from factorqp_jax.files.layouts import Table
from factorqp_jax.files.notes import note


def fractions(table: Table, largest: float, whole_fund: bool) -> pd.Series:
    """The table's one column as fractions. A median above ``largest`` leaves the unit in doubt."""
    vector = table.values.iloc[:, 0]
    size = np.abs(table.values.to_numpy())
    plain = ~table.percent & (size > 0)
    if plain.any() and table.percent.any():
        raise ValueError(
            f"{table.place(plain)}: this number has no percent sign, but others have. Add it, or "
            "write fractions throughout"
        )
    said = re.search(r"%|percent|\bpct\b", vector.name, re.I)
    if plain.any() and (said or (whole_fund and abs(vector.sum() - 100) < 2)):
        if whole_fund and abs(vector.sum() - 1) < 0.005 and len(vector) > 1:
            note(f"{table.source}: {vector.name!r} adds up to 1, and was read as fractions")
            return vector
        note(f"{table.source}: {vector.name!r} was read as percent")
        return vector / 100
    if plain.any() and np.median(size[plain]) > largest:
        raise ValueError(
            f"{table.place(plain)}: the numbers look like percent or other units. Write 5% or "
            "0.05 for five percent"
        )
    return vector
