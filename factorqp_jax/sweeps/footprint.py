"""Estimates the memory that a traced program needs, without compiling it."""

import math
from typing import Any

import jax

from factorqp_jax.solver import native
from factorqp_jax.support.programs import inner_programs, nested

# An engine's workspace is at most this many times the size of its operands and results.
_WORKSPACE = 4
# cuSOLVER's batched `eigh` takes memory when it runs, which the compiler does not report. The
# estimate allows it this many numbers for each matrix, and this many copies of the matrix.
_EIGH_NUMBERS = 2**17
_EIGH_COPIES = 6


def _size(variable: Any) -> int:
    kind = variable.aval
    return math.prod(getattr(kind, "shape", ())) * getattr(getattr(kind, "dtype", 0), "itemsize", 0)


def _eigh_bytes(equation: Any) -> int:
    """cuSOLVER's workspace for an `eigh`, or for the largest in one of the library's routines."""
    if equation.primitive.name == "eigh":
        matrices = equation.invars[0]
        count = math.prod(matrices.aval.shape[:-2])
        return count * _EIGH_NUMBERS * matrices.aval.dtype.itemsize + _EIGH_COPIES * _size(matrices)
    if equation.primitive.name != "factorqp":
        return 0
    routine, tree, rank = (equation.params[name] for name in ("routine", "tree", "rank"))
    if routine.in_kernel in (native.call, None):
        return 0  # The solver and the search have no `eigh`, and are slow to trace.
    given = tree.unflatten(
        jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars
    )
    program = jax.make_jaxpr(lambda *a: routine.in_jax(*a, rank, "accelerator"))(*given)
    return max((_eigh_bytes(e) for part in nested(program) for e in part.eqns), default=0)


def peak_bytes(program: Any, engine_workspace: bool) -> int:
    """The most bytes that a program's arrays take at once. It errs high, since XLA fuses many."""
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
        if engine_workspace:
            during += _eigh_bytes(equation)
        peak = max(peak, sum(live.values()) + during)
        live |= {id(v): _size(v) for v in equation.outvars}
        live = {key: size for key, size in live.items() if last_use.get(key, -1) > i}
    return peak
