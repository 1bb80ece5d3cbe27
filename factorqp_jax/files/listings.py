"""Reads lists with a row for each asset: numbers, prices, groups and exclusions."""

import collections
from collections.abc import Sequence

import pandas as pd

from factorqp_jax.files import headers as known
from factorqp_jax.files import numbers
from factorqp_jax.files.cells import read_numbers
from factorqp_jax.files.labelled import require_complete, require_no_codes
from factorqp_jax.files.layouts import Table, names_of
from factorqp_jax.files.lists import Wanted, choose_column, find_list, note_choice, numeric_columns
from factorqp_jax.files.notes import note
from factorqp_jax.files.positions.weights import read_weights
from factorqp_jax.files.sources import PathLike
from factorqp_jax.files.units import fractions
from factorqp_jax.inputs.labels import listing, plainly


def _column(
    path: PathLike,
    wanted: Wanted,
    kinds: Sequence[str],
    what: str,
    decimal: str | None,
    encoding: str | None,
) -> Table:
    """The one column of numbers that the user named, or whose header fits ``kinds``."""
    grid, key = find_list(path, encoding, wanted)
    numeric = numeric_columns(grid, key)
    column = choose_column(grid, numeric, kinds, wanted, what)
    note_choice(grid, numeric, column, wanted)
    values, percent = read_numbers(grid, [column], decimal)
    frame = pd.DataFrame(values, grid.column(key), [grid.header[column]])
    return Table(grid.source, frame, percent, grid.rows)


def read_vector(
    path: PathLike,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    largest: float = 1.0,
    wanted: Wanted | None = None,
    headers: Sequence[str] = (),
    positions: bool = False,
    caps: bool = False,
) -> pd.Series:
    """A Series of fractions by asset. Their unit is in doubt if the median is above ``largest``.

    ``headers`` are patterns for the column's name. A list of ``positions`` is reconciled by
    `read_weights`, which also takes ``caps``.
    """
    wanted = wanted or Wanted()
    if positions:
        return read_weights(path, wanted, decimal, encoding, caps)
    table = _column(path, wanted, headers, "numbers", decimal, encoding)
    require_no_codes(table)
    names_of(table.source, "asset", list(require_complete(table).index))
    return fractions(table, largest, False)


def read_quotes(
    path: PathLike, wanted: Wanted, decimal: str | None = None, encoding: str | None = None
) -> pd.Series:
    """The wanted assets' prices. An asset without a price is left out."""
    table = _column(path, wanted, known.PRICE, "prices", decimal, encoding)
    if table.percent.any():
        raise ValueError(f"{table.place(table.percent)}: expected a price, not a percentage")
    prices = table.values.iloc[:, 0].dropna()
    prices = prices[prices.index.isin(list(wanted.assets))].groupby(level=0, sort=False)
    if len(twice := prices.nunique().loc[lambda n: n > 1]):
        raise ValueError(
            f"{table.source} has several prices for {listing(twice.index)}, but expected one"
        )
    if not len(prices):
        raise ValueError(f"{table.source} has no price for any asset of the model")
    return prices.first()


def read_exclusions(path: PathLike, encoding: str | None, wanted: Wanted) -> dict[str, list[str]]:
    """The assets that each account must not hold, from a row for each account and asset."""
    grid, key = find_list(path, encoding, wanted)
    others = [j for j in grid.columns() if j != key]
    column = choose_column(grid, others, known.ACCOUNT, wanted, "accounts")
    excluded = collections.defaultdict(list)
    for row in grid.rows:
        excluded[row.cell(column)].append(row.cell(key))
    return excluded


def read_groups(
    path: PathLike, encoding: str | None = None, wanted: Wanted | None = None
) -> dict[str, str]:
    """Each asset's group. Names that differ only in case or spacing are one group."""
    wanted = wanted or Wanted()
    grid, key = find_list(path, encoding, wanted)
    others = [j for j in grid.columns() if j != key and (grid.header[j] or j > key)]
    column = choose_column(grid, others, known.GROUP, wanted, "names")
    note_choice(grid, others, column, wanted)
    groups: dict[str, str] = {}
    spellings: dict[str, dict[str, None]] = collections.defaultdict(dict)
    for row in grid.rows:
        asset, group = row.cell(key), row.cell(column)
        if wanted.assets and asset not in wanted.assets:
            continue
        if numbers.is_missing(group) and group != "NA":
            raise ValueError(f"{grid.source}, line {row.line}: expected a group for {asset!r}")
        spellings[plainly(group)][group] = None
        group = next(iter(spellings[plainly(group)]))
        if groups.setdefault(asset, group) != group:
            raise ValueError(f"{grid.source}, line {row.line}: {asset!r} is in two groups")
    for names in spellings.values():
        if len(names) > 1:
            note(f"{grid.source}: {listing(names)} were read as one group")
    return groups
