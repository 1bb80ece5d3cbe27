"""Reads the last solve back as a solution of the CVaR problem, with exact derivatives.

The local problem at a position z = (y, σ) has weights whose own position is F(z). The optimum is
the fixed point z = F(z), so dz = (I - ∂F/∂z)⁻¹ dF, which takes q + 1 tangent solves.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from factorqp_jax.cvar.iteration import Result, hardened
from factorqp_jax.cvar.local import TailProblem
from factorqp_jax.inputs.records import fields, replaced
from factorqp_jax.objectives.reading import reported
from factorqp_jax.objectives.solving import finish
from factorqp_jax.solution import Solution
from factorqp_jax.status import Cause
from factorqp_jax.support.arrays import choose, finite, matmul
from factorqp_jax.support.implicit import Change, attach
from factorqp_jax.support.linalg import solve_general


def solution_of(problem: TailProblem, result: Result) -> Solution:
    outcome = result.outcome
    position = problem.position(problem.active(outcome.point.values))
    position = attach(_tangent, (problem, result), position)
    solution = _local_solution(problem, result, position)
    own, tail = fields(solution), problem.tail(position, finite(result.guess))
    gain = jnp.sum(problem.mean * position[:-1])
    terms = problem.terms(own.weights, position, tail, finite(own.terms[2]))
    return replaced(
        solution,
        multipliers=choose(result.riskless, result.multipliers, own.multipliers),
        terms=reported(outcome, terms),
        cvar=reported(outcome, tail.cvar - gain),
        value_at_risk=reported(outcome, tail.quantile - gain),
    )


def _local_solution(problem: TailProblem, result: Result, position: Array) -> Solution:
    """The last solve, as that of the local problem at ``position``."""
    tail = problem.tail(position, finite(result.guess))
    goal = problem.goal(position, tail, tail.cvar)
    goal = goal._replace(tracking=result.goal.tracking, charged=result.goal.charged)
    # A portfolio without risk stays so whatever the tail's shape.
    goal = choose(result.riskless, lax.stop_gradient(result.goal), goal)
    goal = goal._replace(returns=problem.returns)
    return finish(hardened(problem.mandate, result.riskless), goal, result.outcome)


def _moved(inputs: tuple[TailProblem, Result], position: Array) -> Array:
    """F."""
    problem, result = inputs
    weights = fields(_local_solution(problem, result, position)).weights
    return problem.position(problem.active(weights))


def _tangent(inputs: Any, position: Array, change: Change) -> Array:
    solved = inputs[1].outcome.cause == Cause.NONE
    slopes = jnp.where(solved, jax.jacfwd(_moved, 1)(inputs, position), 0)
    identity = jnp.eye(len(position), dtype=position.dtype)
    inverse = jnp.where(solved, finite(solve_general(identity - slopes, identity)), 0)
    return matmul(inverse, change.push(lambda inputs: _moved(inputs, position)))
