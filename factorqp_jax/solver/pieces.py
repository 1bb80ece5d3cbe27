"""Weights whose range is in pieces, and the convex relaxation of choosing among them.

Each weight must lie in one of its *pieces*: a point, such as zero, or an interval. Leaving a point
has a charge, and the weights that leave it are counted by a row. These rows are the problem's last.

Given z = (θ, λ), each piece has a best weight and a value, as in ``curves.py``. The dual takes each
weight's least value. So it is concave, and at any z it is a lower bound on every choice of pieces.
The engines maximise it with each minimum replaced by a soft one, at a falling temperature.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from factorqp_jax.solver import curves
from factorqp_jax.solver.problem import Problem
from factorqp_jax.solver.segments import join
from factorqp_jax.support.arrays import add


class Pieces(NamedTuple):
    """The first pieces are the points. One whose low end is +∞ is ruled out."""

    low: Array  # (pieces, n)
    high: Array
    points: Array  # (counts, n)
    charges: Array  # (counts, n)

    @property
    def counted(self) -> Array:
        """Whether each piece counts as having left each point: (counts, pieces, n)."""
        interval = jnp.arange(len(self.low)) >= len(self.points)
        return interval[None, :, None] | (self.high[None] != self.points[:, None])


class Relaxation(NamedTuple):
    """What an engine is given beside a problem with a positive diagonal."""

    pieces: Pieces
    prices: Array  # The start's L θ. `duals` and `temperature` belong to the start too.
    duals: Array
    temperature: Array
    jumps: Array  # (m,): about how much each row changes when a weight changes its piece
    constant: Array  # what the objective has beside the problem's terms
    cutoff: Array  # a bound that high is enough. With -∞, the scenario is skipped
    accuracy: Array  # The accuracy wanted of the bound, relative to the bound or to `size`.
    size: Array


class Relaxed(NamedTuple):
    """The z at which an engine stopped. Any z gives a valid bound, so it need not be optimal."""

    scores: Array  # B prices + Cᵀλ, (n,)
    prices: Array  # L θ
    duals: Array
    risk: Array  # ½ θᵀθ
    temperature: Array
    steps: Array


class Offers(NamedTuple):
    """Each piece's best weight at some z. The arrays end in the axes (pieces, n)."""

    values: Array  # The weight's terms in the Lagrangian, or +∞ for a piece that is ruled out.
    features: Array  # along a first axis: the weight, and its entry in each cap and count
    slopes: Array  # The features' derivatives by the weight.
    rates: Array  # minus the derivative of the weight by its score


def offers(problem: Problem, pieces: Pieces, scores: Array, duals: Array) -> Offers:
    """Each piece's best weight, which by convexity is the overall best clipped to the piece."""
    counts = len(pieces.points)
    scale = 1 / problem.diagonal
    segments = problem.segments
    caps = duals[problem.num_linear : -counts]
    found = [
        curves.respond(
            problem.curves, s, (problem.gain - s.cost - s.scores(scores, caps)) * scale, scale
        )
        for s in segments
    ]
    best = join(segments, [part for part, _ in found])[None]
    allowed = pieces.low < jnp.inf
    x = jnp.where(allowed, jnp.clip(best, pieces.low, pieces.high), 0)
    rates = jnp.where(
        (x == best) & (pieces.low < pieces.high), (add(r for _, r in found) * scale)[None], 0
    )

    moves = [x - kink.at[None] for kink in problem.kinks if kink.capped]
    counted = list(pieces.counted.astype(x.dtype))
    costs: list[Any] = [*problem.kinks, *problem.curves]
    values = add(
        [
            (problem.diagonal[None] / 2 * x + (scores - problem.gain)[None]) * x,
            *(jnp.stack([term.cost(v) for v in x]) for term in costs),
            *(caps[c] * jnp.abs(move) for c, move in enumerate(moves)),
            *(
                left * (duals[c - counts] + pieces.charges[c])[None]
                for c, left in enumerate(counted)
            ),
        ]
    )
    features = jnp.stack([x, *map(jnp.abs, moves), *counted])
    slopes = jnp.stack([jnp.ones_like(x), *map(jnp.sign, moves), *map(jnp.zeros_like, counted)])
    return Offers(jnp.where(allowed, values, jnp.inf), features, slopes, rates)


def chances(values: Array, temperature: Array) -> tuple[Array, Array]:
    """Each piece's share in the soft minimum, and how far that minimum is below the least."""
    odds = jnp.exp((jnp.min(values, axis=0, keepdims=True) - values) / temperature)
    total = jnp.sum(odds, axis=0)
    return odds / total[None], temperature * jnp.log(total)


def row_terms(problem: Problem, duals: Array) -> Array:
    """Each multiplier times the bound that it acts on."""
    bounds = jnp.where(duals > 0, problem.row_upper, problem.row_lower)
    return jnp.where(duals == 0, 0, duals * bounds)
