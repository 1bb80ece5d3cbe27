"""A proven bound on every choice among some pieces, from wherever an engine's relaxation ended."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from factorqp_jax.discrete.limits import Limits
from factorqp_jax.options import Backend
from factorqp_jax.solver import dispatch
from factorqp_jax.solver.pieces import (
    Offers,
    Pieces,
    Relaxation,
    Relaxed,
    chances,
    offers,
    row_terms,
)
from factorqp_jax.solver.problem import Problem, row_scores
from factorqp_jax.solver.xla.scales import row_sizes
from factorqp_jax.support.arrays import add, count, divide, finite, only_if
from factorqp_jax.support.outliers import ordinary_mean
from factorqp_jax.support.thresholds import thresholds

_REHEATING = 16  # a node starts at so many times its parent's last temperature
_LEAST_DIAGONAL = 1e-4  # The least diagonal that an engine sees, as a share of the typical one.
_ENDLESS = 1e4  # a bound of so many times the typical objective suggests that there is no portfolio
_ROUNDING = 8  # The allowance for rounding, in eps of the bound's terms.


class Guess(NamedTuple):
    """Where a relaxation starts."""

    prices: Array
    duals: Array
    temperature: Array


class Bound(NamedTuple):
    value: Array  # +∞ if the pieces have no portfolio
    regrets: Array  # (pieces, n): how much the bound rises if a weight must take that piece
    chances: Array  # (pieces, n): the relaxation's mixture of the pieces
    weights: Array  # (pieces, n): the best weight in each piece
    guess: Guess  # The start for this node's children.
    steps: Array


def bound(
    problem: Problem,
    constant: Array,
    limits: Limits,
    mask: Array,
    guess: Guess,
    weights: Array,
    size: Array,
    cutoff: Array,
    accuracy: Array,
    backend: Backend,
) -> Bound:
    """A lower bound on the objective over every choice that ``mask`` allows.

    ``weights`` and ``size`` are those of the convex solution, and only set scales.
    """
    problem = _counting(problem, limits.most)
    lower, upper = problem.lower[None], problem.upper[None]
    low, high = (jnp.clip(end, lower, upper) for end in limits.pieces[:2])
    pieces = limits.pieces._replace(low=jnp.where(mask, low, jnp.inf), high=high)
    move, names = _typical_move(limits, mask, weights)
    terms = problem.diagonal * move**2 + 0.1 * jnp.abs(problem.gain) * move
    hottest = ordinary_mean(terms + jnp.sum(pieces.charges, axis=0)) + 0.01 * size / names
    hottest = jnp.where(hottest > 0, hottest, 1)
    curvature = hottest / move**2
    linear = row_sizes(problem)[1][: problem.num_linear]
    caps = len(problem.row_lower) - problem.num_linear - len(limits.most)
    given = Relaxation(
        pieces,
        guess.prices,
        guess.duals,
        jnp.minimum(_REHEATING * guess.temperature, hottest),
        jnp.concatenate([move * linear, jnp.full(caps, move), jnp.ones_like(limits.most)]),
        constant,
        jnp.minimum(cutoff, _ENDLESS * (size + hottest * len(weights))),
        accuracy,
        size,
    )
    end = dispatch.relax(_stiffened(problem, _LEAST_DIAGONAL * curvature), given, backend)

    value, found = _dual(problem, pieces, end, constant, curvature)
    doubtful = (cutoff == jnp.inf) & (value > 2 * (size + hottest * names))
    empty = only_if(doubtful, lambda: _proves_empty(problem, pieces, end, move), jnp.bool_(False))
    return Bound(
        jnp.where(empty, jnp.inf, value),
        found.values - jnp.min(found.values, axis=0, keepdims=True),
        chances(found.values, end.temperature)[0],
        found.features[0],
        Guess(end.prices, end.duals, end.temperature),
        end.steps,
    )


def _counting(problem: Problem, most: Array) -> Problem:
    """The problem with one more row for each count of holdings or trades."""

    def longer(vector: Array, value: float) -> Array:
        return jnp.pad(vector, (0, len(most)), constant_values=value)

    return problem._replace(
        row_lower=longer(problem.row_lower, -jnp.inf),
        row_upper=jnp.concatenate([problem.row_upper, most]),
        penalties=None if problem.penalties is None else longer(problem.penalties, jnp.inf),
    )


def _typical_move(limits: Limits, mask: Array, weights: Array) -> tuple[Array, Array]:
    """About how far a weight that leaves the last point goes, and how many do."""
    point, intervals = limits.pieces.points[-1], slice(len(limits.most), None)
    moves = jnp.abs(weights - point)
    names = jnp.clip(count(moves > 0, moves.dtype), 1, jnp.maximum(jnp.min(limits.most), 1))
    low, high = limits.pieces.low[intervals], limits.pieces.high[intervals]
    least = jnp.where(
        mask[intervals], jnp.abs(jnp.clip(point[None], low, high) - point[None]), jnp.inf
    )
    move = jnp.maximum(jnp.sum(moves) / names, ordinary_mean(finite(jnp.min(least, axis=0))))
    return jnp.where(move > 0, move, 1 / len(moves)), names


def _stiffened(problem: Problem, least: Array) -> Problem:
    extra = jnp.maximum(least - problem.diagonal, 0)
    return problem._replace(ridge=extra if problem.ridge is None else extra + problem.ridge)


def _dual(
    problem: Problem, pieces: Pieces, at: Relaxed, constant: Array, curvature: Array
) -> tuple[Array, Offers]:
    """The dual, less what rounding may have added.

    A zero diagonal is raised slightly, and the most that this can add is taken off again.
    """
    eps = thresholds(constant.dtype).eps
    stiff = _stiffened(problem, eps * curvature)
    found = offers(stiff, pieces, at.scores, at.duals)
    extra = stiff.diagonal - problem.diagonal
    added = jnp.where(extra > 0, extra / 2 * jnp.maximum(problem.lower**2, problem.upper**2), 0)
    least = jnp.min(found.values, axis=0)
    x = jnp.max(jnp.where(found.values == least[None], jnp.abs(found.features[0]), 0), axis=0)
    others = jnp.concatenate(
        [jnp.stack([at.risk, -constant]), at.prices * problem.offset, row_terms(problem, at.duals)]
    )
    gross = jnp.abs(least) + x * (jnp.abs(at.scores) + jnp.abs(problem.gain))
    allowance = _ROUNDING * eps * (jnp.sum(gross) + jnp.sum(jnp.abs(others)))
    value = jnp.sum(least - added) - jnp.sum(others) - allowance
    return jnp.where(jnp.isnan(value), -jnp.inf, value), found


def _proves_empty(problem: Problem, pieces: Pieces, at: Relaxed, move: Array) -> Array:
    """Farkas's proof: without the objective, the dual at the hard rows' multipliers is positive."""
    duals = problem.hard(at.duals, 0)
    duals, zero = divide(duals, jnp.max(jnp.abs(duals))), jnp.zeros_like(move)
    kinks = tuple(type(k)(k.at, 0 * k.above, 0 * k.below, k.capped) for k in problem.kinks)
    bare = problem._replace(aversion=zero, ridge=None, gain=zero[None], kinks=kinks, curves=())
    scores = row_scores(problem.rows, duals)
    ray = jax.tree.map(jnp.zeros_like, at)._replace(scores=scores, duals=duals)
    size = jnp.max(jnp.abs(scores)) + add(jnp.abs(duals[problem.num_linear :]))
    value = _dual(bare, pieces._replace(charges=0 * pieces.charges), ray, zero, size)[0]
    return value > thresholds(move.dtype).ray * jnp.sum(jnp.abs(row_terms(problem, duals)))
