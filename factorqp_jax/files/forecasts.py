"""Reads a plan's forecasts: a number for each asset in each period."""

from collections.abc import Collection, Hashable

import pandas as pd

from factorqp_jax.files.labelled import read_matrix, require_complete
from factorqp_jax.files.notes import note
from factorqp_jax.files.sources import PathLike
from factorqp_jax.inputs import timeline
from factorqp_jax.inputs.labels import listing


def read_forecasts(
    path: PathLike, assets: Collection[Hashable], decimal: str | None, encoding: str | None
) -> pd.DataFrame:
    """Periods × assets. The file may have either in its rows, or a row for each pair."""
    table = read_matrix(path, "row", decimal, encoding)[2]
    frame = require_complete(table)
    if frame.index.isin(assets).sum() > frame.columns.isin(assets).sum():
        frame = frame.T
    if missing := [name for name in assets if name not in frame.columns]:
        raise ValueError(f"{table.source} has no forecast for {listing(missing)}. Give each one")
    if spare := [name for name in frame.columns if name not in assets]:
        note(f"{table.source}: {listing(spare)} are not in the model, and were left out")
    if (largest := frame[list(assets)].abs().max(axis=None)) > 1 and not table.percent.any():
        note(f"{table.source}: {largest:g} is read as {largest:.0%}. Write percentages as 5%")
    if frame.index.str.fullmatch(r"\d+").all():
        frame = frame.sort_index(key=lambda labels: labels.astype(int))
    return timeline.oldest_first(frame[list(assets)])[0]
