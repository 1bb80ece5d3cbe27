"""The safeguard that the paper's iteration lacks."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

_WINDOW = 0.1  # a shortened step ends where the slope has shrunk to this share, or less
_MAX_TRIALS = 60


class _Bracket(NamedTuple):
    low: Array
    high: Array
    trial: Array
    trials: Array
    done: Array


def step_length(
    slope: Callable[[Array], Array],
    curvature: Callable[[Array], Array],
    initial: Array,
    skip: Array,
    extend: Array | None,
) -> Array:
    """How much of a Newton step to take on a convex function, whose slope at 0 is ``initial``.

    It works with slopes because differences of values are lost to rounding near the minimum.
    Where ``extend`` is true, the step may be longer than the full one.
    """
    one = jnp.ones_like(initial)
    end = slope(one)

    def attempt(at: _Bracket) -> _Bracket:
        alpha, value = at.trial, slope(at.trial)
        low, high = jnp.where(value <= 0, alpha, at.low), jnp.where(value <= 0, at.high, alpha)
        # By convexity f(1) - f(0) ≤ (f'(½) + f'(1)) / 2, so this is Armijo's condition.
        full = (at.trials == 0) & (value + end <= 1e-3 * initial)
        found = (value <= 0) & (value >= _WINDOW * initial)
        newton = alpha - (value - _WINDOW / 4 * initial) / curvature(alpha)
        shrunk = jnp.maximum(jnp.sqrt(low * high), high / 16)
        middle = jnp.where(high > 4 * low, shrunk, (low + high) / 2)
        trial = jnp.where((newton > low) & (newton < high) & (at.trials % 4 < 3), newton, middle)
        done = full | found | (at.trials >= _MAX_TRIALS)
        return _Bracket(jnp.where(full, 1, low), high, trial, at.trials + 1, done)

    downhill = skip | ~(end > -(jnp.finfo(one.dtype).eps ** 0.5) * initial)
    length = downhill.astype(one.dtype)
    if extend is not None:
        longer = 1 - end / curvature(one)
        length = jnp.where(
            extend & ~skip & (end < 0.02 * initial) & (slope(longer) <= 0), longer, length
        )
    start = _Bracket(length, one, one / 2, jnp.int32(0), downhill)
    return lax.while_loop(lambda at: ~at.done, attempt, start).low
