"""Reads a broker's positions in shares, and a list of prices."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from factorqp_jax.files import listings
from factorqp_jax.files.cells import read_numbers
from factorqp_jax.files.grid import Grid
from factorqp_jax.files.layouts import names_of
from factorqp_jax.files.listings import Wanted
from factorqp_jax.files.sources import PathLike
from factorqp_jax.inputs.labels import listing

_QUANTITY = ("(quantity|qty)+|(numberof)?shares(held)?|units|anzahl|stücke?(zahl)?", "positions?")
_PRICE = (
    "(last|close|closing|market|current|share)?price(usd|eur|gbp|chf|jpy|cad)?|kurs",
    "last|close",
    "adjclose",
)


class Account(NamedTuple):
    shares: pd.Series
    values: pd.Series  # A market value is NaN where the broker gives none.
    cash: float | None  # The cash is None if the file has no line for it.


def _numbers(grid: Grid, column: int, decimal: str | None) -> np.ndarray:
    values, percent = read_numbers(grid, [column], decimal)
    if percent.any() or np.isinf(values).any():
        raise ValueError(f"{grid.source}: {grid.header[column]!r} has a percentage or an infinity")
    return values[:, 0]


def read_account(
    path: PathLike, wanted: Wanted, decimal: str | None = None, encoding: str | None = None
) -> Account:
    grid, key = listings.find_list(path, encoding, wanted)
    numeric, cash = listings.numeric_columns(grid, key), listings.cash_lines(grid, key, wanted)
    named = listings.best_columns(grid.header, grid.columns(), _QUANTITY)
    if wanted.column is None and not named:
        raise ValueError(
            f"{grid.source} has no column of quantities, which orders need. Choose among "
            f"{listing(grid.header, 20)} with {wanted.advice}"
        )
    shares = _numbers(
        grid, listings.choose_column(grid, named, _QUANTITY, wanted, "quantities"), decimal
    )
    valued = listings.best_columns(grid.header, numeric, listings.VALUE)
    values = _numbers(grid, valued[0], decimal) if len(valued) == 1 else shares * np.nan
    amounts = np.where(cash & ~np.isnan(values), values, shares)
    for i in np.flatnonzero(np.isnan(amounts) & ~(cash & (len(valued) == 1))):
        raise ValueError(f"{grid.source}, line {grid.rows[i].line}: expected a quantity")
    table = pd.DataFrame({"shares": shares, "values": values}, grid.column(key))[~cash]
    table = listings.added_up(grid.source, table)
    names_of(grid.source, "asset", list(table.index))
    return Account(
        table["shares"], table["values"], float(np.nansum(amounts[cash])) if cash.any() else None
    )


def read_quotes(
    path: PathLike, wanted: Wanted, decimal: str | None = None, encoding: str | None = None
) -> pd.Series:
    """A Series of the wanted assets' prices. An asset without a price is left out."""
    grid, key = listings.find_list(path, encoding, wanted)
    column = listings.choose_column(
        grid, listings.numeric_columns(grid, key), _PRICE, wanted, "prices"
    )
    prices = pd.Series(_numbers(grid, column, decimal), grid.column(key)).dropna()
    prices = prices[prices.index.isin(list(wanted.assets))].groupby(level=0, sort=False)
    if len(twice := prices.nunique().loc[lambda n: n > 1]):
        raise ValueError(
            f"{grid.source} has several prices for {listing(twice.index)}, but expected one"
        )
    if not len(prices):
        raise ValueError(f"{grid.source} has no price for any asset of the model")
    return prices.first()
