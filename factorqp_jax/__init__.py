"""Quadratic programs with a factor-model matrix: batched, certified and differentiable."""

from factorqp_jax.constraints import Constraints, Trading
from factorqp_jax.model import FactorModel
from factorqp_jax.objectives import (
    efficient_frontier,
    max_sharpe,
    mean_variance,
    min_variance,
    solve_qp,
    target_return,
    target_volatility,
)
from factorqp_jax.options import Options
from factorqp_jax.paper import fixed_point, phi, psi
from factorqp_jax.solution import FixedPoint, Multipliers, Solution
from factorqp_jax.status import SolveError, Status
