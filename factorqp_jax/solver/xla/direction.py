"""The Newton step, bent so that each multiplier stays in its range."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from factorqp_jax.solver.xla.platforms import Platform
from factorqp_jax.support.arrays import matmul
from factorqp_jax.support.linalg import eliminate, solve_definite
from factorqp_jax.support.thresholds import thresholds

_MANY_ROWS = 48  # With more rows, a loop handles the multipliers that reach their limits.
_TOGETHER = 4  # Unknowns stop together if their distances to their limits are within this ratio.


class Rows(NamedTuple):
    """The rows' values, bounds and multipliers, from which the next step is found.

    Every field is shaped like z. The entries of θ have both bounds at zero, like equality rows.
    """

    values: Array
    low: Array
    high: Array
    z: Array
    penalties: Array | None

    def _sides(self) -> tuple[Array, Array]:
        """Whether each multiplier acts, or is about to, on the upper bound and on the lower."""
        values, low, high, z, _ = self
        return (z > 0) | ((z == 0) & (values > high)), (z < 0) | ((z == 0) & (values < low))

    def _passed(self) -> Array | np.bool_:
        """Whether a row is beyond its bound, and pays the whole penalty."""
        if self.penalties is None:
            return np.False_
        beyond = jnp.where(self._sides()[0], self.values > self.high, self.values < self.low)
        return beyond & (jnp.abs(self.z) >= self.penalties)

    @property
    def gap(self) -> Array:
        """The dual's gradient."""
        above, below = self._sides()
        gap = jnp.where(above, self.high, jnp.where(below, self.low, self.values)) - self.values
        return gap if self.penalties is None else jnp.where(self._passed(), 0, gap)

    @property
    def idle(self) -> Array:
        """Whether a multiplier has no reason to move."""
        above, below = self._sides()
        return ((self.low != self.high) & ~above & ~below) | self._passed()

    @property
    def ranges(self) -> tuple[Array, Array]:
        """The least and greatest value of each multiplier that moves."""
        above, below = self._sides()
        signed = self.low != self.high
        reach = jnp.full_like(self.z, jnp.inf) if self.penalties is None else self.penalties
        return jnp.where(signed & above, 0, -reach), jnp.where(signed & below, 0, reach)


def within(z: Array, penalties: Array | None) -> Array:
    """Clips each multiplier to its penalty, and snaps one that is within rounding of it."""
    if penalties is None:
        return z
    limits = thresholds(z.dtype)
    near = jnp.abs(z) >= (1 - limits.reached * limits.eps) * penalties
    return jnp.where(near, jnp.copysign(penalties, z), z)


def solve(hessian: Array, rhs: Array, stays: Array, platform: Platform) -> Array:
    """The solution in which each unknown that ``stays`` is zero."""
    matrix = jnp.where(stays[:, None] | stays[None], np.eye(len(rhs), dtype=rhs.dtype), hessian)
    rhs = jnp.where(stays, 0, rhs)
    if len(rhs) <= platform.eliminate:
        return eliminate(matrix, rhs)
    return solve_definite(matrix.T, rhs)  # it is symmetric, and that routine reads by columns


def bent(
    hessian: Array, gradient: Array, rows: Rows, empty: Array, num_rows: int, platform: Platform
) -> tuple[Array, Array]:
    """A descent step that keeps each unknown in its range, and whether it had to be cut short.

    ``empty`` marks the rows that no weight can move.
    """
    z = rows.z
    stays = rows.idle | empty
    least, most = rows.ranges
    newton = solve(hessian, -gradient, stays, platform)
    crossing = (z + newton < least) | (z + newton > most)
    room = jnp.where(newton < 0, least, most) - z
    # The step `short` is always downhill. It leaves out any multiplier that is at the edge of its
    # range and would cross it, and it stops where the first of the other multipliers crosses.
    shares = jnp.where(crossing & (room != 0), room / newton, 1)
    share = shares[-1] if num_rows == 1 else jnp.min(shares)
    first = crossing & ((room == 0) | (shares == share))
    short = jnp.where(first, room, share * newton)
    if num_rows == 1:
        return short, jnp.bool_(False)

    def adapted(stops: Array, at: Array) -> Array:
        """The Newton step with the unknowns in ``stops`` fixed at their entries of ``at``."""
        forced = jnp.where(stops, at, 0)
        return forced + solve(hessian, -gradient - matmul(hessian, forced), stays | stops, platform)

    if num_rows > _MANY_ROWS:
        step = _along_edges(newton, least - z, most - z, adapted)
    else:
        # A better step usually fixes crossing multipliers at their edges, and solves for the rest.
        # Only those whose own gradient leads to the edge are fixed, because dependent rows make the
        # Newton step huge, and others then cross by accident.
        step = adapted(first | (crossing & (newton * gradient < 0)), room)
    step = jnp.clip(step, least - z, most - z)

    def gain(step: Array) -> Array:
        """How far the quadratic model can fall along a step."""
        slope, curvature = jnp.sum(gradient * step), jnp.sum(hessian * jnp.outer(step, step))
        length = jnp.clip(-slope / curvature, 0, 1)
        return -length * (slope + length * curvature / 2)

    better = gain(step) > gain(short) / 4
    return jnp.where(better, step, short), ~better & (share < 1)


def _along_edges(
    newton: Array, least: Array, most: Array, adapted: Callable[[Array, Array], Array]
) -> Array:
    """Goes toward the Newton step, and turns each time that some unknowns reach their edges."""
    State = tuple[Array, Array, Array]  # The unknowns that stopped, the path so far, and its aim.

    def crossing(state: State) -> Array:
        stops, _, step = state
        return ~stops & ((step < least) | (step > most))

    def turn(state: State) -> State:
        stops, here, step = state
        edges = jnp.clip(step, least, most)
        shares = jnp.where(crossing(state), jnp.fmax((edges - here) / (step - here), 0), jnp.inf)
        stopping = crossing(state) & (shares <= _TOGETHER * jnp.min(shares))
        here = jnp.where(stopping, edges, here + jnp.min(shares) * (step - here))
        return stops | stopping, here, adapted(stops | stopping, here)

    start = jnp.zeros(len(newton), bool), jnp.zeros_like(newton), newton
    return lax.while_loop(lambda state: jnp.any(crossing(state)), turn, start)[2]
