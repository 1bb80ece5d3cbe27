"""The picture of a plan."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from factorqp_jax.certified import require_one
from factorqp_jax.inputs.records import fields, order_of
from factorqp_jax.plans.result import Plan
from factorqp_jax.plots.axes import _axes, _names, _percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def schedule(plan: Plan, ax: Axes | None = None, *, most: int = 10) -> Axes:
    """A line through the periods for each of the ``most`` assets that are traded most."""
    require_one(plan.check())
    own, order = fields(plan), order_of(plan)
    weights, trades = np.asarray(own.weights), np.asarray(own.trades)
    amounts = np.abs(trades).sum(axis=0)
    chosen = np.argsort(-amounts, kind="stable")[: min(most, np.count_nonzero(amounts))]
    paths = np.vstack([weights[0] - trades[0], weights])[:, chosen]
    periods = [str(label).removesuffix(" 00:00:00") for label in order.get("period", ())]
    ticks = _names(periods or range(1, len(weights) + 1), range(len(weights)), "period")

    ax = _axes(ax)
    if len(chosen):
        lines = ax.plot(paths, marker="o", markersize=3)
        ax.legend(lines, _names(order.get("asset"), chosen, "asset"), fontsize="small", ncols=2)
    step = -(-len(paths) // (6 if periods and len(periods[0]) > 3 else 12))
    ax.set_xticks(range(0, len(paths), step), ["now", *ticks][::step])
    title = f"{len(chosen)} of the {np.count_nonzero(amounts):,} assets that are traded"
    ax.set(xlabel="period", ylabel="weight", title=title)
    _percent(ax.yaxis)
    return ax
