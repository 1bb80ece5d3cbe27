"""The three kinds of objective that discrete limits can be added to, and their convex solves."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from factorqp_jax.discrete.limits import Limits, limits_of
from factorqp_jax.inputs.records import replaced
from factorqp_jax.objectives import sharpe, solving, volatility
from factorqp_jax.objectives.mandate import Goal, Mandate
from factorqp_jax.solution import Solution
from factorqp_jax.status import Cause


class Task(NamedTuple):
    """A goal, or its reward at a target volatility, or its best ratio over a risk-free rate."""

    goal: Goal
    target: Array | None = None
    rate: Array | None = None

    def convex(self, mandate: Mandate, fault: Array | int = Cause.NONE) -> Solution:
        returns: Any = self.goal.returns
        if self.target is not None:
            return volatility.solve(mandate, returns, self.target, fault)
        if self.rate is not None:
            return sharpe.solve(mandate, returns, self.rate, fault)
        return solving.solve(mandate, self.goal, fault)


def limits_in(mandate: Mandate, costly: Array | bool = True) -> Limits:
    lower, upper = (jnp.broadcast_to(b, mandate.model.specific_var.shape) for b in mandate.bounds)
    return limits_of(lower, upper, mandate.constraints, mandate.trading, costly)


def within(mandate: Mandate, lower: Array, upper: Array) -> Mandate:
    return mandate._replace(constraints=replaced(mandate.constraints, lower=lower, upper=upper))
