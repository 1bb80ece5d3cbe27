"""Turns an account's shares and prices into weights, and its new shares into orders."""

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from factorqp_jax.cli.arguments import UsageError
from factorqp_jax.cli.inputs import Inputs
from factorqp_jax.files.accounts import read_account, read_quotes
from factorqp_jax.files.listings import Wanted
from factorqp_jax.files.notes import note
from factorqp_jax.files.sources import PathLike
from factorqp_jax.inputs.labels import listing
from factorqp_jax.shares.allocation import Allocation

_APART = 1.25  # A price that differs from the broker's by this factor may predate a split.


class Fund:
    """An account, which holds only ``--cash`` until ``open`` has read the positions."""

    def __init__(self, args: Namespace, given: Inputs) -> None:
        self._args, assets = args, pd.Index(given.model.assets or (), name="asset")
        if given.prices is None and args.quotes is None:
            raise UsageError("orders needs a FILE of --prices, or --quotes")
        self.prices, self.held = pd.Series(np.nan, assets), pd.Series(0.0, assets)
        self.cash, self._stale = args.cash or 0.0, assets[:0]
        if args.quotes is not None:
            wanted = Wanted(frozenset(assets), args.quotes_column, advice="--quotes-column")
            self.prices = read_quotes(args.quotes, wanted, args.decimal, args.encoding).reindex(
                assets
            )
        elif args.quotes_column is not None:
            raise UsageError("--quotes-column needs --quotes")
        if given.prices is not None:
            recent = given.prices.reindex(columns=assets)
            self._stale = assets[
                self.prices.isna() & (recent.iloc[-1].isna() | (args.quotes is not None))
            ]
            self.prices = self.prices.fillna(recent.ffill().iloc[-1])

    @property
    def wealth(self) -> float:
        if not (wealth := (self.held * self.prices).sum() + self.cash) > 0:
            raise UsageError(
                f"the account is worth {wealth:,.2f}. Give --holdings in shares, or --cash"
            )
        return float(wealth)

    def open(self, path: PathLike, wanted: Wanted) -> pd.Series:
        """Reads the positions, and gives their weights."""
        account = read_account(path, wanted, self._args.decimal, self._args.encoding)
        held = account.shares[account.shares != 0]
        if len(unknown := held.index.difference(self.prices.index)):
            raise UsageError(
                f"{path} holds {listing(unknown)}, which the model lacks. Add them to it, or "
                "leave them out of the file"
            )
        if len(unpriced := held.index[~(self.prices[held.index] > 0)]):
            raise UsageError(
                f"{listing(unpriced)} are held, but have no recent price. Give it with --quotes"
            )
        ratios = (account.values / (held * self.prices)).abs()
        if len(apart := ratios.index[(ratios > _APART) | (ratios < 1 / _APART)]):
            note(
                f"{path} values {listing(apart)} far from the prices in use. Check for a split or "
                "another currency"
            )
        if self._args.cash is None and account.cash is None:
            note(f"{path} has no line for cash, so there is none. Otherwise give --cash")
        self.cash = account.cash or 0.0 if self._args.cash is None else self.cash
        self.held = held.reindex(self.prices.index, fill_value=0.0)
        return (held * self.prices[held.index]) / self.wealth

    def orders(self, found: Allocation) -> Any:
        """Sales come first. The last line is the cash, so that the table is the next holdings."""
        columns = {
            "order": found.shares - self.held,
            "held": self.held,
            "quantity": found.shares,
            "price": self.prices,
        }
        table = pd.DataFrame(columns)[(found.shares != 0) | (self.held != 0)].round(9)
        table["market value"] = (table.quantity * table.price).round(2)
        if len(stale := self._stale.intersection(table.index)):
            note(f"{listing(stale)} have no price of today, so FILE's last was used")
        table = table.iloc[
            np.argsort(np.select([table.order < 0, table.order > 0], [0, 1], 2), kind="stable")
        ]
        text = table.map(lambda value: np.format_float_positional(value + 0.0, trim="-"))
        text.loc["Cash balance"] = ["", "", "", "", f"{found.cash:.2f}"]
        return text.rename_axis("asset")
