"""The paper's section 4: how θ, w and x move with σ², β and δ², for long-only minimum variance.

With D = diag(held/d), A = V⁻¹ + BᵀDB and r = dB·θ + dd∘w, differentiating θ = φ(θ) gives

    A dθ = V⁻¹ dV V⁻¹θ + dBᵀw - BᵀD r,    dw = -D (B dθ + r),    dx = (dw - x Σdw) / Σw.
"""

import operator
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from factorqp_jax.certified import Certified, verdict_of
from factorqp_jax.inputs.frames import Labelled, labelled_field
from factorqp_jax.inputs.records import fields
from factorqp_jax.model import FactorModel, dense_covariance, require_model
from factorqp_jax.objectives.arguments import for_each_scenario
from factorqp_jax.objectives.mandate import Goal, Mandate
from factorqp_jax.objectives.solving import solve
from factorqp_jax.options import Options
from factorqp_jax.support.arrays import is_traced, matmul
from factorqp_jax.support.linalg import solve_general


class Sensitivities(Certified):
    """Partial derivatives at the solution. They are zero where the status is not ``SOLVED``.

    Attributes:
        theta_by_factor_var: ``[k, l]`` is ∂θₗ/∂Vₖₖ.
        theta_by_specific_var: ``[j, l]`` is ∂θₗ/∂dⱼ.
        theta_by_loadings: ``[j, k, l]`` is ∂θₗ/∂Bⱼₖ.
        w_by_factor_var, weights_by_factor_var: ``[i, k]`` is ∂wᵢ/∂Vₖₖ and ∂xᵢ/∂Vₖₖ.
        w_by_specific_var, weights_by_specific_var: ``[i]`` is ∂wᵢ/∂dⱼ and ∂xᵢ/∂dⱼ.
        w_by_loadings, weights_by_loadings: ``[i, k]`` is ∂wᵢ/∂Bⱼₖ and ∂xᵢ/∂Bⱼₖ.

    In the last two lines j is the chosen ``asset``, or i itself if none was chosen.
    """

    theta_by_factor_var: Labelled = labelled_field("factor", "factor")
    theta_by_specific_var: Labelled = labelled_field("asset", "factor")
    theta_by_loadings: Labelled = labelled_field("asset", "factor", "factor")
    w_by_factor_var: Labelled = labelled_field("asset", "factor")
    w_by_specific_var: Labelled = labelled_field("asset")
    w_by_loadings: Labelled = labelled_field("asset", "factor")
    weights_by_factor_var: Labelled = labelled_field("asset", "factor")
    weights_by_specific_var: Labelled = labelled_field("asset")
    weights_by_loadings: Labelled = labelled_field("asset", "factor")
    status: Array
    iterations: Array
    residual: Array
    _cause: Array
    _detail: Array


def sensitivities(
    model: FactorModel, asset: Hashable | None = None, *, options: Options | None = None
) -> Sensitivities:
    """Solves the paper's problem and returns its derivatives, in O(pq²) time and memory.

    By default each weight is differentiated by its own asset's data. With ``asset``, a label or a
    position, every weight is differentiated by that one asset's data.
    """
    require_model(model)
    mask = 1 if model.investable is None else model.investable
    if not is_traced((model.specific_var, mask)) and np.any(
        np.logical_and(*np.broadcast_arrays(np.asarray(model.specific_var) == 0, np.asarray(mask)))
    ):
        raise ValueError(
            "specific_var has a zero, by which the paper's formulas divide. "
            "Differentiate min_variance with jax.jvp or jax.grad instead"
        )
    if options is not None and getattr(options, "smoothing", None) is not None:
        raise ValueError("sensitivities are those of the exact problem, so smoothing must be 0")
    number = None
    if asset is not None:
        known: Any = model.assets or range(model.num_assets)
        if asset not in known:
            raise ValueError(f"The model has no asset {asset!r}")
        number = float(known.index(asset if model.assets else operator.index(asset)))  # type: ignore[arg-type]
    return for_each_scenario(_sensitivities, model, asset=number, options=options)


def _sensitivities(mandate: Mandate, asset: Array | None = None) -> Sensitivities:
    solution, model = solve(mandate, Goal(2.0)), mandate.model
    B, V, d, theta, x = (
        model.loadings,
        dense_covariance(model),
        model.specific_var,
        fields(solution).theta,
        fields(solution).weights,
    )
    w = x / solution.variance
    D = jnp.where(x > 0, 1 / d, 0)
    DB = D[:, None] * B
    identity = jnp.eye(len(V), dtype=V.dtype)
    shrink = solve_general(identity + matmul(V, matmul(B.T, DB)), identity)  # A⁻¹V⁻¹
    inverse = matmul(shrink, V)  # A⁻¹
    pull = matmul(DB, inverse)

    by_var = (shrink * matmul(w, B)[None, :]).T
    by_specific = -pull * w[:, None]
    by_loadings = w[:, None, None] * inverse[None] - theta[None, :, None] * pull[:, None, :]

    # Asset j's q + 1 parameters together: its specific variance, then its loadings.
    dtheta = jnp.concatenate([by_specific[:, None], by_loadings], axis=1)
    direct = D[:, None] * jnp.concatenate([w[:, None], jnp.broadcast_to(theta, B.shape)], axis=1)
    total = -matmul(dtheta, jnp.sum(DB, axis=0)) - direct  # Σdw
    if asset is None:
        dw = -matmul(dtheta, DB[:, :, None])[..., 0] - direct
    else:
        j = asset.astype(jnp.int32)
        dw, total = (-matmul(DB, dtheta[j].T)).at[j].add(-direct[j]), total[j][None]
    dw_var = -matmul(DB, by_var.T)
    dx = (dw - x[:, None] * total) * solution.variance
    derivatives = {
        "theta_by_factor_var": by_var,
        "theta_by_specific_var": by_specific,
        "theta_by_loadings": by_loadings,
        "w_by_factor_var": dw_var,
        "w_by_specific_var": dw[:, 0],
        "w_by_loadings": dw[:, 1:],
        "weights_by_factor_var": (dw_var - jnp.outer(x, jnp.sum(dw_var, axis=0)))
        * solution.variance,
        "weights_by_specific_var": dx[:, 0],
        "weights_by_loadings": dx[:, 1:],
    }
    return Sensitivities(
        **jax.tree.map(lambda a: jnp.where(solution.solved, a, 0), derivatives),
        **verdict_of(solution),
    )
