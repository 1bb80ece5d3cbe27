"""What the pictures share: their axes, and the labels on them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def _percent(*axes: Any) -> None:
    from matplotlib.ticker import PercentFormatter

    for axis in axes:
        axis.set_major_formatter(PercentFormatter(1))


def _names(labels: Any, positions: Any, kind: str) -> list[str]:
    """The labels as text. Dollar signs are escaped, or matplotlib would read mathematics."""
    return [str(labels[i]).replace("$", r"\$") if labels else f"{kind} {i}" for i in positions]


def _dates(labels: Any, count: int) -> Any:
    """Where dates go on an axis: at their times if the labels are dates, and else in a row."""
    if labels is None or not hasattr(labels[0], "year"):
        return range(count)
    return [getattr(date, "start_time", date) for date in labels]
