"""Labels of assets, factors, rows and scenarios, read from pandas objects without importing it."""

import collections
import sys
import unicodedata
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

Labels = tuple[Hashable, ...]
# For each labelled axis of an array: what the axis counts, its position, and its labels.
AxisLabels = tuple[tuple[str, int, Labels], ...]


def is_pandas(value: object) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def listing(labels: Iterable[Hashable], most: int = 5) -> str:
    """The first few labels, for a message."""
    names = [repr(label) for label in labels]
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def plainly(name: str) -> str:
    """A name without what can differ between two spellings of it: case and spacing."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().split())


def unique(name: str, kind: str, labels: Iterable[Hashable]) -> Labels:
    labels = tuple(labels)
    if len(set(labels)) < len(labels):
        repeated = [label for label, count in collections.Counter(labels).items() if count > 1]
        raise ValueError(f"{name} has duplicate {kind} labels: {listing(repeated)}")
    return labels


def read_labels(name: str, value: Any, kinds: tuple[str, ...]) -> AxisLabels:
    """The labels of a pandas object whose last axes count ``kinds``, after any scenario axis."""
    if not len(kinds) <= value.ndim <= len(kinds) + 1:
        expected = " × ".join(f"{kind}s" for kind in kinds) or "one number per scenario"
        raise ValueError(f"{name} is a {type(value).__name__}, but expected {expected}")
    named = ("scenario", *kinds)[-value.ndim :]
    return tuple(
        (kind, axis - value.ndim, unique(name, kind, index.tolist()))
        for axis, (kind, index) in enumerate(zip(named, value.axes, strict=True))
    )


def positions(
    name: str, kind: str, labels: Labels, wanted: Labels, partial: bool = False
) -> np.ndarray:
    """Where each wanted label stands in ``labels``. If ``partial``, an absent one is at the end."""
    where = {label: i for i, label in enumerate(labels)}
    known = set(wanted)
    faults, advice = [], []
    if not partial and (missing := [label for label in wanted if label not in where]):
        faults.append(f"is missing the {kind} labels {listing(missing)}")
        advice.append(f"Give it a value for every {kind}")
    if extra := [label for label in labels if label not in known]:
        faults.append(f"has the unknown {kind} labels {listing(extra)}")
        if kind == "asset" and partial:
            advice.append(
                "Correct their spelling, or add them to the model, where investable=0 keeps an "
                "asset out of the portfolio. Leaving them out would ignore their risk, their sale "
                "or their limit"
            )
        else:
            advice.append(f"Correct the unknown labels, or leave them out if no such {kind} counts")
    if faults:
        raise ValueError(f"{name} {' and '.join(faults)}. {'. '.join(advice)}")
    return np.array([where.get(label, len(labels)) for label in wanted], dtype=np.int32)


class Aligner:
    """Puts arrays in one order. The first array to label a kind of axis sets that order.

    ``sizes`` gives the axes whose length is already fixed by data that may have no labels.
    """

    def __init__(
        self, order: Mapping[str, Labels] | None = None, sizes: Mapping[str, int] | None = None
    ) -> None:
        self.order, self._sizes = dict(order or {}), sizes or {}
        self._unanchored = (self._sizes.keys() - self.order.keys()) & {"asset", "factor"}

    def align(self, name: str, array: Any, axes: AxisLabels, unnamed: float | None = None) -> Any:
        """With ``unnamed``, the last axis may leave labels out, and they get that value."""
        for kind, axis, labels in axes:
            if kind not in self.order and len(labels) != self._sizes.get(kind, len(labels)):
                owner = "rows" if kind == "row" else "loadings"
                raise ValueError(
                    f"{name} has shape {np.shape(array)} and names {len(labels)} {kind}s, but "
                    f"there are {self._sizes[kind]}, without labels. Pass {owner} as a DataFrame"
                )
            wanted = self.order.setdefault(kind, labels)
            if labels is wanted or labels == wanted:
                continue
            partial = unnamed is not None and axis == -1
            index = positions(name, kind, labels, wanted, partial)
            if kind in self._unanchored and len(labels) == len(wanted):
                raise ValueError(
                    f"{name} lists its {kind}s in another order than an earlier argument, and "
                    "the model has no labels to say which is right. Pass loadings as a DataFrame"
                )
            if unnamed is not None and len(labels) < len(wanted):
                filler = jnp.full((*array.shape[:-1], 1), unnamed)
                array = jnp.concatenate([array, filler], axis=-1)
            array = array.take(index, axis=axis)
        return array
