"""Lean steps on a part of the assets. The certificate then checks the result on all.

One step on all the assets, or a few on an even *sample* of them, gives a rough z. The *working
set* is the assets that this z leaves free or nearly so, and the others stay where it puts them.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from factorqp_jax.solver.problem import Problem
from factorqp_jax.solver.xla import certificate, newton
from factorqp_jax.solver.xla.matrix import Matrix
from factorqp_jax.solver.xla.newton import Dual
from factorqp_jax.support.arrays import add, batch_total, finite
from factorqp_jax.support.selection import smallest

_STRIDE = 4  # the widest spacing of a sample
_SHARE = 0.3  # of the assets that are in the working set


class WorkingSet(NamedTuple):
    assets: Array
    filled: Array  # which of those entries count
    held: list[Array]  # the parts, which count for the other assets
    rest: Array  # what the other assets add to (Bᵀx, rows)
    useful: Array  # false if nearly all the assets are free


def worthwhile(problem: Problem) -> bool:
    """Whether there are so many assets that a part of them says much about z."""
    (n, q), m = problem.loadings.shape[-2:], problem.row_lower.shape[-1]
    return n >= 36 * (q + m) and not any(curve.interior for curve in problem.curves)


def _pick(tree: Any, index: slice | Array, n: int) -> Any:
    def one(leaf: Array) -> Array:
        if leaf.shape[-1] < n:
            return leaf
        return (
            leaf[..., index]
            if isinstance(index, slice)
            else leaf.at[..., index].get(mode="promise_in_bounds")
        )

    return jax.tree.map(one, tree)


def _part(dual: Dual, index: slice | Array, multiple: float = 1.0) -> Dual:
    """The dual of some assets, each standing for ``multiple``. Its θ is smaller by √multiple."""
    problem, matrix, scales, mobility, context = dual
    names = "specific_var", "ridge", "gain", "lower", "upper", "rows", "kinks", "curves"
    n = len(mobility)
    problem = problem._replace(
        loadings=problem.loadings[index]
        if isinstance(index, slice)
        else problem.loadings.at[index].get(mode="promise_in_bounds"),
        **{name: _pick(getattr(problem, name), index, n) for name in names},
        **{
            name: getattr(problem, name) / multiple for name in ("offset", "row_lower", "row_upper")
        },
    )
    table = matrix.table and matrix.table.part(index)
    matrix = Matrix(problem, matrix.root * multiple**0.5, context.platform, table, packed=True)
    factor_vol, mobility = _pick((scales.factor_vol, mobility), index, n)
    scales = scales._replace(factor_vol=factor_vol * multiple**0.5, size=scales.size / multiple)
    return Dual(problem, matrix, scales, mobility, context)


def positions_at(dual: Dual, centre: list[Array], z: Array | None = None) -> list[Array]:
    return dual.moved(centre, dual.slopes(centre, z))


def rough(dual: Dual, centre: list[Array], steps: Array, always: bool) -> tuple[Array, Array]:
    """A rough z, and the steps taken. Unless ``always``, a batch that takes none pays for none."""
    n, q, m = len(dual.mobility), dual.matrix.q, len(dual.problem.row_lower)
    z = jnp.zeros(q + m, dual.mobility.dtype)
    # For least risk on a budget, the first step already ranks the assets better than any sample.
    every, multiple, part, most = slice(None), 1.0, dual, 1
    if m > 1 or dual.problem.kinks or len(dual.problem.gain) > 1:
        every = slice(None, None, min(n // (12 * (q + m)), _STRIDE))
        multiple = n / len(range(n)[every])
        part, most = _part(dual, every, multiple), 4 if m == 1 else 6
    at = newton.begin(part, z, positions_at(part, _pick(centre, every, n)), jnp.int32(0))

    # The steps go on regardless, so their residuals need not be computed.
    def unjudged(at: newton.Iterate) -> newton.Iterate:
        return at._replace(
            feasibility=at.feasibility._replace(residual=1 + 0 * at.damping),
            best=at.damping,
            idle=at.iterations,
        )

    def step(at: newton.Iterate) -> newton.Iterate:
        return unjudged(newton.step(part, at, at.iterations < steps, False))

    at, steps = unjudged(at), jnp.minimum(steps, most)
    if always:  # a loop of known length does not make an accelerator's host wait
        at = lax.fori_loop(0, most, lambda _, at: step(at), at)
    else:
        at = lax.while_loop(lambda at: batch_total(at.iterations < steps) > 0, step, at)
    return finite(at.z).at[:q].multiply(multiple**0.5), at.iterations


def choose(dual: Dual, positions: list[Array]) -> WorkingSet:
    """The assets that are free at ``positions``, and those whose scores are nearest to it."""
    problem, n = dual.problem, len(dual.mobility)
    parts, weights = dual.respond(positions)
    free = add(weights) > 0
    # How far the score is from the nearest stretch, and for a free asset how far inside.
    gaps = [
        jnp.where(s.low < s.high, jnp.maximum(s.low - p, p - s.high), jnp.inf)
        for s, p in zip(problem.stretches, positions, strict=True)
    ]
    margin, size = functools.reduce(jnp.minimum, gaps) / dual.mobility, int(_SHARE * n)
    margin = jnp.where(free, jnp.minimum(margin, 0), margin)
    index, filled = smallest(margin, size, dual.context.platform.sorts)

    # Free assets are left out of both sums, which then do not cancel.
    held = [
        jnp.where(free, jnp.clip(0, s.low, s.high), v)
        for s, v in zip(problem.stretches, parts, strict=True)
    ]
    part = _part(dual, index)
    inside = [
        jnp.where(filled, v, jnp.clip(0, s.low, s.high))
        for s, v in zip(part.problem.stretches, _pick(held, index, n), strict=True)
    ]
    rest = (
        certificate.totals(problem, dual.matrix, held)[1]
        - certificate.totals(part.problem, part.matrix, inside)[1]
    )
    return WorkingSet(
        index,
        filled,
        held,
        lax.optimization_barrier(rest),
        jnp.sum(free, dtype=rest.dtype) < 0.8 * n,
    )


def minimise(
    given: WorkingSet | None,
    dual: Dual,
    positions: list[Array],
    z: Array,
    goal: Array,
    tol: Array,
    first: Array,
    last: Array,
) -> tuple[list[Array], newton.Iterate]:
    """Lean steps on the ``given`` working set, or on the one that ``positions`` suggests."""
    chosen, q, n = given or choose(dual, positions), dual.matrix.q, len(dual.mobility)
    part = _part(dual, chosen.assets)
    problem = part.problem._replace(
        offset=part.problem.offset - chosen.rest[:q],
        row_lower=part.problem.row_lower - chosen.rest[q:],
        row_upper=part.problem.row_upper - chosen.rest[q:],
    )
    part = part._replace(problem=problem, mobility=jnp.where(chosen.filled, part.mobility, 0))
    inside = [jnp.where(chosen.filled, p, 0) for p in _pick(positions, chosen.assets, n)]
    last = jnp.where(chosen.useful, jnp.minimum(last, first + 12 + 2 * len(problem.row_lower)), 0)
    end = newton.minimise(part, newton.begin(part, z, inside, first), goal, tol, last)
    places, found = jnp.where(chosen.filled, chosen.assets, n), part.respond(end.positions)[0]
    return [v.at[places].set(w, mode="drop") for v, w in zip(chosen.held, found, strict=True)], end
