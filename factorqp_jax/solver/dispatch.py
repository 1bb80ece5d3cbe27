"""Hands a batch of problems to one of the two engines."""

from typing import Any

import jax
import numpy as np
from jax import lax

from factorqp_jax.kernel import library, primitive
from factorqp_jax.kernel.placement import default_platform
from factorqp_jax.options import Backend
from factorqp_jax.solver import native, xla
from factorqp_jax.solver.pieces import Relaxation, Relaxed
from factorqp_jax.solver.plan.horizon import Planning, PlanSystem
from factorqp_jax.solver.problem import Control, Outcome, Point, Problem, System


def solve(problem: Problem, control: Control, backend: Backend) -> Outcome:
    """Solves one scenario. The result has no derivative: see ``derivative.py``."""
    return primitive.call(_ENGINES, *lax.stop_gradient((problem, control)), backend=backend)


def solve_tangent(problem: Problem, system: System, backend: Backend) -> Point:
    """Solves the linear system behind a derivative."""
    return primitive.call(_ENGINES, lax.stop_gradient(problem), system, backend=backend)


def solve_plan(problem: Problem, given: Planning, backend: Backend) -> Outcome:
    """Solves one plan. The result has no derivative: see ``plan/derivative.py``."""
    return primitive.call(_ENGINES, *lax.stop_gradient((problem, given)), backend=backend)


def solve_plan_tangent(problem: Problem, system: PlanSystem) -> Point:
    """Solves the linear system behind a plan's derivative. Only the JAX engine has this job."""
    return primitive.call(_ENGINES, lax.stop_gradient(problem), system, backend="jax")


def relax(problem: Problem, given: Relaxation, backend: Backend) -> Relaxed:
    """Approximately maximises the dual of a problem with discrete limits: see ``pieces.py``."""
    return primitive.call(_ENGINES, problem, given, backend=backend)


def seeks_variance(backend: Backend) -> bool:
    """Whether the engine that is likely to serve makes use of `Control.variance`."""
    return backend != "jax" and default_platform() == "cpu" and not library.obstacle()


def _results(problem: Problem, given: Any) -> Any:
    def like(*shape: int, dtype: Any = problem.gain.dtype) -> Any:
        return jax.ShapeDtypeStruct(shape, dtype)

    n, q = problem.loadings.shape
    m = problem.row_lower.shape[-1]
    whole = like(dtype=np.int32)
    periods = given.horizon.gain.shape[:1] if hasattr(given, "horizon") else ()
    point = Point(*(like(*periods, size) for size in (n, q, q, m)))
    if isinstance(given, System | PlanSystem):
        return point
    if isinstance(given, Relaxation):
        return Relaxed(like(n), like(q), like(m), like(), like(), whole)
    return Outcome(
        point,
        cause=whole,
        detail=like(),
        proof=point.duals,
        iterations=whole,
        residual=like(),
        specific=like(),
        aversion=like(),
        parts=(like(n),) * problem.num_parts,
    )


_ENGINES = primitive.Routine(_results, native.call, xla.call)
