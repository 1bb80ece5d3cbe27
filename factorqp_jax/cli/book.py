"""The accounts that ``orders`` trades: their shares and cash, and the prices in use."""

from argparse import Namespace

import numpy as np
import pandas as pd

from factorqp_jax.cli.arguments import UsageError
from factorqp_jax.cli.inputs import Inputs
from factorqp_jax.files.listings import read_quotes
from factorqp_jax.files.lists import Wanted
from factorqp_jax.files.notes import note
from factorqp_jax.files.positions.shares import Holdings, read_accounts
from factorqp_jax.files.sources import PathLike
from factorqp_jax.inputs.labels import listing


class Book:
    """One account that holds only ``--cash``, until `open` has read a file of positions.

    Attributes:
        accounts: the accounts that add up. The arrays have a row for each.
        refused: the reason for each account that does not.
        stale: the assets whose price is not today's.
    """

    def __init__(self, args: Namespace, given: Inputs) -> None:
        self._args = args
        self.prices, self.stale = _prices(args, given)
        self.accounts = [Holdings("", {}, args.cash or 0.0, [], [])]
        self.refused: dict[str, str] = {}

    @property
    def names(self) -> list[str]:
        return [account.name for account in self.accounts]

    @property
    def has_many(self) -> bool:
        return len(self.accounts) + len(self.refused) > 1

    @property
    def held(self) -> np.ndarray:
        held = np.zeros((len(self.accounts), len(self.prices)))
        for row, account in zip(held, self.accounts, strict=True):
            row[self.prices.index.get_indexer(list(account.shares))] = list(account.shares.values())
        return held

    @property
    def wealth(self) -> np.ndarray:
        wealth = np.array([self._worth(account) for account in self.accounts])
        if not wealth.min() > 0:
            raise UsageError(_worthless(wealth.min()))
        return wealth

    @property
    def weights(self) -> np.ndarray:
        return self.held * self.prices.fillna(0).to_numpy() / self.wealth[:, None]

    def _worth(self, account: Holdings) -> float:
        prices = self.prices.reindex(list(account.shares)).to_numpy()
        return float(prices @ list(account.shares.values())) + (account.cash or 0.0)

    def open(self, path: PathLike, wanted: Wanted) -> None:
        """Reads the positions. An account that does not add up is refused, and spoils no other."""
        args = self._args
        given_cash = args.cash is not None
        found = read_accounts(
            path, wanted, self.prices.to_dict(), args.decimal, args.encoding, given_cash
        )
        if given_cash and len(found) > 1:
            raise UsageError(
                f"--cash is for one account, but {path} has {listing(a.name for a in found)}. Give "
                "each a line of cash, choose one with --account NAME, or add them up with --pool"
            )
        self.accounts = []
        for account in found:
            account = account._replace(cash=args.cash) if given_cash else account
            if account.doubts:
                self.refused[account.name] = ". ".join(account.doubts[:5])
            elif not (worth := self._worth(account)) > 0:
                self.refused[account.name] = _worthless(worth, alone=len(found) == 1)
            else:
                self.accounts.append(account)
        if not self.accounts:
            reasons = [
                f"account {n!r}: {why}" if len(found) > 1 else why
                for n, why in self.refused.items()
            ]
            raise UsageError(f"{path}: {'. '.join(reasons[:5])}")
        if without := [account.name for account in self.accounts if account.cash is None]:
            where = f" in {listing(without)}" if self.has_many else ""
            remedy = "add such a line" if self.has_many else "give --cash"
            note(f"{path} has no line for cash{where}, so there is none. Otherwise {remedy}")


def _worthless(wealth: float, alone: bool = True) -> str:
    remedy = (
        "--holdings in shares, or --cash" if alone else "it positions in shares, or a line of cash"
    )
    return f"the account is worth {wealth:,.2f}. Give {remedy}"


def _prices(args: Namespace, given: Inputs) -> tuple[pd.Series, pd.Index]:
    """Each asset's quote, or else its last price in the history, and those that are not today's."""
    assets = pd.Index(given.model.assets or (), name="asset")
    if given.prices is None and args.quotes is None:
        raise UsageError("orders needs a FILE of --prices, or --quotes")
    prices = pd.Series(np.nan, assets)
    if args.quotes is not None:
        wanted = Wanted(frozenset(assets), args.quotes_column, advice="--quotes-column")
        prices = read_quotes(args.quotes, wanted, args.decimal, args.encoding).reindex(assets)
    elif args.quotes_column is not None:
        raise UsageError("--quotes-column needs --quotes")
    if given.prices is None:
        return prices, assets[:0]
    recent = given.prices.reindex(columns=assets)
    stale = assets[prices.isna() & (recent.iloc[-1].isna() | (args.quotes is not None))]
    return prices.fillna(recent.ffill().iloc[-1]), stale
