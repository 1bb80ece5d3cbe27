"""Aligns arguments that may change by date with a table of returns."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from factorqp_jax.inputs import timeline
from factorqp_jax.inputs.conversion import Data, as_array, check_shape, convert, warn
from factorqp_jax.inputs.labels import Aligner, is_pandas, listing, unique
from factorqp_jax.support.arrays import is_traced


class History:
    """A table of returns, oldest first, and the order of its dates, assets and factors."""

    def __init__(self, returns: Data, aligner: Aligner) -> None:
        returns, self._moved = timeline.oldest_first(returns)
        self.aligner = aligner
        self.index = returns.index if is_pandas(returns) else None
        self.returns = aligner.align("returns", *convert("returns", returns, ("date", "asset")))
        shape = np.shape(self.returns)
        if len(shape) < 2 or 0 in shape[-2:]:
            raise ValueError(f"returns has shape {shape}, but expected (..., dates, p)")
        self.sizes = {"date": shape[-2], "asset": shape[-1]}
        self.batches = {"returns": shape[:-2]}

    def fixed(
        self, name: str, value: Data, kinds: tuple[str, ...], unnamed: float | None = None
    ) -> Any:
        """An argument whose last axes count ``kinds``."""
        array, axes = convert(name, value, kinds)
        if kinds == ("date",) and not axes and np.shape(array)[-1:] == (self.sizes["date"],):
            array = self._sorted(array, -1)
        array = self.aligner.align(name, array, axes, unnamed)
        self.batches[name] = check_shape(name, array, kinds, self.sizes)
        return array

    def by_date(
        self, name: str, value: Data, kinds: tuple[str, ...], unnamed: float | None = None
    ) -> Any:
        """An argument as ``(..., dates or 1, *kinds)``. It may come without the axis of dates."""
        rank = len(kinds)
        if is_pandas(value) and (value.ndim > rank or value.index.nlevels == 2):
            array = self._from_table(name, value, kinds, unnamed)
        elif isinstance(value, Mapping) or np.ndim(value) <= rank:
            return self.fixed(name, value, kinds, unnamed)[None]
        else:
            array = as_array(name, value)
            if array.shape[-rank - 1] == self.sizes["date"]:
                array = self._sorted(array, -rank - 1)
        dates = 1 if array.shape[-rank - 1] == 1 else self.sizes["date"]
        self.batches[name] = check_shape(
            name, array, ("date", *kinds), self.sizes | {"date": dates}
        )
        return array

    def _sorted(self, array: Any, axis: int) -> Any:
        return array if self._moved is None else jnp.take(array, self._moved, axis)

    def _from_table(
        self, name: str, table: Any, kinds: tuple[str, ...], unnamed: float | None
    ) -> Any:
        """Reads a table of dates × assets, or one with a row for each date and asset."""
        if table.index.nlevels == 2 and len(kinds) == 1:
            table = table.unstack(fill_value=unnamed)
        if self.index is None:
            raise ValueError(f"{name} has dates, so returns must be a DataFrame with dates too")
        unique(name, "date" if len(kinds) == 1 else "(date, asset)", table.index)
        dates = table.index.unique(0)
        if len(absent := self.index[~self.index.isin(dates)]):
            own, wanted = dates.inferred_type, self.index.inferred_type
            raise ValueError(
                f"{name} has no row for the dates {listing(map(str, absent))}. Give it every date "
                "of returns, as the first level of its index"
                + f". That holds {own} labels, but returns holds {wanted} labels"
                * (own != wanted)
            )
        columns = ((kinds[-1], -1, unique(name, kinds[-1], table.columns)),)
        if len(kinds) == 1:
            array = as_array(name, table.loc[self.index])
            return self.aligner.align(name, array, columns, unnamed)
        import pandas as pd

        assets, named = self.aligner.order["asset"], table.index.unique(1)
        if len(unknown := named[~named.isin(assets)]):
            raise ValueError(
                f"{name} has the assets {listing(unknown)}, which returns does not have. Correct "
                "their spelling, or leave them out"
            )
        whole = table.reindex(pd.MultiIndex.from_product([self.index, assets]))
        array = as_array(name, whole).reshape(len(self.index), len(assets), table.shape[1])
        return self.aligner.align(name, array, columns)

    def named(self, kind: str, mask: Any) -> str:
        """The labels at which a mask, whose last axis counts ``kind``, is true in any scenario."""
        mask = np.asarray(mask)
        labels = self.aligner.order.get(kind) or range(mask.shape[-1])
        found = (labels[i] for i in np.flatnonzero(mask.reshape(-1, len(labels)).any(axis=0)))
        return listing(str(n).removesuffix(" 00:00:00") if hasattr(n, "year") else n for n in found)

    def warn_of_thin_dates(self, thin: Any, outcome: str) -> None:
        if not is_traced(thin) and np.any(thin):
            warn(
                f"On the dates {self.named('date', thin)}, too few assets have a return for "
                f"{self.sizes['factor']} factors, so {outcome}"
            )
