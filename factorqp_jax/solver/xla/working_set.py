"""Lean rounds on a part of the assets, the *working set*, with the others held at their bounds.

A round certifies its result on the set. It is then the optimum of the whole problem if z still
holds every other asset where it is, which takes one product with B to see. The next round's set is
the assets that this z holds least firmly. From a cold start, the first set is an even *sample*.
A batch that shares B shares its sets too, which are smaller because a pilot's z is close.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from factorqp_jax.solver import terms
from factorqp_jax.solver.problem import Control, Problem
from factorqp_jax.solver.xla import certificate, checks, newton, rounds
from factorqp_jax.solver.xla.batching import Context
from factorqp_jax.solver.xla.matrix import Matrix, blocks, tabulate
from factorqp_jax.solver.xla.rounds import Round
from factorqp_jax.support.arrays import (
    add,
    batch_least,
    batch_total,
    choose,
    count,
    finite,
    only_if,
)
from factorqp_jax.support.selection import smallest

_INSIDE: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Start(NamedTuple):
    parts: list[Array]
    z: Array
    scores: Array  # Mᵀz, without the caps
    iterations: Array
    sample: Array | None = None  # whether z says nothing yet; None if it always does
    margin: Array | None = None  # a pilot's, by which a batch that shares B chooses its first set


def worthwhile(problem: Problem) -> bool:
    """Whether there are so many assets that a part of them says much about z."""
    (n, q), m = problem.loadings.shape[-2:], problem.row_lower.shape[-1]
    return n >= 36 * (q + m) and not any(curve.interior for curve in problem.curves)


def hold(problem: Problem, scores: Array, z: Array) -> tuple[list[Array], Array]:
    """The edge at which z holds each part, and the least slope with which it holds an asset's.

    That *margin* is negative if the asset is free. A free part is put as near to zero as it can be.
    """
    caps, parts, margins = z[len(problem.offset) + problem.num_linear :], [], []
    for s in problem.stretches:
        slope = s.scores(scores, caps) - (problem.gain - s.cost)
        # The zero keeps the compiler from storing these terms, which are quicker to work out.
        low, high = finite(s.low) + 0 * z[0], finite(s.high) + 0 * z[0]
        at_low, at_high = (
            slope + problem.diagonal * v + terms.slope(problem.curves, s, v) for v in (low, high)
        )
        at_low = jnp.where(jnp.isinf(s.low), -jnp.inf, at_low)
        at_high = jnp.where(jnp.isinf(s.high), -jnp.inf, -at_high)
        free = jnp.clip(0, s.low, s.high)
        parts.append(jnp.where(at_low >= 0, s.low, jnp.where(at_high >= 0, s.high, free)))
        margins.append(jnp.where(s.low < s.high, jnp.maximum(at_low, at_high), jnp.inf))
    return parts, functools.reduce(jnp.minimum, margins)


def _free(margin: Array) -> Array:
    return count(margin < 0, margin.dtype)


def _vote(problem: Problem, last: Round, size: int) -> tuple[Array, Array]:
    """Each asset's least margin in the scenarios that want another round and have few free.

    It also counts this scenario's free assets. The margins are worked out here, so that a round
    without a vote does not pay for them.
    """
    margin = hold(problem, last.slopes[0], last.z)[1]
    free, relative = _free(margin), margin / jnp.mean(jnp.abs(finite(margin)))
    voting = ~last.done & (free < size) & ~jnp.isnan(relative)
    return batch_least(jnp.where(voting, relative, jnp.inf)), free


def _pick(tree: Any, index: Array, n: int) -> Any:
    return jax.tree.map(
        lambda leaf: leaf if leaf.shape[-1] < n else leaf.at[..., index].get(**_INSIDE), tree
    )


def _part(problem: Problem, index: Array, rest: Array) -> Problem:
    """The problem in some assets, where the others add ``rest`` to Bᵀx and the rows."""
    q = len(problem.offset)
    names = "specific_var", "ridge", "gain", "lower", "upper", "rows", "kinks", "curves"
    return problem._replace(
        loadings=problem.loadings.at[index].get(**_INSIDE),
        offset=problem.offset - rest[:q],
        row_lower=problem.row_lower - rest[q:],
        row_upper=problem.row_upper - rest[q:],
        **{name: _pick(getattr(problem, name), index, len(problem.loadings)) for name in names},
    )


def _rest(problem: Problem, matrix: Matrix, held: list[Array], inside: Array) -> Array:
    """What the assets outside the set add to Bᵀx and the rows."""

    def totals() -> Array:
        return certificate.totals(problem, matrix, held, ~inside)[1]

    if len(problem.row_lower) > 1 or problem.kinks:
        return totals()
    edges = finite(problem.lower), finite(problem.upper)
    nothing = jnp.zeros(matrix.q + 1, problem.gain.dtype)
    return only_if(jnp.any((edges[0] != 0) | (edges[1] != 0)), totals, nothing)


def _dual(
    part: Problem, root: Array, bounds: checks.Bounds, multiple: Any, context: Context
) -> newton.Dual:
    """For a part whose assets each stand for ``multiple``. Its θ is smaller by √multiple."""
    shrunk = {name: getattr(part, name) / multiple for name in ("offset", "row_lower", "row_upper")}
    part = part._replace(**shrunk)
    table = tabulate(blocks(part), context.shared) if context.shared else None
    matrix = Matrix(part, root * multiple**0.5, context.platform, table, packed=True)
    scales = checks.measure(part, bounds._replace(forced=bounds.forced / multiple))
    scales = scales._replace(factor_vol=scales.factor_vol * multiple**0.5)
    return newton.Dual(part, matrix, scales, None, context)


def run(whole: Matrix, problem: Problem, control: Control, start: Start, context: Context) -> Round:
    """Rounds from ``start``. Their ``slopes`` are only the scores."""
    n, q, m = len(start.scores), whole.q, len(problem.row_lower)
    bounds = checks.measure_bounds(problem)
    size = int(n * context.platform.working_share * (0.8 if context.shared else 1))

    def advance(last: Round) -> Round:
        held, margin = hold(problem, last.slopes[0], last.z)
        if start.margin is None:
            free = _free(margin)
        else:
            later, pilot = batch_total(last.iterations > 0) > 0, (start.margin, _free(start.margin))
            margin, free = only_if(later, lambda: _vote(problem, last, size), pilot)
        steps = jnp.where(free < 0.8 * n, jnp.int32(12 + 2 * m), 0)
        multiple: Any = 1.0
        if start.sample is not None:
            sample = start.sample & (last.iterations == 0)
            # By the golden ratio, since a stride could skip a group whose members take turns.
            spaced = (np.arange(n) * (5**0.5 - 1) / 2 % 1).astype(margin.dtype)
            margin = jnp.where(sample, spaced, margin)
            multiple = jnp.where(sample, n / size, jnp.ones_like(control.tol))
            steps = jnp.where(sample, 4, steps)
        index, place = smallest(margin, size, context.platform.sorts)
        # With an index for the whole batch, `vmap` would put that axis last, and transpose later.
        inside, own, back = place < size, index + 0 * last.idle, place + 0 * last.idle

        rest = _rest(problem, whole, held, inside) * (multiple == 1)
        part = _part(problem, index, rest)._replace(
            specific_var=_pick(problem.specific_var, own, n)
        )
        dual = _dual(part, whole.root, bounds, multiple, context)
        centre, most = _pick(last.parts, own, n), last.iterations + steps
        here = last._replace(parts=centre, slopes=dual.slopes(centre, last.z))
        found = rounds.attempt(dual, control.tol, here, jnp.minimum(most, control.max_iter), False)

        z = found.z.at[:q].multiply(multiple**0.5)
        scores = whole.scores(z)
        edges, margin = hold(problem, scores, z)
        moved = add(edge != v for edge, v in zip(edges, held, strict=True))
        missed = (~inside & (moved | ~(margin >= 0))) | ~jnp.isfinite(scores)
        parts = [
            jnp.where(inside, w.at[jnp.minimum(back, size - 1)].get(**_INSIDE), v)
            for v, w in zip(held, found.parts, strict=True)
        ]
        found = found._replace(parts=parts, z=z, slopes=[scores])
        new = rounds.judge(found, control, last, False, missed=count(missed, z.dtype) / n)
        if start.sample is None:
            return new
        rough = last._replace(z=finite(z), slopes=[finite(scores)], iterations=new.iterations)
        return choose(sample, rough._replace(done=new.iterations == 0), new)

    first = rounds.first(
        problem, control, start.parts, start.z, [start.scores], start.iterations, False
    )
    return rounds.repeat(advance, first, context.few)
