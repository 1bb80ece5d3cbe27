"""Cheap first steps of the JAX engine, on a part of the variables. They only supply a z."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from factorqp_jax.arrays import finite
from factorqp_jax.solver.matrix import Matrix
from factorqp_jax.solver.newton import Dual, minimise
from factorqp_jax.solver.problem import Control, Problem

_STRIDE = 6  # the widest spacing of a sample
_ROUGH = 0.2  # the residual to which a sample is solved
_SHORTLIST = 4  # one variable in this many is on the shortlist


class Pilot(NamedTuple):
    """What one solved scenario tells others that differ from it only in their variances."""

    prices: Array
    duals: Array
    shortlist: Array  # the variables that are free or nearest to it
    rest: Array  # (Bᵀv, C v) of the others, which are on their bounds
    gradient: Array  # the scale of its problem, without which its z would mislead
    # False if it failed or too many variables are free. The shortlist is then a plain sample.
    useful: Array


def worthwhile(problem: Problem, control: Control) -> bool:
    """Whether a scenario or batch starts cold, with so many variables that a part estimates z."""
    (n, q), m = problem.loadings.shape[-2:], problem.row_lower.shape[-1]
    return control.start is None and problem.barrier is None and n >= 36 * (q + m)


def _position(dual: Dual, v: Array) -> Array:
    """Where each variable would be for z = 0, with the proximal term centred on ``v``."""
    return v + (dual.problem.gain - dual.problem.diagonal * v) / dual.diagonal


def _part(
    dual: Dual, index: slice | Array, multiple: Array | float, rest: Array | None = None
) -> Dual:
    """The dual of some variables, each standing for ``multiple``, beside fixed totals ``rest``."""
    problem, matrix, scales, diagonal = dual
    problem = problem._replace(
        loadings=problem.loadings[index],
        lower=problem.lower[index] * multiple,
        upper=problem.upper[index] * multiple,
        rows=tuple(block[:, index] for block in problem.rows),
    )
    if rest is not None:
        problem = problem._replace(
            offset=problem.offset - rest[: matrix.q],
            row_lower=problem.row_lower - rest[matrix.q :],
            row_upper=problem.row_upper - rest[matrix.q :],
        )
    matrix = Matrix(problem, matrix.root, matrix.table and matrix.table.part(index))
    scales = scales._replace(factor_vol=scales.factor_vol[index])
    return Dual(problem, matrix, scales, diagonal[index] / multiple)


def _descend(
    dual: Dual, z: Array, position: Array, goal: Array | float, steps: Array
) -> tuple[Array, Array]:
    end = minimise(dual, z, position, goal, jnp.zeros((), z.dtype), jnp.int32(0), steps)
    return jnp.where(end.infeasible, z, finite(end.z)), end.iterations


def from_sample(dual: Dual, v: Array, z: Array, steps: Array) -> tuple[Array, Array]:
    """A rough z from every few variables, and the steps taken. The given ``z`` is zero."""
    every = slice(None, None, min(len(v) // (12 * len(z)), _STRIDE))
    multiple = len(v) / len(v[every])
    position = _position(dual, v)[every] * multiple
    return _descend(_part(dual, every, multiple), z, position, _ROUGH, steps)


def scout(dual: Dual, v: Array, z: Array) -> Pilot:
    """Solves a scenario nearly, from a ``z`` of zero."""
    problem, matrix, scales, diagonal = dual
    goal, steps, size = 1e-3, jnp.int32(20 + len(problem.row_lower)), len(v) // _SHORTLIST
    end = minimise(dual, z, _position(dual, v), goal, jnp.zeros((), z.dtype), jnp.int32(0), steps)
    distance = jnp.maximum(problem.lower - end.position, end.position - problem.upper) * diagonal
    nearest = jnp.sort(jnp.argsort(distance)[:size])
    rest = matrix.totals(jnp.clip(end.position, problem.lower, problem.upper).at[nearest].set(0))
    useful = (end.balance.residual <= goal) & (3 * jnp.sum(distance <= 0) <= 2 * size)
    shortlist = jnp.where(useful, nearest, _SHORTLIST * jnp.arange(size, dtype=nearest.dtype))
    z, rest = jnp.where(useful, end.z, 0), jnp.where(useful, rest, 0)
    return Pilot(finite(matrix.prices(z)), z[matrix.q :], shortlist, rest, scales.gradient, useful)


def from_pilot(
    dual: Dual, v: Array, z: Array, steps: Array, pilot: Pilot, goal: Array
) -> tuple[Array, Array]:
    """The z that is exact if no variable off the shortlist moves, and the steps taken."""
    z = jnp.where(jnp.abs(jnp.log10(dual.scales.gradient / pilot.gradient)) < 1, z, 0)
    multiple = jnp.where(pilot.useful, 1, _SHORTLIST).astype(z.dtype)
    part = _part(dual, pilot.shortlist, multiple, pilot.rest)
    position = _position(dual, v)[pilot.shortlist] * multiple
    position -= part.matrix.scores(z) / part.diagonal
    return _descend(part, z, position, jnp.where(pilot.useful, goal, _ROUGH), steps)
