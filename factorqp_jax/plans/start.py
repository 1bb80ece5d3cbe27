"""Where a plan's steps begin: at an earlier plan, or else at the solution of one period.

The second is a fast path. One period with the mean forecast is solved in a hundredth of a plan's
time, and its z is near enough to every period's to save half of the steps.
"""

import jax
import jax.numpy as jnp
from jax import Array

from factorqp_jax.objectives import statement
from factorqp_jax.objectives.mandate import Goal, Mandate
from factorqp_jax.solution import Multipliers
from factorqp_jax.solver import dispatch
from factorqp_jax.solver.plan.horizon import Horizon
from factorqp_jax.solver.problem import Control, Point, Problem
from factorqp_jax.status import Cause

_TOL = 1e-3
_MOST_STEPS = 30


def started(
    mandate: Mandate, goal: Goal, problem: Problem, horizon: Horizon, control: Control
) -> tuple[Control, Array]:
    """The settings with their start, and the steps that it took to find."""
    if (init := mandate.init) is not None:

        def of_period(weights: Array, prices: Array, multipliers: Multipliers) -> Point | None:
            start = init._replace(weights=weights, prices=prices, multipliers=multipliers)
            return statement.warm_start(mandate._replace(init=start), goal)

        start = jax.vmap(of_period)(init.weights, init.prices, init.multipliers)
        return control._replace(start=start), jnp.int32(0)

    assert problem.ridge is not None
    gain = jnp.mean(horizon.gain, axis=0) + problem.kinks[-1].at * problem.ridge
    rough = control._replace(
        tol=jnp.full_like(control.tol, _TOL),
        max_iter=jnp.minimum(control.max_iter // 4, _MOST_STEPS),
    )
    found = dispatch.solve(problem._replace(gain=gain), rough, mandate.options.backend)

    def repeated(value: Array) -> Array:
        return jnp.tile(jnp.where(found.cause == Cause.NONE, value, 0), (len(horizon.gain), 1))

    start = jax.tree.map(repeated, found.point)
    return control._replace(
        start=start, max_iter=control.max_iter - found.iterations
    ), found.iterations
