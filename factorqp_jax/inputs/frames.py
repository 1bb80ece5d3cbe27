"""Labelled results. pandas is imported only for callers who passed pandas objects."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np

from factorqp_jax.inputs.labels import Labels
from factorqp_jax.inputs.records import order_of

if TYPE_CHECKING:
    import pandas as pd

# A result is a pandas object if the inputs had labels, and otherwise an array.
Labelled: TypeAlias = "jax.Array | pd.Series | pd.DataFrame"


def is_concrete(value: Any) -> bool:
    return isinstance(value, jax.Array | np.ndarray | np.generic) and not isinstance(
        value, jax.core.Tracer
    )


def labelled(value: Any, name: str, kinds: tuple[str, ...], order: Mapping[str, Labels]) -> Any:
    """``value`` as a Series or DataFrame, if its last axes, which count ``kinds``, have labels.

    Batch axes become the rows. A traced value stays an array.
    """
    if not is_concrete(value) or not any(kind in order for kind in kinds):
        return value
    import pandas as pd

    array = np.array(value)  # a copy, which the user may write to
    rank = array.ndim - len(kinds)
    if rank < 0:
        return value

    def index(kind: str, size: int) -> Any:
        labels = order.get(kind)
        if labels is None or len(labels) != size:
            return pd.RangeIndex(size, name=kind)
        result = pd.Index(labels)
        return result if result.nlevels > 1 else result.rename(kind)

    outer = [pd.RangeIndex(size) for size in array.shape[: max(rank - 1, 0)]]
    axes = outer + [
        index(*axis)
        for axis in zip(("scenario", *kinds)[rank == 0 :], array.shape[len(outer) :], strict=True)
    ]
    if len(axes) == 1:
        return pd.Series(array, index=axes[0], name=name)
    rows = (
        axes[0]
        if len(axes) == 2
        else pd.MultiIndex.from_product([a.to_flat_index() for a in axes[:-1]])
    )
    return pd.DataFrame(array.reshape(len(rows), len(axes[-1])), index=rows, columns=axes[-1])


def positive_entries(
    amounts: Any, names: Sequence[Any], outer: str, order: Mapping[str, Labels]
) -> Any:
    """A long table of an array whose last axis counts limits, and the one before it ``outer``."""
    import pandas as pd

    amounts = np.asarray(amounts)
    *levels, limit = places = np.nonzero(amounts > 0)
    index = pd.Index([names[j] for j in limit.tolist()], object, name="limit", tupleize_cols=False)
    if levels:
        if len(order.get(outer, ())) == amounts.shape[-2]:
            levels[-1] = pd.Index(order[outer], tupleize_cols=False)[levels[-1]]
        kinds = [*[None] * (len(levels) - 1), outer, "limit"]
        index = pd.MultiIndex.from_arrays([*levels, index], names=kinds)
    return pd.DataFrame({"amount": amounts[places]}, index)


class LabelledField:
    """A result's attribute, which is stored as a plain array and read with the result's labels."""

    def __init__(self, *kinds: str) -> None:
        self.kinds = kinds

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name
        self.stored_as = "_" + name

    def __get__(self, record: Any, owner: type | None = None) -> Labelled:
        if record is None:
            return self  # type: ignore[return-value]
        value, order = record.__dict__[self.stored_as], order_of(record)
        if not order or value is None:
            return value
        return labelled(value, self.name, self.kinds, order)


def labelled_field(*kinds: str) -> Any:
    """Declares a `LabelledField` whose last axes count ``kinds``."""
    return LabelledField(*kinds)
