"""The memory that a traced program needs, without compiling it."""

import math
from typing import Any

from factorqp_jax.support.programs import inner_programs

_WORKSPACE = 4  # what an engine uses, at most, in multiples of its operands and results


def _size(variable: Any) -> int:
    kind = variable.aval
    return math.prod(getattr(kind, "shape", ())) * getattr(getattr(kind, "dtype", 0), "itemsize", 0)


def peak_bytes(program: Any, engine_workspace: bool) -> int:
    """The most that its arrays take at once. The compiler fuses many away, so this errs high."""
    program = getattr(program, "jaxpr", program)
    last_use = {id(v): i for i, equation in enumerate(program.eqns) for v in equation.invars}
    last_use |= {id(v): len(program.eqns) for v in program.outvars}
    live: dict[int, int] = {}
    peak = 0
    for i, equation in enumerate(program.eqns):
        inner = inner_programs(equation)
        during = max(
            [sum(map(_size, equation.outvars)), *(peak_bytes(p, engine_workspace) for p in inner)]
        )
        if engine_workspace and equation.primitive.name == "factorqp":
            during += _WORKSPACE * sum(map(_size, (*equation.invars, *equation.outvars)))
        peak = max(peak, sum(live.values()) + during)
        live |= {id(v): _size(v) for v in equation.outvars}
        live = {key: size for key, size in live.items() if last_use.get(key, -1) > i}
    return peak
