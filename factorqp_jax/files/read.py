"""The public readers, which docs/files.md describes. They import pandas only when called."""

from os import PathLike
from typing import TYPE_CHECKING, Any

from factorqp_jax.model import FactorModel

if TYPE_CHECKING:
    import pandas as pd


def read_returns(
    path: str | PathLike[str],
    *,
    prices: bool = False,
    percent: bool | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    table: int | None = None,
) -> "pd.DataFrame":
    """A DataFrame of simple returns, dates × assets, oldest first, with NaN for gaps.

    A ``FileWarning`` says what the reader assumed or left out. Where the file leaves a doubt, a
    ``ValueError`` names the place and the argument that settles it.

    Args:
        path: a CSV, Excel or Parquet file, perhaps gzipped; a folder with one for each asset; or
            ``"-"`` for standard input.
        prices: whether the file holds prices rather than returns.
        percent: whether returns without a percent sign are in percent. Detected by default.
        decimal: the decimal mark, ``"."`` or ``","``. Detected by default.
        dayfirst: whether 01/02/2024 is in February. Detected by default.
        table: which table of the file to read, counting from 1.
    """
    from factorqp_jax.files.histories import Hints, read_history

    return read_history(path, Hints(prices, decimal, dayfirst), percent, encoding, table)[0]


def read_vector(path: str | PathLike[str], **options: Any) -> "pd.Series":
    """A number for each asset. `listings.read_vector` has the options."""
    from factorqp_jax.files import listings

    return listings.read_vector(path, **options)


def read_risk_model(
    *paths: str | PathLike[str],
    decimal: str | None = None,
    encoding: str | None = None,
    percent: bool | None = None,
) -> FactorModel:
    """A labelled model from three tables, or from the one folder that holds them.

    Each table has labels in its first column. In order, the tables are ``exposures.csv``
    (assets × factors), ``factor_covariance.csv`` (factors × factors) and ``assets.csv``, with a
    column named ``specific_vol`` or ``specific_var``. The first two may have a row for each pair.

    Args:
        percent: whether volatilities are in percent, and so variances in its square.
    """
    from factorqp_jax.files.labelled import read_model

    return read_model(paths, decimal, encoding, percent)
