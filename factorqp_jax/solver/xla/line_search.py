"""The safeguard that the paper's iteration lacks: how much of a Newton step to take.

The dual is convex, so its slope along the step only rises. The search works with slopes, because
differences of values are lost to rounding near the minimum. It takes the slopes at several lengths
at once, and so has no loop of its own. If no length is acceptable, the Newton loop's next pass
tries finer ones.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from factorqp_jax.support.thresholds import FLOAT64, thresholds

_MAX_PASSES = 16
# Where the lengths lie, as shares of the way from `low` to `guess`, and from there to `high`.
_FROM_ZERO, _EVEN = (0, 1 / 64, 1 / 8, 1 / 2, 1, 1, 1), (0, 1 / 4, 1 / 2, 3 / 4, 1, 1, 1)
_BEYOND = 0, 0, 0, 0, 0, 1 / (FLOAT64.longest_step - 1), 1


class Lengths(NamedTuple):
    """A bracket of the length at which the slope changes sign.

    The default tries 1/64, 1/8, 1/2, 1, 2 and the longest.
    """

    low: Array | float = 0.0
    guess: Array | float = 1.0
    high: Array | float = float(FLOAT64.longest_step)
    passes: Array | float = 0.0


def search(
    slopes_at: Callable[[Array], Array],
    initial: Array,
    at: Lengths,
    exact: Array,
    limits: tuple[Array, Array],
) -> tuple[Array, Array, Lengths]:
    """A length within ``limits`` that lowers the dual, whether to accept it, and a finer bracket.

    ``initial`` is the slope at zero. If ``exact``, only a length near the minimum is accepted. If
    no length is accepted, the result is the lower limit.
    """
    dtype = initial.dtype
    before = jnp.where(at.low > 0, np.array(_EVEN, dtype), np.array(_FROM_ZERO, dtype))
    ends = at.low + (at.guess - at.low) * before + (at.high - at.guess) * np.array(_BEYOND, dtype)
    slopes = slopes_at(ends)

    # Work out the answer for each interval from a to b, and keep that of the one with the minimum.
    a, b, left, right = ends[:-1], ends[1:], slopes[:-1], slopes[1:]
    # Up to the minimum, the dual falls by at least each width times the slope at its right end.
    fallen = -a[0] * left[0] - jnp.sum((b - a) * jnp.minimum(right, 0))
    # Go to the secant's zero, but not so far that the slope at b could undo that fall.
    secant, safe = a + (b - a) * left / (left - right), a + 0.9 * fallen / right
    whole = (right <= 0) | ((right <= -0.02 * initial) & (safe >= b))
    length = jnp.where(whole, b, jnp.fmax(jnp.fmin(secant, safe), a))
    near = whole | (left >= thresholds(dtype).window * initial) | ~(left < 0)
    length = jnp.minimum(jnp.where(left < 0, length, 0), limits[1])
    will_do = near | (~exact & (length > 0)) | (length >= limits[1]) | (at.passes >= _MAX_PASSES)
    length = jnp.maximum(jnp.where(will_do, length, 0), limits[0])
    # Beyond a steep rise the slope is about linear, and that line's zero is where the rise begins.
    line = b - right * jnp.pad((b - a)[1:] / (right - left)[1:], (0, 1))
    guess = jnp.where((line > a) & (line < b), line, (a + b) / 2)

    first, last = np.eye(len(a), dtype=bool)[[0, -1]]
    chosen = ((left < 0) | first) & (~(right < 0) | last)
    answers = jnp.stack([length, will_do.astype(dtype), a, guess, b])
    length, will_do, low, guess, high = jnp.max(jnp.where(chosen[None], answers, 0), axis=1)
    return length, will_do > 0, Lengths(low, guess, high, at.passes + 1)
