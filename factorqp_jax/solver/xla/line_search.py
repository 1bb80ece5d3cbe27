"""The safeguard that the paper's iteration lacks: how much of a Newton step to take.

The dual is convex, so its slope along the step only rises. The search works with slopes, because
differences of values are lost to rounding near the minimum. It takes them at several lengths at
once, and so has no loop of its own: if none will do, the Newton loop's next pass tries finer ones.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from factorqp_jax.support.arrays import add, choose
from factorqp_jax.support.thresholds import FLOAT64, thresholds

_MAX_PASSES = 16
# Where the lengths lie, as shares of the way from `low` to `guess`, and from there to `high`.
_FROM_ZERO, _EVEN = (0, 1 / 64, 1 / 8, 1 / 2, 1, 1, 1), (0, 1 / 4, 1 / 2, 3 / 4, 1, 1, 1)
_BEYOND = 0, 0, 0, 0, 0, 1 / (FLOAT64.longest_step - 1), 1


class Bracket(NamedTuple):
    """Where the slope changes sign. The default tries 1/64, 1/8, 1/2, 1, 2 and the longest."""

    low: Array | float = 0.0
    guess: Array | float = 1.0
    high: Array | float = float(FLOAT64.longest_step)
    passes: Array | float = 0.0


def search(
    initial: Array, stiffness: Array, change: Callable[[Array], Array], at: Bracket, exact: Array
) -> tuple[Array, Array, Bracket]:
    """A length at which the dual is sure to be lower, whether it will do, and a finer bracket.

    The slope at α is ``initial + α·stiffness + change(α)``. If ``exact``, only a length near the
    minimum will do.
    """
    dtype = initial.dtype
    before = jnp.where(at.low > 0, np.array(_EVEN, dtype), np.array(_FROM_ZERO, dtype))
    ends = at.low + (at.guess - at.low) * before + (at.high - at.guess) * np.array(_BEYOND, dtype)
    lengths = jnp.unstack(ends)
    changes = jnp.unstack(jax.vmap(change)(ends))
    slopes = [initial + a * stiffness + c for a, c in zip(lengths, changes, strict=True)]

    # The first interval, from a to b, in which the slope turns. The one after it ends at c.
    points = [*zip(lengths, slopes, strict=True), (lengths[-1], slopes[-1])]
    found = points[-3:]
    for i in reversed(range(len(slopes) - 2)):
        found = choose(slopes[i + 1] < 0, found, points[i : i + 3])
    (a, left), (b, right), (c, beyond) = found
    # On the way there, the dual falls by at least each width times the slope at its right end.
    falls = ((v - u) * jnp.minimum(s, 0) for (u, _), (v, s) in itertools.pairwise(points[:-1]))
    fallen = -lengths[0] * slopes[0] - add(falls)
    # Go to the secant's zero, but not so far that the slope at b could undo that fall.
    secant, safe = a + (b - a) * left / (left - right), a + 0.9 * fallen / right
    whole = (right <= 0) | ((right <= -0.02 * initial) & (safe >= b))
    length = jnp.where(left < 0, jnp.where(whole, b, jnp.fmax(jnp.fmin(secant, safe), a)), 0)
    near = whole | (left >= thresholds(dtype).window * initial)
    # Beyond a steep rise the slope is about linear, and that line's zero is where the rise begins.
    line = b - right * (c - b) / (beyond - right)
    guess = jnp.where((line > a) & (line < b), line, (a + b) / 2)
    will_do = near | (~exact & (length > 0)) | ~(slopes[0] < 0) | (at.passes >= _MAX_PASSES)
    return length, will_do, Bracket(a, guess, b, at.passes + 1)
