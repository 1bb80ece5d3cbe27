"""``factorqp estimate`` writes a fundamental risk model, from returns and a table of exposures."""

from argparse import Namespace
from pathlib import Path

import numpy as np
import pandas as pd

from factorqp_jax.cli.arguments import UsageError
from factorqp_jax.cli.output import print_summary, write_csv
from factorqp_jax.estimators import estimate_fundamental
from factorqp_jax.files.characteristics import read_characteristics
from factorqp_jax.files.histories import read_history
from factorqp_jax.files.layouts import Hints
from factorqp_jax.files.notes import note
from factorqp_jax.inputs.labels import listing, plainly
from factorqp_jax.model import FactorModel


def run(args: Namespace) -> None:
    hints = Hints(args.prices, args.decimal, args.dayfirst)
    returns = read_history(args.file, hints, args.percent, args.encoding, None)[0]
    table = read_characteristics(
        args.exposures, returns.columns, args.industry, hints, args.encoding
    )
    if len(unknown := table.index.unique(1).difference(returns.columns)):
        note(f"{args.exposures}: {listing(unknown)} have no returns, and were left out")
    if not any(plainly(name) == "market" for name in table):
        table.insert(0, "market", 1.0)
    dates = table.index.unique(0).sort_values()
    if isinstance(dates, pd.DatetimeIndex) != isinstance(returns.index, pd.DatetimeIndex):
        raise UsageError(f"only one of {args.file} and {args.exposures} has calendar dates")
    table = table.reindex(pd.MultiIndex.from_product([dates, returns.columns]))
    # Each return gets the last exposures that were known before it. Those without a time of day
    # are known when their day ends.
    whole_days = isinstance(dates, pd.DatetimeIndex) and dates.is_normalized
    rows = dates.searchsorted(returns.index.normalize() if whole_days else returns.index) - 1
    if early := np.count_nonzero(rows < 0):
        if early == len(rows):
            raise UsageError(f"no return comes after the first date of {args.exposures}")
        note(f"{early:,} dates of returns come before any exposures, and were left out")
    returns, rows = returns.iloc[early:], rows[early:]
    weights = None
    if args.weight is not None:
        name = next((name for name in table if plainly(name) == plainly(args.weight)), None)
        if name is None:
            raise UsageError(f"--weight is {args.weight!r}, but expected one of {listing(table)}")
        column = table.pop(args.weight if args.weight in table else name)
        weights = column.to_numpy().reshape(len(dates), -1)[rows]
    model = estimate_fundamental(
        returns,
        table.to_numpy().reshape(len(dates), -1, table.shape[1])[rows],
        current=table.loc[dates[-1]],
        asset_weights=weights,
        half_life=args.half_life,
        periods_per_year=args.periods_per_year,
    )
    kept = _write(model, Path(args.out))
    unit = "annualised" if args.periods_per_year else "figures are per period"
    print_summary(
        {
            "model": f"{kept:,} assets, {model.num_factors} factors, from {len(returns):,} "
            f"returns ({unit})",
            "factors": listing(table, 20),
            "exposures": f"as of {str(dates[-1]).removesuffix(' 00:00:00')}",
        }
    )


def _write(model: FactorModel, folder: Path) -> int:
    """Writes the investable assets, since the files cannot mark the others, and counts them."""
    kept, assets = np.asarray(model.investable) != 0, pd.Index(model.assets, name="asset")
    if not kept.all():
        note(f"The assets that were set aside are not in {folder}: {listing(assets[~kept])}")
    tables = {
        "exposures": pd.DataFrame(np.asarray(model.loadings), assets, model.factors)[kept],
        "factor_covariance": model.factor_covariance,
        "assets": pd.DataFrame({"specific_var": np.asarray(model.specific_var)}, assets)[kept],
    }
    folder.mkdir(parents=True, exist_ok=True)
    for name, table in tables.items():
        write_csv(table, str(folder / f"{name}.csv"))
    return int(kept.sum())
