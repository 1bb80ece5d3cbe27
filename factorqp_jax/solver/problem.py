"""The problem that both engines solve, and what they return. Shapes are for one scenario."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from factorqp_jax.solver.curves import Curve
from factorqp_jax.solver.segments import Kink, Segment, cut
from factorqp_jax.status import has_no_answer
from factorqp_jax.support.arrays import add, matmul


class Problem(NamedTuple):
    """A convex program in n weights x, with q ≥ 1 factors and m ≥ 1 rows:

        minimise    ½ γ yᵀVy + ½ Σ (γ d + ridge) x² - gainᵀx + kinks + curves,   y = Bᵀx - offset
        subject to  lower ≤ x ≤ upper,   row_lower ≤ (C x, Σ|x - at| of capped kinks) ≤ row_upper

    A row with a finite penalty may be passed at that price, which bounds its multiplier.
    The ridge, the gain, the bounds and the terms may have one entry for all the weights.
    """

    loadings: Array  # B, (n, q)
    factor_cov: Array  # V, (q, q), or its diagonal, (q,)
    specific_var: Array  # d, (n,)
    aversion: Array  # γ
    ridge: Array | None
    gain: Array
    offset: Array  # (q,)
    lower: Array
    upper: Array
    rows: tuple[Array, ...]  # C in blocks of shape (·, n), so that each can be shared or not
    row_lower: Array  # (m,)
    row_upper: Array  # (m,)
    kinks: tuple[Kink, ...] = ()
    curves: tuple[Curve, ...] = ()
    penalties: Array | None = None  # (m,)

    def hard(self, limits: Array, absent: float) -> Array:
        """``limits``, with ``absent`` in place of each soft row's entry."""
        if self.penalties is None:
            return limits
        return jnp.where(self.penalties < jnp.inf, absent, limits)

    @property
    def diagonal(self) -> Array:
        diagonal = self.aversion * self.specific_var
        return diagonal if self.ridge is None else diagonal + self.ridge

    @property
    def segments(self) -> list[Segment]:
        return cut(self.lower, self.upper, self.kinks)

    @property
    def absolute_rows(self) -> tuple[Array, ...]:
        """|C|."""
        return tuple(map(jnp.abs, self.rows))

    @property
    def num_linear(self) -> int:
        """The number of rows of C, which come before the caps."""
        return sum(block.shape[-2] for block in self.rows)

    @property
    def num_parts(self) -> int:
        """How many parts an engine returns: none, unless they cannot be read off the weights."""
        apart = self.kinks and any(curve.interior for curve in self.curves)
        return len(self.kinks) + 1 if apart else 0


def row_values(rows: tuple[Array, ...], x: Array) -> Array:
    """C x."""
    return jnp.concatenate([jnp.sum(c[0] * x)[None] if len(c) == 1 else matmul(c, x) for c in rows])


def row_scores(rows: tuple[Array, ...], duals: Array) -> Array:
    """Cᵀλ. Any further duals are ignored."""
    terms, first = [], 0
    for c in rows:
        part = duals[first : first + len(c)]
        terms.append(part[0] * c[0] if len(c) == 1 else matmul(part, c))
        first += len(c)
    return add(terms)


class Point(NamedTuple):
    """The unknowns of the optimality conditions."""

    values: Array  # x, (n,)
    exposures: Array  # y, (q,)
    prices: Array  # γ V y, (q,): the paper's θ up to a positive multiple
    duals: Array  # λ, (m,): positive at row_upper, negative at row_lower

    @staticmethod
    def zeros(problem: Problem) -> "Point":
        parts = problem.specific_var, problem.offset, problem.offset, problem.row_lower
        return Point(*map(jnp.zeros_like, parts))


class Control(NamedTuple):
    """What a solve is given beside its problem."""

    tol: Array
    max_iter: Array
    fault: Array  # a Cause found by the caller; unless it is NONE, the scenario is skipped
    start: Point | None
    # If it is positive, an engine may change γ to bring yᵀVy + Σ d x² nearer to this.
    variance: Array | None = None
    # The longest step, as a multiple of the Newton step. None stands for `Thresholds.longest_step`.
    longest_step: Array | None = None


class Outcome(NamedTuple):
    point: Point
    cause: Array
    detail: Array  # the number that the cause's message quotes
    proof: Array  # (m,): not zero for the rows that the cause rests on
    iterations: Array
    residual: Array
    specific: Array  # Σ d x², which an engine computes more cheaply than its caller could.
    aversion: Array  # the γ that was solved for
    parts: tuple[Array, ...]  # see `Problem.num_parts`

    def blanked(self) -> "Outcome":
        """A copy with NaN for the numbers, if the cause says that there is no solution."""
        failed = has_no_answer(self.cause)
        numbers = {"point": self.point, "residual": self.residual, "specific": self.specific}
        return self._replace(**jax.tree.map(lambda a: jnp.where(failed, jnp.nan, a), numbers))


class System(NamedTuple):
    """The linear system behind a derivative, for a problem without kinks or curves.

    An engine returns the `Point` that solves

    diagonal·x + B prices + Cᵀλ = rhs.values      (x = 0 where not free)
    γVy - prices                = rhs.exposures
    Bᵀx - y                     = rhs.prices
    C x - softness λ            = rhs.duals       (λ = 0 where not active)
    """

    solved: Array
    free: Array
    active: Array
    softness: Array | None  # a square block for the last rows
    rhs: Point


DEFAULT_MAX_ITER = 500
