"""All that Newton's steps and the proximal rounds know of the assets and their costs."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from factorqp_jax.solver.xla.certificate import Feasibility
from factorqp_jax.solver.xla.platforms import Platform
from factorqp_jax.support.thresholds import thresholds


class Regularisation(NamedTuple):
    """What is added to the Hessian. Each step adapts it."""

    damping: Array  # Scales the ridge on rows that too few weights are free to move.
    jitter: Array  # the share of the Hessian's diagonal that is added against rounding

    @staticmethod
    def first(one: Array) -> "Regularisation":
        limits = thresholds(one.dtype)
        return Regularisation(one, one * (limits.least_pivot * limits.eps))

    def after(self, full: Array, descends: Array) -> "Regularisation":
        limits = thresholds(self.damping.dtype)
        damping = self.damping * jnp.where(full, 1 / limits.damping_fall, limits.damping_rise)
        jitter = self.jitter * jnp.where(descends, 0.5, limits.jitter_rise)
        return Regularisation(
            jnp.clip(damping, limits.eps**2, limits.most_damping),
            jnp.clip(jitter, limits.least_pivot * limits.eps, 1),
        )


class Iterate(NamedTuple):
    """The point that the steps have reached. As a start, it is the centre of the proximal term.

    ``parts`` holds the weights, as one array for each segment of their range (``segments.py``).
    """

    parts: list[Array]
    z: Array
    dz: Array  # The last step. In an infeasible problem it tends to a Farkas ray.
    regularisation: Regularisation
    residual: Array  # The residual of the problem that includes the proximal term.
    iterations: Array


class Shape(NamedTuple):
    """What the entries of z are, and where they are computed."""

    is_factor: np.ndarray  # marks θ. The other entries are the rows' multipliers
    penalties: Array | None  # The soft rows' penalties, shaped like z, which bound the multipliers.
    platform: Platform

    @property
    def num_rows(self) -> int:
        return int(np.sum(~self.is_factor))


class Dual(Protocol):
    """A convex function of z, in which each asset responds to its scores Mᵢ·z on its own.

    A dual has a *state* of its own choosing, from which it reads the weights. Steps update the
    state by increments, so a small diagonal does not magnify the rounding error of Mᵀz.
    """

    @property
    def shape(self) -> Shape: ...

    # For Newton's steps

    def begin(self, start: Iterate) -> Any:
        """The state at z = 0, with the proximal term centred on the start."""

    def scores(self, z: Array) -> Any:
        """What z adds to the slope of each asset's costs."""

    def moved(self, state: Any, scores: Any, alpha: Array) -> Any:
        """The state after ``alpha`` times the step that has these scores."""

    def parts(self, state: Any) -> list[Array]:
        """The weights at this state, as one array for each segment."""

    def slopes(self, state: Any, scores: Any, alphas: Array) -> Array:
        """How much the assets add to the dual's slope along a step, at each of these lengths."""

    def evaluate(self, state: Any, z: Array) -> tuple[Feasibility, Callable[[], Array]]:
        """The gradient and its relative size, and a function that gives the Hessian."""

    def typical_curvature(self) -> Array:
        """The scale of each row's damping, as a vector like z."""

    # For the rounds

    def for_round(self, start: Iterate, level: Array, wide: Array) -> tuple[Self, Array]:
        """The dual with a proximal term of this level, and whether no weight needed the term."""

    def wide_scales_differ(self) -> Array:
        """Whether it may help to begin again with `Scales.wide`."""

    def nothing_held(self) -> list[Array]:
        """The parts of a cold start."""

    def certify(self, end: Iterate) -> tuple[list[Array], Array, Array]:
        """The parts to return, their exposures, and their optimality residual."""

    def infeasibility(self, end: Iterate, wanted: Array) -> Array:
        """A weight for each row that proves a conflict, or zeros."""

    def unboundedness(self, parts: list[Array], before: list[Array], wanted: Array) -> Array:
        """Whether the move from ``before`` proves that there is no optimum."""
