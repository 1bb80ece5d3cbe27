"""Scenarios that are paths of returns through time, for a sweep of backtests."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from factorqp_jax.inputs.conversion import Data, as_array, check_shape, convert
from factorqp_jax.inputs.scalars import whole_number
from factorqp_jax.model import FactorModel, aligner_for, sizes_of
from factorqp_jax.scenarios.arguments import checked_size, read_history, require_dates, single_model
from factorqp_jax.scenarios.generator import Generator, off_mesh
from factorqp_jax.scenarios.markets import returns_from, standard_normals
from factorqp_jax.support.arrays import is_traced, varying_like
from factorqp_jax.support.broadcasting import gathered
from factorqp_jax.support.machine import require_room

_MOST_DATES = 2**31 - 1


@off_mesh
def paths(
    model: FactorModel,
    num_dates: int,
    *,
    mean: Data = 0.0,
    degrees_of_freedom: float | Array | None = None,
    garch: tuple[float | Array, float | Array] | None = None,
) -> Generator:
    """Simulated simple returns, ``(num_dates, p)``, in the order of the model's assets.

    On every date they have the given mean and the model's covariance, whatever the options. So
    the model and the mean must be for one period. Nothing stops a return from falling below -1.
    The paths are differentiable in the model and in every option.

    Args:
        mean: a number, ``(p,)``, or an array ``(num_dates, p)``.
        degrees_of_freedom: ν > 2. Each date's returns are then multivariate Student's t, so every
            portfolio has fat tails. They are normal by default.
        garch: ``(alpha, beta)``, with a sum below 1. Each factor's variance is then multiplied by
            h, which starts at 1 and becomes ``1 - alpha - beta + alpha·z² + beta·h`` after a date
            on which the factor moved by z times its usual volatility. Correlated factors are
            mixtures of uncorrelated ones, and each of those has an h.

    >>> model = FactorModel([[1.0], [1.2]], factor_var=1e-4, specific_var=2e-4)
    >>> paths(model, 252, degrees_of_freedom=5, garch=(0.1, 0.85))(jax.random.key(0)).shape
    (252, 2)
    """
    model = single_model(model)
    dtype = model.loadings.dtype
    num_dates = whole_number("num_dates", num_dates, 1, _MOST_DATES)
    require_dates(model, num_dates)
    mean = _mean_by_date(mean, model, num_dates)
    degrees = None if degrees_of_freedom is None else _degrees(degrees_of_freedom, dtype)
    clustering = None if garch is None else _garch_weights(garch, dtype)

    def draw(key: Array, _: Any) -> Array:
        normal_key, tail_key = jax.random.split(key)
        factors, specific = standard_normals(normal_key, model, num_dates)
        if degrees is not None:
            # The mean of (ν - 2)/χ² is 1, so the variances stay as they are.
            chi_squared = 2 * jax.random.gamma(tail_key, degrees / 2, (num_dates, 1), dtype)
            scale = jnp.sqrt((degrees - 2) / chi_squared)
            factors, specific = scale * factors, scale * specific
        if clustering is not None:
            factors = _clustered(factors, clustering[0], clustering[1])
        return mean + returns_from(model, factors, specific)

    return Generator(draw, assets=model.assets)


@off_mesh
def resampled_paths(returns: Data, num_dates: int, *, block: int = 1) -> Generator:
    """Rows of a real history, ``(num_dates, p)``, drawn with replacement.

    They come in runs of ``block`` consecutive dates, which keeps the history's clusters of
    volatility up to that length. A run that passes the last date goes on from the first, so every
    date is as likely as any other. Gaps stay NaN.
    """
    table, assets, _ = read_history(returns)
    num_dates = whole_number("num_dates", num_dates, 1, _MOST_DATES)
    block = whole_number("block", block, 1, len(table))
    require_room("num_dates", num_dates, num_dates * table.shape[1] * table.dtype.itemsize)
    return Generator(
        lambda key, _: table[resampled_dates(key, len(table), num_dates, block)], assets=assets
    )


def resampled_dates(key: Array, dates: int, count: int, block: int) -> Array:
    """``count`` positions among so many ``dates``, in circular runs of ``block``."""
    starts = jax.random.randint(key, (-(-count // block), 1), 0, dates, jnp.int32)
    return (starts + np.arange(block, dtype=np.int32)[None]).reshape(-1)[:count] % dates


def _clustered(draws: Array, alpha: Array, beta: Array) -> Array:
    """GARCH(1, 1) on each column of ``draws``. The expected variance is 1 on every date."""

    def step(variance: Array, draw: Array) -> tuple[Array, Array]:
        move = jnp.sqrt(variance) * draw
        return 1 - alpha - beta + alpha * move**2 + beta * variance, move

    first = varying_like(jnp.ones(draws.shape[1:], draws.dtype), (draws, alpha, beta))
    return lax.scan(step, first, draws)[1]


def _mean_by_date(mean: Data, model: FactorModel, num_dates: int) -> Array:
    """The mean as ``(num_dates or 1, p or 1)``."""
    mean = aligner_for(model).align("mean", *convert("mean", mean, ("asset",)))
    if check_shape("mean", mean, ("asset",), sizes_of(model), True) not in ((), (1,), (num_dates,)):
        raise ValueError(
            f"mean has shape {np.shape(mean)}, but expected a number, ({model.num_assets},) or "
            f"({num_dates}, {model.num_assets})"
        )
    if not is_traced(mean) and not np.isfinite(mean).all():
        raise ValueError("mean has a NaN or infinite entry. Fill it in")
    return jnp.atleast_2d(gathered(jnp.asarray(mean, model.loadings.dtype)))


def _degrees(value: Any, dtype: Any) -> Array:
    if np.ndim(value):
        raise ValueError(f"degrees_of_freedom has shape {np.shape(value)}, but expected a number")
    expected = "a finite number above 2, so that variances exist, or None for normal tails"
    value = checked_size("degrees_of_freedom", value, lambda n: (n > 2) & (n < np.inf), expected)
    return jnp.asarray(value, dtype)


def _garch_weights(garch: Any, dtype: Any) -> Array:
    expected = "(alpha, beta): two numbers that are not negative, and whose sum is below 1"
    if np.shape(as_array("garch", garch)) != (2,):
        raise ValueError(f"garch is {garch}, but expected {expected}")
    garch = checked_size("garch", garch, lambda w: (w >= 0) & (w.sum() < 1), expected)
    return jnp.asarray(garch, dtype)
