"""Names a problem's arrays as the kernel asks for them, in ``kernel/src/ffi/problems.h``."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from factorqp_jax.kernel import library
from factorqp_jax.kernel.library import named
from factorqp_jax.solver.pieces import Relaxation
from factorqp_jax.solver.plan.horizon import Planning
from factorqp_jax.solver.problem import Control, Problem, System

_JOBS = {Control: "solve", System: "tangent", Relaxation: "relax", Planning: "plan"}


def call(
    problem: Problem, given: Control | System | Relaxation | Planning, rank: int, shapes: Any
) -> list[Array]:
    """Solves, differentiates or relaxes a batch of problems, according to ``given``."""

    def each(array: Array) -> Array:
        return jnp.broadcast_to(array, (*array.shape[:rank], problem.specific_var.shape[-1]))

    whole = {
        name: jax.tree.map(each, getattr(problem, name))
        for name in ("ridge", "gain", "lower", "upper")
    }
    operands = named(problem._replace(kinks=(), curves=(), **whole)) + named(given)
    for i, kink in enumerate(problem.kinks):
        parts = {
            "capped_at" if kink.capped else "at": kink.at,
            "above": kink.above,
            "below": kink.below,
        }
        operands += [(f"kinks.{i}.{name}", array) for name, array in parts.items()]
    for curve in problem.curves:
        operands += named(curve, type(curve).__name__)
    return library.run_named(_JOBS[type(given)], operands, rank, shapes)
