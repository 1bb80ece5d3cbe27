"""Principal components of many samples of one history's dates, which share their products.

A sample's Gram matrix of dates is a gather from the history's, and its sums over dates are
products with the history itself. So a batch never copies the returns.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from factorqp_jax.estimators import panel
from factorqp_jax.estimators.calls import as_model, estimate_pca
from factorqp_jax.model import FactorModel
from factorqp_jax.support.arrays import cast, for_whole_batch, is_traced, matmul
from factorqp_jax.support.eigen import leading

_MOST_DATES = 3000  # whose Gram matrix is worth keeping


def pca_of_dates(history: Array, count: int, size: int) -> Callable[[Array], FactorModel]:
    """``estimate_pca(history[index], count)``, as a function of an index of ``size`` dates."""
    history = cast(history)

    def plainly(index: Array) -> FactorModel:
        return estimate_pca(history[index], count)

    dates, p = history.shape
    shareable = size < p and dates <= _MOST_DATES and 0 <= count < size - 2
    if is_traced(history) or not shareable or not np.all(np.isfinite(history)):
        return plainly
    level = jnp.mean(history, axis=0)
    centred = history - level[None]
    squares, gram = centred**2, matmul(centred, centred.T)

    def estimate(index: Array) -> FactorModel:
        weights = jnp.zeros(dates, history.dtype).at[index].add(1 / size)
        mean, second = matmul(weights, centred), matmul(weights, squares)
        spread, number = second - mean**2, jnp.asarray(size, history.dtype)

        def quickly() -> FactorModel:
            inner = gram[index][:, index] / size
            means = jnp.mean(inner, axis=1, keepdims=True)
            values, vectors = leading(inner - means - means.T + jnp.mean(means), count)
            vectors -= jnp.mean(vectors, axis=0, keepdims=True)
            spaced = jnp.zeros((dates, count), history.dtype).at[index].add(vectors)
            vectors = panel.oriented(matmul(spaced.T, centred).T)
            return as_model(panel.complete_pca(values, vectors, spread, number, False))

        # Far from the history's mean, taking out the sample's own would cancel digits.
        complete = panel.is_complete(level + mean, spread, number, count, None)
        return lax.cond(
            complete & for_whole_batch(spread > second / 16), quickly, lambda: plainly(index)
        )

    return estimate
