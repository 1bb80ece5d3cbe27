"""Labels of assets, factors, rows and scenarios, read from pandas objects without importing it."""

import collections
import sys
from collections.abc import Hashable, Iterable
from typing import Any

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


def positions(name: str, kind: str, labels: Labels, wanted: Labels) -> np.ndarray:
    """Where each wanted label stands in ``labels``. Both must hold the same labels."""
    where = {label: i for i, label in enumerate(labels)}
    known = set(wanted)
    faults = []
    if missing := [label for label in wanted if label not in where]:
        faults.append(f"is missing the {kind} labels {listing(missing)}")
    if extra := [label for label in labels if label not in known]:
        faults.append(f"has the unknown {kind} labels {listing(extra)}")
    if faults:
        raise ValueError(f"{name} {' and '.join(faults)}. Reindex it to the same labels")
    return np.array([where[label] for label in wanted], dtype=np.int32)


class Aligner:
    """Puts arrays in one order. The first array to label a kind of axis sets that order."""

    def __init__(self, **known: Labels | None) -> None:
        self.order = {kind: labels for kind, labels in known.items() if labels is not None}
        # A kind passed as None belongs to unlabelled data, which nothing can be aligned to.
        self._unanchored = known.keys() - self.order.keys()

    def align(self, name: str, array: Any, axes: AxisLabels) -> Any:
        for kind, axis, labels in axes:
            wanted = self.order.setdefault(kind, labels)
            if labels is wanted or labels == wanted:
                continue
            index = positions(name, kind, labels, wanted)
            if kind in self._unanchored:
                raise ValueError(
                    f"{name} lists its {kind}s in another order than an earlier argument, and "
                    "the model has no labels to say which is right. Pass loadings as a DataFrame"
                )
            array = array.take(index, axis=axis)
        return array
