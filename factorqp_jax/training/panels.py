"""Reads the features and returns of some periods, and puts them in one order."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from factorqp_jax.inputs.arguments import batches_of
from factorqp_jax.inputs.conversion import Data, as_array
from factorqp_jax.inputs.labels import Labels, is_pandas, positions, unique
from factorqp_jax.inputs.records import order_of, relabelled, replaced
from factorqp_jax.inputs.scalars import is_key
from factorqp_jax.model import FactorModel, sizes_of
from factorqp_jax.support.broadcasting import gathered


class Panel(NamedTuple):
    """The arrays of the training periods, or of the validation periods."""

    features: Any
    returns: Array

    def features_of(self, period: Array) -> Any:
        def picked(node: Any) -> Any:
            if _is_model(node):
                return of_period(node, batches_of(node, sizes_of(node)), period)
            return node[period]

        return jax.tree.map(picked, self.features, is_leaf=_is_model)


class PanelLabels(NamedTuple):
    """The labels of a panel's returns, where they have any."""

    periods: Labels | None
    assets: Labels | None


def of_period(record: Any, batches: dict[str, tuple[int, ...]], period: Array) -> Any:
    """One period's arguments, from a record whose leaves have these batch shapes."""
    picked = {n: getattr(record, n)[period if b[0] > 1 else 0] for n, b in batches.items() if b}
    return replaced(record, **picked)


def in_period_order(name: str, model: FactorModel, periods: Labels | None) -> FactorModel:
    """A model for each period in the order of the labels ``periods``, if both have labels."""
    own = order_of(model).get("scenario")
    if own is None or periods is None:
        return model
    index = positions(name, "period", own, periods)
    batches = batches_of(model, sizes_of(model))
    moved = {n: getattr(model, n)[index] for n, b in batches.items() if b == (len(own),)}
    return relabelled(replaced(model, **moved), order_of(model) | {"scenario": None})


def read_panel(
    prefix: str, features: Any, returns: Data, assets: Labels | None
) -> tuple[Panel, PanelLabels]:
    """Features whose columns are assets get the order ``assets``, or else that of the returns.

    ``prefix`` begins the names that messages use for the two arguments.
    """
    name = f"{prefix}returns"
    labels = PanelLabels(None, None)
    if is_pandas(returns):
        columns = unique(name, "asset", returns.columns.tolist()) if returns.ndim == 2 else None
        labels = PanelLabels(unique(name, "period", returns.index.tolist()), columns)
    table = as_array(name, returns)
    if np.ndim(table) not in (2, 3) or not len(table):
        raise ValueError(
            f"{name} has shape {np.shape(table)}, but expected (n, p) or (n, dates, p)"
        )
    wanted = labels._replace(assets=assets or labels.assets)
    features = jax.tree.map(
        lambda node: _feature(f"{prefix}features", node, len(table), wanted),
        features,
        is_leaf=_is_model,
    )
    return jax.tree.map(gathered, Panel(features, table)), labels


def _is_model(node: Any) -> bool:
    return isinstance(node, FactorModel)


def _feature(name: str, node: Any, count: int, labels: PanelLabels) -> Any:
    if _is_model(node):
        node = in_period_order(name, node, labels.periods)
        shape = node.batch_shape
        fits = shape in ((), (count,))
    else:
        if is_pandas(node):
            node = _in_order(name, node, labels)
        node = node if is_key(node) else as_array(name, node)
        shape = np.shape(node)
        fits = shape[:1] == (count,)
    if not fits:
        raise ValueError(
            f"{name} has shape {shape}, but expected a leading axis of {count} periods"
        )
    return node


def _in_order(name: str, table: Any, labels: PanelLabels) -> Any:
    """Orders a pandas object's rows by period, and its columns too if they are the assets."""
    if labels.periods is not None:
        own = unique(name, "period", table.index.tolist())
        table = table.iloc[positions(name, "period", own, labels.periods)]
    assets = labels.assets or ()
    if table.shape[1:] == (len(assets),) and set(table.columns) & set(assets):
        own = unique(name, "asset", table.columns.tolist())
        table = table.iloc[:, positions(name, "asset", own, assets)]
    return table
