"""The maps of Bernstein and Shkolnik (2020), in the paper's coordinates."""

import functools
from collections.abc import Callable
from math import inf
from typing import Any

import jax.numpy as jnp
from jax import Array

from factorqp_jax.certified import verdict_of
from factorqp_jax.constraints import Constraints
from factorqp_jax.inputs.conversion import Data, convert
from factorqp_jax.inputs.frames import labelled
from factorqp_jax.inputs.records import fields
from factorqp_jax.model import (
    FactorModel,
    aligner_for,
    dense_covariance,
    over_scenarios,
    require_model,
    typical_variance,
)
from factorqp_jax.objectives.arguments import for_each_scenario
from factorqp_jax.objectives.mandate import Goal, Mandate, Start
from factorqp_jax.objectives.solving import solve
from factorqp_jax.options import Options
from factorqp_jax.solution import FixedPoint, Multipliers, Solution
from factorqp_jax.status import Cause, status_of
from factorqp_jax.support.arrays import cast, first_true, matmul
from factorqp_jax.support.linalg import solve_general
from factorqp_jax.support.thresholds import thresholds


def _symbols(model: FactorModel) -> tuple[Array, Array, Array]:
    """B, V and Δ⁻¹, in which an asset that is not investable has a zero."""
    d = model.specific_var
    if model.investable is not None:
        d = jnp.where(model.investable == 0, jnp.inf, d)
    return model.loadings, dense_covariance(model), 1 / d


def _w(model: FactorModel, theta: Array, long_only: bool) -> Array:
    B, _, inverse_d = _symbols(model)
    gap = 1 - matmul(B, theta)
    return (jnp.maximum(gap, 0) if long_only else gap) * inverse_d


def _phi(model: FactorModel, theta: Array, long_only: bool) -> Array:
    """Equation 5."""
    B, V, _ = _symbols(model)
    return matmul(V, matmul(_w(model, theta, long_only), B))


def _psi(model: FactorModel, theta: Array, long_only: bool) -> Array:
    """Equation 7, multiplied through by V so that V may be singular."""
    B, V, inverse_d = _symbols(model)
    chi = (matmul(B, theta) <= 1) | (not long_only)
    weighted = B.T * jnp.where(chi, inverse_d, 0)[None, :]
    A = jnp.eye(len(V), dtype=V.dtype) + matmul(V, matmul(weighted, B))
    b = matmul(V, jnp.sum(weighted, axis=1))
    return jnp.where(jnp.isnan(theta).any(), jnp.nan, solve_general(A, b))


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


@functools.cache
def _bound(function: Callable[..., Any], long_only: bool) -> Callable[..., Any]:
    """``function`` with ``long_only`` bound. The result is cached, so that it compiles once."""
    return functools.partial(function, long_only=long_only)


def _apply(formula: Callable[..., Array], model: FactorModel, theta: Data, long_only: bool) -> Data:
    require_model(model)
    aligner = aligner_for(model)
    theta = aligner.align("theta", *convert("theta", theta, ("factor",)))
    result = over_scenarios(
        _bound(formula, long_only), model.unlabelled(), "theta", theta, "factor"
    )
    return labelled(result, "theta", ("factor",), aligner.order)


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
    start = {"init": init}
    if init is not None and not isinstance(init, Solution):
        start = {"theta": init.theta if isinstance(init, FixedPoint) else init}
    return for_each_scenario(_bound(_fixed_point, long_only), model, options=options, **start)


def _fixed_point(mandate: Mandate, long_only: bool, theta: Array | None = None) -> FixedPoint:
    model, tol = mandate.model, thresholds(mandate.tol.dtype).tol
    if theta is not None:
        # The solver's prices are θ times minus the budget's multiplier, which is 2/Σw.
        w = _w(model, theta, long_only)
        level, one = 2 / jnp.sum(w), jnp.ones_like(mandate.tol)
        start = Start(w / jnp.sum(w), level * theta, Multipliers(budget=-level), one, 2 * one)
        mandate = mandate._replace(init=start)
    limits = cast(Constraints(lower=0.0 if long_only else -inf), mandate.tol.dtype)
    goal = Goal(2.0, longest_step=jnp.ones_like(mandate.tol))  # keeps to the paper's iterates
    solution = solve(mandate._replace(constraints=limits), goal)
    riskless = solution.solved & (solution.variance <= tol**2 * typical_variance(model))
    cause = first_true({Cause.NO_FIXED_POINT: riskless}, fields(solution).cause)
    verdict = verdict_of(solution) | {"cause": cause, "status": status_of(cause)}
    return FixedPoint(theta=jnp.where(riskless, jnp.nan, fields(solution).theta), **verdict)
