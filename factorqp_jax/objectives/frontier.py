"""The efficient frontier: its two ends, and then the least risk at each return between them."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from factorqp_jax.inputs.records import fields, replaced
from factorqp_jax.objectives.choices import solve
from factorqp_jax.objectives.mandate import Goal, Mandate, start_of
from factorqp_jax.objectives.reading import overruled
from factorqp_jax.objectives.task import Task
from factorqp_jax.solution import Solution
from factorqp_jax.status import Cause, Status, graver, has_no_answer
from factorqp_jax.support.arrays import finite


@dataclasses.dataclass(frozen=True)
class Frontier:
    points: int

    def __call__(self, mandate: Mandate, expected_returns: Array) -> Solution:
        returns = expected_returns

        def end(is_top: Array) -> Solution:
            reward = jnp.where(is_top, returns, 0)
            return solve(
                mandate, Task(Goal(jnp.where(is_top, 0, 2), reward, returns, costly=~is_top))
            )

        ends = jax.vmap(end)(jnp.array([False, True]))
        assert ends.expected_return is not None
        low, high = finite(ends.expected_return)
        causes = fields(ends).cause
        endless = ends.status[1] == Status.UNBOUNDED
        mask, values = mandate.model.investable, finite(returns)
        if mask is not None:
            values = jnp.where(mask == 0, values[jnp.argmax(mask)], values)
        high = jnp.where(endless, low + jnp.ptp(values), high)
        cause = graver(causes[0], jnp.where(endless, 0, causes[1]))
        cause = jnp.where(cause == Cause.GAP_OPEN, 0, cause)  # any portfolios will do as ends
        top = fields(ends).weights[1]  # The upper end meets every target.
        lowest = jax.tree.map(lambda leaf: leaf[0], ends)
        warm = mandate._replace(init=start_of(lowest))

        def point(share: Array) -> Solution:
            goal = Goal(2.0, returns=returns, least_return=low + share * (high - low))
            found = solve(warm, Task(goal), jnp.where(has_no_answer(cause), cause, 0), top)
            # A point is only on the requested grid if both ends were solved.
            found = overruled(found, graver(fields(found).cause, cause))
            own, failed = fields(lowest), has_no_answer(causes[0])
            reasons = {
                n: jnp.where(failed, getattr(own, n), getattr(fields(found), n))
                for n in ("detail", "proof")
            }
            return replaced(found, **reasons)

        return jax.vmap(point)(jnp.linspace(0, 1, self.points, dtype=returns.dtype))
