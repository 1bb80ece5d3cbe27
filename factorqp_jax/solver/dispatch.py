"""Hands a batch to one of the two engines.

A JAX primitive collects the axes of every enclosing `vmap`, so an engine sees the whole batch and
what it shares. The engine is chosen when the program is lowered for a device, and only that
engine is traced.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching as batching_rules
from jax.interpreters import mlir
from jax.sharding import NamedSharding, PartitionSpec

from factorqp_jax.options import Backend
from factorqp_jax.solver import native, xla
from factorqp_jax.solver.placement import default_platform
from factorqp_jax.solver.problem import Control, Outcome, Point, Problem, System
from factorqp_jax.support.arrays import varying_like

_call = Primitive("factorqp")
_call.multiple_results = True


def solve(problem: Problem, control: Control, backend: Backend) -> Outcome:
    """Solves one scenario. The result has no derivative: see ``derivative.py``."""
    return _bind(*lax.stop_gradient((problem, control)), backend)


def solve_tangent(problem: Problem, system: System, backend: Backend) -> Point:
    """Solves the linear system behind a derivative."""
    return _bind(lax.stop_gradient(problem), system, backend)


def seeks_variance(backend: Backend) -> bool:
    """Whether the engine that is likely to serve makes use of `Control.variance`."""
    return backend != "jax" and default_platform() == "cpu" and not native.obstacle()


def _bind(problem: Problem, given: Control | System, backend: Backend) -> Any:
    obstacle = None if backend == "jax" else native.obstacle()
    if obstacle and backend == "native":
        raise RuntimeError(f"backend='native' cannot serve: {obstacle}. Use backend='auto'")
    leaves, tree = jax.tree.flatten((problem, given))
    results = _call.bind(*leaves, tree=tree, rank=0, backend="jax" if obstacle else backend)
    return varying_like(
        jax.tree.unflatten(jax.tree.structure(_results(problem, given, 0)), results), leaves
    )


def _results(problem: Problem, given: Any, rank: int) -> Any:
    """The shapes and types of the results."""
    batch = np.broadcast_shapes(*(a.shape[:rank] for a in jax.tree.leaves((problem, given))))

    def like(*core: int, dtype: Any = problem.gain.dtype) -> Any:
        return jax.ShapeDtypeStruct((*batch, *core), dtype)

    n, q = problem.loadings.shape[rank:]
    m, whole = problem.row_lower.shape[-1], like(dtype=np.int32)
    point = Point(like(n), like(q), like(q), like(m))
    if isinstance(given, System):
        return point
    return Outcome(
        point,
        cause=whole,
        detail=like(),
        proof=like(m),
        iterations=whole,
        residual=like(),
        specific=like(),
        aversion=like(),
        parts=(like(n),) * problem.num_parts,
    )


@_call.def_abstract_eval
def _abstract(*leaves: Any, tree: Any, rank: int, backend: Backend) -> list[Any]:
    problem, given = tree.unflatten(leaves)
    results = jax.tree.leaves(_results(problem, given, rank))
    whole = NamedSharding(leaves[0].sharding.mesh, PartitionSpec())
    return [jax.core.ShapedArray(result.shape, result.dtype, sharding=whole) for result in results]


@_call.def_impl
def _eager(*leaves: Array, **params: Any) -> Any:
    with jax.disable_jit(False):
        return _compiled(*leaves, **params)


_compiled = jax.jit(
    lambda *leaves, **params: _call.bind(*leaves, **params),
    static_argnames=("tree", "rank", "backend"),
)


def _batch(leaves: Any, axes: Any, *, rank: int, **params: Any) -> tuple[Any, list[int]]:
    moved = [
        a[None] if axis is None else jnp.moveaxis(a, axis, 0)
        for a, axis in zip(leaves, axes, strict=True)
    ]
    results = _call.bind(*moved, rank=rank + 1, **params)
    return results, [0] * len(results)


def _lower(device: str, *leaves: Array, tree: Any, rank: int, backend: Backend) -> list[Array]:
    problem, given = tree.unflatten(leaves)
    shapes = _results(problem, given, rank)
    if jax.tree.leaves(shapes)[0].size == 0:
        return [jnp.zeros(s.shape, s.dtype) for s in jax.tree.leaves(shapes)]
    if device == "cpu" and backend != "jax":
        return native.call(problem, given, rank, shapes)
    if backend == "native":
        raise RuntimeError(
            "backend='native' cannot serve: it runs on CPUs only. Use backend='auto'"
        )
    return jax.tree.leaves(xla.call(problem, given, rank, device))


def _lowering(device: str, context: Any, *operands: Any, backend: Backend, **params: Any) -> Any:
    # An exported program must run where the kernel is not installed.
    if backend == "auto" and context.module_context.lowering_parameters.for_export:
        backend = "jax"
    # An engine sees one device's data, so it is spared the types that shard_map gives that data.
    plain = [jax.core.ShapedArray(a.shape, a.dtype) for a in context.avals_in]
    rule = mlir.lower_fun(functools.partial(_lower, device))
    return rule(context.replace(avals_in=plain), *operands, backend=backend, **params)


batching_rules.primitive_batchers[_call] = _batch
for _name in ("cpu", "tpu"):
    mlir.register_lowering(_call, functools.partial(_lowering, _name), platform=_name)
mlir.register_lowering(_call, functools.partial(_lowering, "accelerator"))
