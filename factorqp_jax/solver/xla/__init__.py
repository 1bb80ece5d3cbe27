"""The JAX engine: the solver as an XLA program, for every device."""

from typing import Any

from factorqp_jax.solver.pieces import Relaxation
from factorqp_jax.solver.plan.horizon import Planning, PlanSystem
from factorqp_jax.solver.problem import Control, Problem, System
from factorqp_jax.solver.xla import batching, plan_solver, plan_tangent, relaxation, solver, tangent
from factorqp_jax.solver.xla.platforms import PLATFORMS

_JOBS: dict[type, Any] = {
    Control: solver.solve,
    System: tangent.solve,
    Relaxation: relaxation.solve,
    Planning: plan_solver.solve,
    PlanSystem: plan_tangent.solve,
}


def call(problem: Problem, given: Any, rank: int, device: str) -> Any:
    """Runs the engine. Each leaf has ``rank`` batch axes, of size 1 where it is shared."""
    return batching.in_chunks(_JOBS[type(given)], problem, given, rank, PLATFORMS[device])
