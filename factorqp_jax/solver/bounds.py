"""Each variable as a function of its unconstrained position: the paper's (·)₊, generalised."""

import jax.numpy as jnp
from jax import Array

from factorqp_jax.solver.problem import Problem


def respond(problem: Problem, position: Array, diagonal: Array) -> tuple[Array, Array]:
    """The v within the bounds that minimises ½ diagonal (v - position)², and dv/dposition.

    With a barrier, the barrier is part of what is minimised.
    """
    lower, upper = problem.lower, problem.upper
    values = jnp.minimum(jnp.maximum(position, lower), upper)
    slope = ((values == position) & (lower < upper)).astype(values.dtype)
    if problem.barrier is None:
        return values, slope

    # The distance t to the nearer bound solves t - a - s/t + s/(width - t) = 0. The last term
    # is smooth for t ≤ width/2, so replace it by its tangent, solve the quadratic, and repeat.
    s = problem.barrier / diagonal
    from_lower = position - lower <= upper - position
    a = jnp.where(from_lower, position - lower, upper - position)
    width = upper - lower
    t = jnp.zeros_like(a)
    for _ in range(6):
        push = s / (width - t)
        stiffness = push / (width - t)
        b = a - push + stiffness * t
        radical = jnp.hypot(b, 2 * jnp.sqrt((1 + stiffness) * s))
        t = jnp.where(b > 0, (b + radical) / (2 * (1 + stiffness)), 2 * s / (radical - b))
    smooth = (s > 0) & (lower < upper) & jnp.isfinite(a)
    return (
        jnp.where(smooth, jnp.where(from_lower, lower + t, upper - t), values),
        jnp.where(smooth, 1 / (1 + s / t / t + s / (width - t) ** 2), slope),
    )
