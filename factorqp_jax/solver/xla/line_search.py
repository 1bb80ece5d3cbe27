"""The safeguard that the paper's iteration lacks: how much of a Newton step to take.

The function is convex, and its slope at 0 is ``initial``. Both searches work with slopes, because
differences of values are lost to rounding near the minimum.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_WINDOW = 0.1  # a shortened step ends where the slope has shrunk to this share, or less
_MAX_TRIALS = 60


def from_several(
    slope: Callable[[Array], Array], initial: Array, extend: Array, lengths: tuple[float, ...]
) -> Array:
    """Tries several lengths at once, so needs no loop, and interpolates to the minimum.

    Many weights leave the free set in an early step, so where ``extend`` allows, going on pays.
    """
    ends = np.array(lengths, initial.dtype)
    after = jax.vmap(slope)(jnp.asarray(ends))
    before = jnp.concatenate([initial[None], after[:-1]])
    shares = jnp.where(after <= 0, 1, jnp.where(before < 0, before / (before - after), 0))
    last = after[lengths.index(1)]
    full = ~(jnp.abs(last) > -0.02 * initial) | ~(initial < 0) | ((last < 0) & ~extend)
    return jnp.where(full, 1, jnp.sum(shares * np.diff(ends, prepend=ends.dtype.type(0))))


class _Bracket(NamedTuple):
    low: Array
    high: Array
    trial: Array
    trials: Array
    done: Array


def by_bracketing(
    along: Callable[[Array], tuple[Array, Array]], initial: Array, skip: Array
) -> Array:
    """The full step if it lowers the function enough, and otherwise one to near its minimum.

    ``along`` gives the slope and the curvature at a length.
    """
    one = jnp.ones_like(initial)
    end = along(one)[0]

    def attempt(at: _Bracket) -> _Bracket:
        alpha, (value, curvature) = at.trial, along(at.trial)
        low, high = jnp.where(value <= 0, alpha, at.low), jnp.where(value <= 0, at.high, alpha)
        # By convexity f(1) - f(0) ≤ (f'(½) + f'(1)) / 2, so this is Armijo's condition.
        full = (at.trials == 0) & (value + end <= 1e-3 * initial)
        found = (value <= 0) & (value >= _WINDOW * initial)
        newton = alpha - (value - _WINDOW / 4 * initial) / curvature
        shrunk = jnp.maximum(jnp.sqrt(low * high), high / 16)
        middle = jnp.where(high > 4 * low, shrunk, (low + high) / 2)
        trial = jnp.where((newton > low) & (newton < high) & (at.trials % 4 < 3), newton, middle)
        return _Bracket(
            jnp.where(full, 1, low),
            high,
            trial,
            at.trials + 1,
            full | found | (at.trials >= _MAX_TRIALS),
        )

    downhill = skip | ~(end > -(jnp.finfo(one.dtype).eps ** 0.5) * initial)
    start = _Bracket(downhill.astype(one.dtype), one, one / 2, jnp.int32(0), downhill)
    return lax.while_loop(lambda at: ~at.done, attempt, start).low
