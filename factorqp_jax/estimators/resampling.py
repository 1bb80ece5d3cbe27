"""Principal components of many samples of one history's dates, which never copy its returns.

A sample is a weight for each date. Without gaps, its Gram matrix of dates is a selection from the
history's. With gaps it is made anew, from the distinct dates.
"""

import warnings
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from factorqp_jax.estimators import eigen, panel
from factorqp_jax.estimators.calls import as_model, estimate_pca
from factorqp_jax.estimators.samples import Centred, Columns, Weights, sample
from factorqp_jax.inputs import timeline
from factorqp_jax.model import FactorModel
from factorqp_jax.support.arrays import cast, for_whole_batch, is_traced, matmul

_MOST_DATES = 3000  # The Gram matrix of a longer history is not worth keeping.


def pca_of_dates(
    history: Array, count: int, size: int, patience: int
) -> Callable[[Array], FactorModel]:
    """``estimate_pca(history[index], count)``, as a function of an index of ``size`` dates."""
    history = cast(history)
    (dates, p), dtype = history.shape, history.dtype
    shareable = size < p and dates <= _MOST_DATES and 0 <= count < size - 2
    if is_traced(history) or not shareable or np.any(np.isinf(history)):
        return lambda index: estimate_pca(history[index], count)
    with warnings.catch_warnings(action="ignore"):  # NumPy warns of a column that is all gaps.
        level = np.nan_to_num(np.nanmedian(history, axis=0))  # No outlier moves a median.
    columns = Columns.of(history, jnp.asarray(level))
    has_gaps = np.any(np.isnan(history))
    if not has_gaps:
        squares = columns.values**2
        products = matmul(columns.values, columns.values.T)

    def estimate(index: Array) -> FactorModel:
        shares = jnp.zeros(dates, dtype).at[index].add(1) / size
        weights = Weights(shares, shares / size)
        places = jnp.arange(size, dtype=index.dtype)
        # A date's first copy stands for all of them.
        first = jnp.full(dates, size, index.dtype).at[index].min(places)[index] == places
        scale = jnp.where(first, jnp.sqrt(shares[index]), 0)
        rows = index.astype(jnp.int32)

        def components(selection: eigen.Selection, centred: Centred) -> tuple[Array, Array]:
            values, vectors = eigen.leading(selection, count)
            mix = jnp.zeros((dates, count), dtype).at[index].add(vectors.T * scale[:, None])
            return values, centred.mix_dates(mix.T)

        def generally() -> panel.Estimate:
            assets = sample(columns, weights)
            usable = panel.usable_of(assets, count, None)
            centre = panel.centre_of(assets, usable)
            gram = eigen.gram(eigen.Deviations(history, centre, scale, rows))
            vectors = components(eigen.Selection(gram), assets.centred)[1]
            return panel.general_pca(assets, usable, vectors, weights.dates, False)

        if has_gaps:
            found = generally()
            stopped = timeline.has_stopped_within(history, index, patience)
            return as_model(found._replace(usable=found.usable & ~stopped))

        mean, second = matmul(shares, columns.values), matmul(shares, squares)
        spread = second - mean**2

        def quickly() -> panel.Estimate:
            means = matmul(shares, products)
            selection = eigen.Selection(products, means - jnp.sum(means * shares) / 2, scale, rows)
            found = components(selection, Centred(columns.values, None, mean))
            return panel.complete_pca(*found, spread, weights.dates, False)

        # Far from the history's level, taking out the sample's own mean would cancel digits.
        complete = panel.is_complete(level + mean, spread, weights.dates, count, None)
        near = for_whole_batch(spread > second / 16)
        return as_model(lax.cond(complete & near, quickly, generally))

    return estimate
