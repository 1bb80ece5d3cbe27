"""The factor model Q = B V Bᵀ + diag(d)."""

import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from factorqp_jax.arrays import (
    Arguments,
    Data,
    broadcast_batches,
    check_shape,
    common_dtype,
    convert,
    is_traced,
)
from factorqp_jax.eigen import eigh
from factorqp_jax.labels import Aligner, Labels
from factorqp_jax.linalg import square_root


class FactorModel(Arguments):
    """A covariance matrix ``Q = B V Bᵀ + diag(d)``, or a batch of them.

    Leading axes broadcast as in NumPy. pandas arguments are aligned to ``loadings`` by label.

    Args:
        loadings: B, of shape ``(..., p, q)``.
        factor_var: the diagonal of V, ``(..., q)``. Give this or ``factor_cov``.
        factor_cov: V, ``(..., q, q)``, positive semidefinite.
        specific_var: d, ``(..., p)``: variances, not volatilities. Zero is valid.

    >>> model = FactorModel([[1.0], [2.0]], factor_var=[0.25], specific_var=[1.0, 1.0])
    >>> float(model.variance([0.5, 0.5]))
    1.0625
    """

    _leaves: ClassVar = {
        "loadings": ("asset", "factor"),
        "factor_var": ("factor",),
        "factor_cov": ("factor", "factor"),
        "specific_var": ("asset",),
    }
    _optional = ("factor_var", "factor_cov")
    _static = ("_order",)
    _order: tuple[tuple[str, Labels], ...]
    loadings: Array
    factor_var: Array | None
    factor_cov: Array | None
    specific_var: Array

    def __init__(
        self,
        loadings: Data,
        *,
        factor_var: Data = None,
        factor_cov: Data = None,
        specific_var: Data,
    ) -> None:
        if (factor_var is None) == (factor_cov is None):
            raise TypeError("Give exactly one of factor_var (..., q) and factor_cov (..., q, q)")
        self._build(
            {},
            loadings=loadings,
            factor_var=factor_var,
            factor_cov=factor_cov,
            specific_var=specific_var,
        )

    def _build(self, order: dict[str, Any], **values: Data) -> None:
        self._fill(**values)
        shape = np.shape(self.loadings)
        if len(shape) < 2 or shape[-2] == 0:
            raise ValueError(
                f"loadings has shape {shape}, but expected (..., p, q): p ≥ 1 assets × q factors"
            )
        aligner = Aligner(**order)
        self.__dict__.update(self._aligned(aligner).__dict__, _order=tuple(aligner.order.items()))
        del self.__dict__["_labels"]
        broadcast_batches(self._batches(self._sizes))
        _refuse_matrix("factor_var", self.factor_var, "pass it as factor_cov")
        _refuse_matrix("specific_var", self.specific_var, "pass its diagonal")

    @classmethod
    def from_covariance(cls, covariance: Data) -> "FactorModel":
        """Splits a dense positive definite ``(..., p, p)`` matrix exactly, with q = p factors.

        A solve then costs O(p³) an iteration, so this is for a few hundred assets. A matrix
        that is not positive semidefinite gives ``INVALID_INPUT``.
        """
        matrix, axes = convert("covariance", covariance, ("asset", "asset"))
        shape = np.shape(matrix)
        if len(shape) < 2 or shape[-1] != shape[-2]:
            raise ValueError(f"covariance has shape {shape}, but expected (..., p, p)")
        aligner = Aligner()
        matrix = aligner.align("covariance", matrix, axes)
        loadings, factor_var, specific = _split(matrix.astype(common_dtype(matrix)))
        model = object.__new__(cls)._with(
            loadings=loadings, factor_var=factor_var, factor_cov=None, specific_var=specific
        )
        return model._labelled(asset=aligner.order.get("asset"))

    def replace(self, **changes: Data) -> "FactorModel":
        """A copy with some of the constructor's arguments changed. Labels are kept."""
        if unknown := changes.keys() - self._leaves.keys():
            raise TypeError(f"FactorModel has no argument {', '.join(sorted(unknown))}")
        values = {name: self.__dict__[name] for name in self._leaves}
        if changes.keys() & {"factor_var", "factor_cov"}:
            values.update(factor_var=None, factor_cov=None)
        values.update(changes)
        if (values["factor_var"] is None) == (values["factor_cov"] is None):
            raise TypeError("Give exactly one of factor_var (..., q) and factor_cov (..., q, q)")
        model = object.__new__(FactorModel)
        model._build(dict(self._order), **values)
        return model

    def unlabelled(self) -> "FactorModel":
        """The same arrays without labels."""
        return self._with(_order=()) if self._order else self

    def _labelled(self, **order: Labels | None) -> "FactorModel":
        return self._with(_order=tuple((k, v) for k, v in order.items() if v is not None))

    def _scenario(self, index: Array) -> "FactorModel":
        """One model of a batch with at most one axis."""
        batches = self._batches(self._sizes)
        return self._with(
            **{n: self.__dict__[n][index if b[0] > 1 else 0] for n, b in batches.items() if b}
        )

    def _aligner(self) -> Aligner:
        return Aligner(**{"asset": None, "factor": None, **dict(self._order)})

    @property
    def _sizes(self) -> dict[str, int]:
        return {"asset": self.num_assets, "factor": self.num_factors}

    @property
    def assets(self) -> Labels | None:
        """The asset labels, if the model was built from pandas objects."""
        return dict(self._order).get("asset")

    @property
    def factors(self) -> Labels | None:
        """The factor labels, if the model was built from pandas objects."""
        return dict(self._order).get("factor")

    @property
    def num_assets(self) -> int:
        return self.loadings.shape[-2]

    @property
    def num_factors(self) -> int:
        return self.loadings.shape[-1]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return broadcast_batches(self._batches(self._sizes))

    @property
    def _cov(self) -> Array:
        """V as it was given: a matrix or its diagonal."""
        return self.__dict__["factor_var" if self.factor_cov is None else "factor_cov"]

    def _dense_cov(self) -> Array:
        if self.factor_cov is not None:
            return self.factor_cov
        diagonal = np.eye(self.num_factors, dtype=bool).reshape(
            (1,) * (self._cov.ndim - 1) + (self.num_factors,) * 2
        )
        return jnp.where(diagonal, self._cov[..., None], 0)

    def _typical_var(self) -> Array:
        """The mean variance of an asset, leaving out correlations between factors."""
        factor_var = self._cov if self.factor_cov is None else jnp.diagonal(self._cov, 0, -2, -1)
        dtype = common_dtype(self)
        squares = jnp.mean(self.loadings.astype(dtype) ** 2, axis=-2)
        factor = jnp.einsum(
            "...q,...q->...", squares, factor_var.astype(dtype), precision="highest"
        )
        return jnp.add(
            *jnp.broadcast_arrays(factor, jnp.mean(self.specific_var.astype(dtype), axis=-1))
        )

    def _cov_times(self, exposures: Array) -> Array:
        """V y."""
        if self.factor_cov is not None:
            return jnp.einsum("...kl,...l->...k", self.factor_cov, exposures, precision="highest")
        return jnp.einsum("...k,...k->...k", self.factor_var, exposures, precision="highest")

    def variance(self, weights: Data) -> Array:
        """``xᵀQx`` for weights of shape ``(..., p)``."""
        x, axes = convert("weights", weights, ("asset",))
        x = self._aligner().align("weights", x, axes)
        batch = check_shape("weights", x, ("asset",), self._sizes)
        broadcast_batches({"model": self.batch_shape, "weights": batch})
        dtype = common_dtype((self, x))
        model, x = jax.tree.map(lambda a: a.astype(dtype), (self, x))
        exposures = jnp.einsum("...pq,...p->...q", model.loadings, x, precision="highest")
        specific = jnp.einsum("...p,...p->...", model.specific_var, x * x, precision="highest")
        factor = jnp.einsum(
            "...q,...q->...", exposures, model._cov_times(exposures), precision="highest"
        )
        return factor + specific


def require_model(model: object) -> None:
    if not isinstance(model, FactorModel):
        raise TypeError(
            f"model must be a FactorModel, but got {type(model).__name__}. "
            "FactorModel.from_covariance takes a dense matrix"
        )


@jax.jit
@functools.partial(jnp.vectorize, signature="(p,p)->(p,p),(p),(p)")
def _split(matrix: Array) -> tuple[Array, Array, Array]:
    """B with BBᵀ = Q - diag(d), V = I, and d, which is half of what would make that singular."""
    # Any valid d gives the same Q, so the choice needs no derivative.
    fixed = jax.lax.stop_gradient(matrix)
    variance = jnp.diagonal(fixed)
    scale = jnp.where(variance > 0, jax.lax.rsqrt(variance), 0)
    correlation = jnp.fill_diagonal(fixed * jnp.outer(scale, scale), 1, inplace=False)
    least = eigh(correlation)[0][0]
    specific = jnp.where(least > 0, least / 2 * variance, 0)
    loadings, _, valid = square_root(matrix - jnp.diag(specific), variance)
    return loadings, jnp.where(valid, jnp.ones_like(variance), jnp.nan), specific


def _refuse_matrix(name: str, value: Any, remedy: str) -> None:
    """Raises for a square matrix that would otherwise pass as a batch of variance vectors."""
    shape = np.shape(value)
    if len(shape) < 2 or shape[-1] != shape[-2] or shape[-1] < 2 or 0 in shape or is_traced(value):
        return
    array = np.asarray(value).astype(np.float64, copy=False)
    symmetric = np.allclose(array, array.swapaxes(-1, -2), rtol=1e-5, atol=0)
    if symmetric and not np.allclose(array, array[..., :1, :], rtol=1e-5, atol=0):
        raise ValueError(
            f"{name} is a diagonal or symmetric matrix of shape {shape}, but expected a vector "
            f"of variances (..., {shape[-1]}): {remedy}. If each row really is a scenario, "
            f"reshape it to {(*shape[:-1], 1, shape[-1])}"
        )
