"""The safeguard that the paper's iteration lacks."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

_WINDOW = 0.1  # a shortened step ends where the slope has shrunk to this share, or less
_MAX_TRIALS = 60


def step_length(
    along: Callable[[Array], tuple[Array, Array]], initial: Array, skip: Array
) -> Array:
    """How much of a Newton step to take on a convex function.

    ``along(α)`` is the function's slope and curvature at α, and ``initial`` its negative slope
    at 0. Slopes are used because differences of values are lost to rounding near the minimum.
    """
    one = jnp.ones_like(initial)
    halfway, (end, curvature) = along(one / 2)[0], along(one)
    # By convexity f(1) - f(0) ≤ (f'(½) + f'(1)) / 2, so this is Armijo's condition.
    enough = skip | ~(halfway + end > 1e-3 * initial)

    State = tuple[Array, Array, Array, Array, Array, Array, Array]

    def trial(state: State) -> State:
        low, high, alpha, slope, curvature, count, _ = state
        newton = alpha - (slope - _WINDOW / 4 * initial) / curvature
        middle = jnp.where(
            high > 4 * low, jnp.maximum(jnp.sqrt(low * high), high / 16), (low + high) / 2
        )
        alpha = jnp.where((newton > low) & (newton < high) & (count % 4 < 3), newton, middle)
        slope, curvature = along(alpha)
        low, high = jnp.where(slope <= 0, alpha, low), jnp.where(slope <= 0, high, alpha)
        found = (slope <= 0) & (slope >= _WINDOW * initial)
        return low, high, alpha, slope, curvature, count + 1, found | (count >= _MAX_TRIALS)

    start = (0 * one, one, one, end, curvature, jnp.int32(0), enough)
    return jnp.where(enough, 1, lax.while_loop(lambda state: ~state[-1], trial, start)[0])
