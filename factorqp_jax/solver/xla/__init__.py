"""The JAX engine: the solver as an XLA program, for every device."""

from typing import Any

from factorqp_jax.solver.problem import Control, Problem, System
from factorqp_jax.solver.xla import batching, solver, tangent
from factorqp_jax.solver.xla.platforms import PLATFORMS


def call(problem: Problem, given: Control | System, rank: int, device: str) -> Any:
    """Runs the engine. Each leaf has ``rank`` batch axes, of size 1 where it is shared."""
    solve = solver.solve if isinstance(given, Control) else tangent.solve
    return batching.in_chunks(solve, problem, given, rank, PLATFORMS[device])
