"""The problem that both engines solve, and what they return. Shapes are for one scenario."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from factorqp_jax.status import Status


class Problem(NamedTuple):
    """A quadratic program in n variables v, with q ≥ 1 factors and m ≥ 1 rows:

        minimise    ½ γ yᵀVy + ½ Σ (γ d + ridge) v² - gainᵀv,   where y = Bᵀv - offset
        subject to  lower ≤ v ≤ upper,   row_lower ≤ C v ≤ row_upper

    With a ``barrier`` τ, -τ Σ log(distance to each finite bound) is added.
    """

    loadings: Array  # B, (n, q)
    factor_cov: Array  # V, (q, q), or its diagonal, (q,)
    specific_var: Array  # d, (n,)
    aversion: Array  # γ
    ridge: Array | None  # (n,)
    gain: Array  # (n,)
    offset: Array  # (q,)
    lower: Array  # (n,)
    upper: Array  # (n,)
    rows: tuple[Array, ...]  # C in blocks of shape (·, n), so that each can be shared or not
    row_lower: Array  # (m,)
    row_upper: Array  # (m,)
    barrier: Array | None

    @property
    def diagonal(self) -> Array:
        diagonal = self.aversion * self.specific_var
        return diagonal if self.ridge is None else diagonal + self.ridge


class Point(NamedTuple):
    """The unknowns of the optimality conditions."""

    values: Array  # v, (n,)
    exposures: Array  # y, (q,)
    prices: Array  # γ V y, (q,): the paper's θ up to a positive multiple
    duals: Array  # λ, (m,): positive at row_upper, negative at row_lower

    @staticmethod
    def zeros(problem: Problem) -> "Point":
        parts = problem.gain, problem.offset, problem.offset, problem.row_lower
        return Point(*map(jnp.zeros_like, parts))

    def packed(self) -> Array:
        return jnp.concatenate(self)

    @staticmethod
    def unpack(packed: Array, problem: Problem) -> "Point":
        n, q = problem.loadings.shape
        return Point(packed[:n], packed[n : n + q], packed[n + q : n + 2 * q], packed[n + 2 * q :])


class Control(NamedTuple):
    tol: Array
    max_iter: Array
    fault: Array  # a Cause found by the caller; unless it is NONE, the scenario is skipped
    start: Point | None


class Outcome(NamedTuple):
    point: Point
    cause: Array
    detail: Array  # the number that the cause's message quotes
    row: Array  # the row that the cause speaks of
    iterations: Array
    residual: Array
    specific: Array  # Σ d v², which costs an engine less than it would its caller

    def blanked(self) -> "Outcome":
        """With NaN for the numbers, if the cause says that there is no solution."""
        failed = self.cause // 10 >= Status.INFEASIBLE
        numbers = {"point": self.point, "residual": self.residual, "specific": self.specific}
        return self._replace(**jax.tree.map(lambda a: jnp.where(failed, jnp.nan, a), numbers))


class Precision(NamedTuple):
    """Thresholds that depend on the float type. ``native/problem.h`` mirrors them."""

    eps: float
    tol: float  # the default tolerance
    polish: float  # iteration aims at this fraction of the tolerance
    snap: float  # a value this close to a bound, relative to the largest, is put on it
    negligible: float  # a diagonal this far below its factor variance is treated as zero
    first_proximal: float  # the proximal weight to begin with, where there is only one row
    least_proximal: float  # the smallest proximal weight that the Hessian can resolve
    ray: float  # the relative error allowed in a proof of infeasibility or unboundedness


def precision(dtype: Any) -> Precision:
    eps = float(jnp.finfo(dtype).eps)
    if dtype == np.float64:
        return Precision(
            eps,
            tol=1e-10,
            polish=1e-4,
            snap=1e-13,
            negligible=1e-12,
            first_proximal=1e-8,
            least_proximal=1e-13,
            ray=1e-10,
        )
    return Precision(
        eps,
        tol=1e-5,
        polish=2e-2,
        snap=5e-7,
        negligible=1e-7,
        first_proximal=1e-4,
        least_proximal=1e-5,
        ray=2e-6,
    )


DEFAULT_MAX_ITER = 500
