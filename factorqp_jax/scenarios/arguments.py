"""Checks the arguments that several generators take."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from factorqp_jax.inputs import timeline
from factorqp_jax.inputs.conversion import Data, convert
from factorqp_jax.inputs.labels import Labels
from factorqp_jax.model import FactorModel, require_model
from factorqp_jax.support.arrays import cast, is_traced
from factorqp_jax.support.broadcasting import gathered
from factorqp_jax.support.machine import require_room


def single_model(model: FactorModel) -> FactorModel:
    require_model(model)
    if model.batch_shape:
        raise ValueError(f"Expected one model, but got a batch of shape {model.batch_shape}")
    return jax.tree.map(gathered, cast(model))


def require_dates(model: FactorModel, num_dates: int) -> None:
    each = (model.num_assets + model.num_factors) * model.loadings.dtype.itemsize
    require_room("num_dates", num_dates, num_dates * each)


def read_history(returns: Data) -> tuple[Array, Labels | None, int]:
    """The table, its assets, and how many gaps show that an asset has stopped trading."""
    table, axes = convert("returns", timeline.oldest_first(returns)[0], ("date", "asset"))
    if np.ndim(table) != 2:
        raise ValueError(f"returns has shape {np.shape(table)}, but expected (dates, p)")
    return (
        gathered(table),
        axes[-1][-1] if axes else None,
        timeline.stale_after(axes[0][-1] if axes else None),
    )


def checked_size(name: str, value: Any, valid: Callable[[Any], Any], expected: str) -> Any:
    """Raises unless a generator's parameter is ``valid``.

    A traced value cannot raise, so it becomes NaN where it is not valid, and the scenario fails.
    """
    if is_traced(value):
        return jnp.where(valid(jnp.asarray(value)), jnp.asarray(value), jnp.nan)
    if not np.all(valid(np.asarray(value))):
        raise ValueError(f"{name} is {value}, but expected {expected}")
    return value
