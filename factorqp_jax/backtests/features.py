"""Puts each argument that has a row for each date in the order of the returns' rows."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from factorqp_jax.inputs import timeline
from factorqp_jax.inputs.arguments import batches_of
from factorqp_jax.inputs.conversion import as_array, warn
from factorqp_jax.inputs.labels import Aligner, Labels, is_pandas, listing, positions, unique
from factorqp_jax.inputs.records import order_of, relabelled
from factorqp_jax.inputs.scalars import is_key
from factorqp_jax.model import FactorModel, sizes_of


class Calendar(NamedTuple):
    """The dates of the returns, with which other arguments are aligned."""

    shape: tuple[int, ...]  # The batch's shape, and then the number of dates.
    dates: Labels | None
    assets: Labels | None
    moved: np.ndarray | None  # Each row's former place, if the returns had to be sorted.

    def sorted(self, array: Any, axis: int) -> Any:
        """Sorts an array's rows as the returns' rows were sorted."""
        return array if self.moved is None else jnp.take(array, self.moved, axis)

    def labelled(self, name: str, value: Any) -> Any:
        """Picks these dates from a pandas object, which may have other dates too."""
        if self.dates is None:
            value, moved = timeline.oldest_first(value)
            if moved is not None:
                warn(f"{name} was sorted oldest first, as returns, which has no dates, must be")
            return value
        if absent := [date for date in self.dates if date not in value.index]:
            raise ValueError(
                f"{name} has no row for the dates {listing(absent)}. Give it one for every date"
            )
        return value.loc[list(self.dates)]

    def by_date(
        self, name: str, value: Any, aligner: Aligner | None = None, unnamed: float | None = None
    ) -> Any:
        """A cost or weights as ``(..., dates, p or 1)`` if they change by date, or else None.

        A table's columns go through ``aligner``, which gives ``unnamed`` to assets that it lacks.
        """
        if is_pandas(value):
            # A table by scenario, like a Series by asset, has other labels than dates.
            alike = value.ndim == 2 and set(value.index) == set(self.dates or range(self.shape[-1]))
            if (
                not (alike and self.shape[-2:-1] != self.shape[-1:])
                and timeline.as_dates(value.index) is None
            ):
                return None
            if value.ndim == 1 and value.index[0] in (self.assets or ()):
                return None
            value = self.labelled(name, value)
            if len(value) != self.shape[-1]:
                raise ValueError(f"{name} has {len(value)} dates, but returns has {self.shape[-1]}")
            if value.ndim == 1:
                return as_array(name, value)[:, None]
            aligner = aligner or Aligner({"asset": self.assets} if self.assets else {})
            axes = (("asset", -1, unique(name, "asset", value.columns)),)
            return aligner.align(name, as_array(name, value), axes, unnamed)
        # With as many histories as dates, a two-dimensional array has a row for each history.
        shape = () if isinstance(value, dict) else np.shape(value)
        if shape[-2:-1] != self.shape[-1:] or (
            len(shape) == 2 and self.shape[-2:-1] == self.shape[-1:]
        ):
            return None
        return self.sorted(as_array(name, value), -2)

    def features(self, features: Any) -> tuple[Any, tuple[int, ...], tuple[bool, ...]]:
        """The features as arrays, and for each leaf its batch axes and whether it has dates."""
        ranks: list[int] = []
        dated: list[bool] = []

        def date_axis(lead: tuple[int, ...]) -> int:
            own = lead[: len(self.shape)] == self.shape
            if not own and lead[:1] != self.shape[-1:]:
                raise ValueError(
                    f"features has shape {lead}, but expected a row for each of the "
                    f"{self.shape[-1]} dates"
                )
            ranks.append(len(self.shape) - 1 if own else 0)
            dated.append(True)
            return ranks[-1]

        def model(given: FactorModel) -> FactorModel:
            rows, own = self, order_of(given).get("scenario")
            if own and self.dates and set(own) == set(self.dates):
                rows = self._replace(moved=positions("features", "date", own, self.dates))
                given = relabelled(given, order_of(given) | {"scenario": None})
            leaves, tree = jax.tree.flatten(given)
            for i, batch in enumerate(batches_of(given, sizes_of(given)).values()):
                if batch:
                    leaves[i] = rows.sorted(leaves[i], date_axis(batch))
                else:
                    ranks.append(0)
                    dated.append(False)
            return jax.tree.unflatten(tree, leaves)

        def one(leaf: Any) -> Any:
            if isinstance(leaf, FactorModel):
                return model(leaf)
            if not is_pandas(leaf):
                array = leaf if is_key(leaf) else jnp.asarray(as_array("features", leaf))
                return self.sorted(array, date_axis(array.shape))
            array = as_array("features", leaf := self.labelled("features", leaf))
            if leaf.ndim == 2 and self.assets and set(leaf.columns) & set(self.assets):
                axes = (("asset", -1, tuple(leaf.columns)),)
                array = Aligner({"asset": self.assets}).align("features", array, axes)
            date_axis(array.shape)
            return array

        found = jax.tree.map(one, features, is_leaf=lambda node: isinstance(node, FactorModel))
        return found, tuple(ranks), tuple(dated)
