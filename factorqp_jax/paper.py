"""The maps of Bernstein and Shkolnik (2020), in the paper's coordinates."""

import functools
from collections.abc import Callable
from math import inf

import jax
import jax.numpy as jnp
from jax import Array, lax

from factorqp_jax.arrays import Data, broadcast_batches, check_shape, common_dtype, convert, matmul
from factorqp_jax.constraints import Constraints
from factorqp_jax.frames import labelled
from factorqp_jax.model import FactorModel, require_model
from factorqp_jax.objectives import min_variance
from factorqp_jax.options import Options
from factorqp_jax.solution import FixedPoint, Multipliers, Solution
from factorqp_jax.solver.batching import broadcast_map
from factorqp_jax.solver.problem import precision
from factorqp_jax.status import Cause


def _phi(B: Array, V: Array, d: Array, theta: Array, long_only: bool) -> Array:
    """Equation 5."""
    gap = 1 - matmul(B, theta)
    w = (jnp.maximum(gap, 0) if long_only else gap) / d
    return matmul(V, matmul(w, B))


def _psi(B: Array, V: Array, d: Array, theta: Array, long_only: bool) -> Array:
    """Equation 7, multiplied through by V so that V may be singular."""
    chi = (matmul(B, theta) <= 1) | (not long_only)
    weighted = B.T * jnp.where(chi, 1 / d, 0)[None, :]
    A = jnp.eye(len(V), dtype=V.dtype) + matmul(V, matmul(weighted, B))
    b = matmul(V, jnp.sum(weighted, axis=1))
    return jnp.where(jnp.isnan(theta).any(), jnp.nan, jnp.linalg.solve(A, b))


def phi(model: FactorModel, theta: Data, *, long_only: bool = True) -> Data:
    """φ(θ) = V Bᵀ Δ⁻¹ (1 - Bθ)₊, for θ of shape ``(..., q)``. Iterating it need not converge.

    ``long_only=False`` drops the positive part. Specific variances must be positive.
    """
    return _apply(_phi, model, theta, long_only)


def psi(model: FactorModel, theta: Data, *, long_only: bool = True) -> Data:
    """ψ(θ) = A⁻¹b, the fixed point of φ if the assets with Bθ ≤ 1 were the ones held.

    Iterating it usually converges in a few steps, but can cycle; ``fixed_point`` cannot.
    """
    return _apply(_psi, model, theta, long_only)


def _apply(formula: Callable[..., Array], model: FactorModel, theta: Data, long_only: bool) -> Data:
    require_model(model)
    aligner = model._aligner()
    theta = aligner.align("theta", *convert("theta", theta, ("factor",)))
    result = _compiled(formula, long_only, model.unlabelled(), theta)
    return labelled(result, "theta", ("factor",), aligner.order)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _compiled(
    formula: Callable[..., Array], long_only: bool, model: FactorModel, theta: Array
) -> Array:
    batches = model._batches(model._sizes)
    batches["theta"] = check_shape("theta", theta, ("factor",), model._sizes)
    broadcast_batches(batches)

    def one(model: FactorModel, theta: Array) -> Array:
        return formula(model.loadings, model._dense_cov(), model.specific_var, theta, long_only)

    dtype = common_dtype((model, theta))
    arguments = jax.tree.map(lambda a: a.astype(dtype), (model, theta))
    return broadcast_map(one, [len(batch) for batch in batches.values()], *arguments)


def fixed_point(
    model: FactorModel,
    *,
    long_only: bool = True,
    init: Solution | FixedPoint | Data = None,
    options: Options | None = None,
) -> FixedPoint:
    """The θ with φ(θ) = ψ(θ) = θ, by the safeguarded ψ iteration from zero or from ``init``.

    ``init`` is an earlier result, or any θ. If a riskless portfolio exists there is no fixed
    point, and the status is ``UNBOUNDED``.

    >>> model = FactorModel([[1.0], [1.0], [3.0]], factor_var=[1.0], specific_var=[1.0, 3.0, 1.0])
    >>> round(float(fixed_point(model).theta[0]), 4)
    0.5714
    """
    require_model(model)
    if init is not None and not isinstance(init, Solution):
        theta = init.theta if isinstance(init, FixedPoint) else init
        theta = model._aligner().align("init", *convert("init", theta, ("factor",)))
        check_shape("init", theta, ("factor",), model._sizes)
        init = _as_start(model.unlabelled(), theta, long_only)
    constraints = Constraints(lower=0.0 if long_only else -inf)
    solution = min_variance(model, constraints=constraints, init=init, options=options)
    return _as_fixed_point(model.unlabelled(), solution.unlabelled())._labelled(solution._order)


@functools.partial(jax.jit, static_argnums=2)
def _as_start(model: FactorModel, theta: Array, long_only: bool) -> Solution:
    """The solver's state for θ. Its prices are θ times minus the budget's multiplier."""
    dtype = common_dtype(model)
    gap = 1 - jnp.einsum(
        "...pq,...q->...p", model.loadings.astype(dtype), theta.astype(dtype), precision="highest"
    )
    gap, d = jnp.broadcast_arrays(
        jnp.maximum(gap, 0) if long_only else gap, model.specific_var.astype(dtype)
    )
    total = jnp.sum(gap / d, axis=-1)
    level = 2 / total
    blank = dict.fromkeys(name.lstrip("_") for name in Solution._leaves)
    prices = level[..., None] * jnp.broadcast_to(
        theta.astype(dtype), (*level.shape, theta.shape[-1])
    )
    multipliers = Multipliers(budget=-level, rows=None, target=None, leverage=None, turnover=None)
    known = {"weights": gap / d / total[..., None], "prices": prices, "multipliers": multipliers}
    return Solution(
        **{**blank, **known, "unit": jnp.ones_like(level), "status": jnp.zeros_like(level)}
    )


@jax.jit
def _as_fixed_point(model: FactorModel, solution: Solution) -> FixedPoint:
    variance = lax.stop_gradient(solution.variance)
    riskless = solution.solved & (
        variance <= precision(variance.dtype).tol ** 2 * model._typical_var()
    )
    cause = jnp.where(riskless, jnp.int32(Cause.NO_FIXED_POINT), solution._cause)
    return FixedPoint(
        theta=jnp.where(riskless[..., None], jnp.nan, solution._theta),
        status=cause // 10,
        iterations=solution.iterations,
        residual=solution.residual,
        cause=cause,
        detail=solution._detail,
    )
