"""The factor model Q = B V Bᵀ + diag(d)."""

import functools
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from factorqp_jax.inputs import setting
from factorqp_jax.inputs.arguments import Argument, Arguments, Maybe, aligned, batches_of
from factorqp_jax.inputs.conversion import Data, check_shape, convert
from factorqp_jax.inputs.frames import labelled
from factorqp_jax.inputs.labels import Aligner, Labels
from factorqp_jax.inputs.records import assembled, order_of, relabelled, replaced
from factorqp_jax.support.arrays import add, cast, common_dtype, is_traced, matmul, only_if
from factorqp_jax.support.broadcasting import broadcast_batches, broadcast_map
from factorqp_jax.support.linalg import eigh, square_root
from factorqp_jax.support.outliers import mean_where, second_least
from factorqp_jax.support.thresholds import OUTLIER, ROUNDING


class FactorModel(Arguments):
    """A covariance matrix ``Q = B V Bᵀ + diag(d)``, or a batch of them.

    Leading axes broadcast as in NumPy. pandas arguments are aligned to ``loadings`` by label.

    Args:
        loadings: B, of shape ``(..., p, q)``.
        factor_var: the diagonal of V, ``(..., q)``, or one number. Give this or ``factor_cov``.
        factor_cov: V, ``(..., q, q)``, positive semidefinite.
        specific_var: d, ``(..., p)``, or one number: variances, not volatilities. Zero is valid.
        investable: 1 or 0 for each asset, ``(..., p)``. One with 0 is held at the value nearest
            zero that its bounds allow. Its risk still counts, in a benchmark or a forced holding.

    >>> model = FactorModel([[1.0], [2.0]], factor_var=[0.25], specific_var=[1.0, 1.0])
    >>> float(model.variance([0.5, 0.5]))
    1.0625
    """

    loadings: Argument[Array] = Argument("asset", "factor")
    factor_var: Maybe = Argument("factor", default=None, kw_only=True)
    factor_cov: Maybe = Argument("factor", "factor", default=None, kw_only=True)
    specific_var: Argument[Array] = Argument("asset", kw_only=True)
    investable: Maybe = Argument("asset", default=None, kw_only=True, unnamed=1.0)

    _static = ("_order",)

    def _finish(self, order: dict[str, Labels] | None = None) -> None:
        """Checks the shapes, and aligns the arguments to ``order`` or else to each other."""
        if (self.factor_var is None) == (self.factor_cov is None):
            raise TypeError("Give exactly one of factor_var (..., q) and factor_cov (..., q, q)")
        shape = np.shape(self.loadings)
        if len(shape) < 2 or shape[-2] == 0:
            raise ValueError(
                f"loadings has shape {shape}, but expected (..., p, q): p ≥ 1 assets × q factors"
            )
        aligner = Aligner(order or {})
        self.__dict__.update(aligned(self, aligner).__dict__, _order=tuple(aligner.order.items()))
        del self.__dict__["_labels"]
        for name, size in (("factor_var", shape[-1]), ("specific_var", shape[-2])):
            if (value := self.__dict__[name]) is not None and not np.ndim(value):
                self.__dict__[name] = jnp.broadcast_to(value, (size,))
        if self.investable is not None:  # a float, so that `grad` accepts the model
            dtype = common_dtype(replaced(self, investable=None))
            self.__dict__["investable"] = cast(self.investable, dtype)
        broadcast_batches(batches_of(self, sizes_of(self)))
        _refuse_matrix("factor_var", self.factor_var, "pass it as factor_cov")
        _refuse_matrix(
            "specific_var",
            self.specific_var,
            "if it is diagonal, pass its diagonal, and otherwise give the whole covariance to "
            "FactorModel.from_covariance",
        )

    @classmethod
    def from_covariance(cls, covariance: Data) -> "FactorModel":
        """Splits a dense positive semidefinite ``(..., p, p)`` matrix, with q = p factors.

        A solve then costs O(p³) an iteration, so this is for a few hundred assets. The split is
        exact, except for eigenvalues that rounding to six digits could have made negative, which
        become zero. Beyond that, a solve gives ``INVALID_INPUT`` and the least eigenvalue.
        """
        matrix, axes = convert("covariance", covariance, ("asset", "asset"))
        shape = np.shape(matrix)
        if len(shape) < 2 or shape[-1] != shape[-2]:
            raise ValueError(f"covariance has shape {shape}, but expected (..., p, p)")
        aligner = Aligner()
        model = _split_each(aligner.align("covariance", matrix, axes))
        return relabelled(model, {"asset": aligner.order.get("asset")})

    def replace(self, **changes: Data) -> "FactorModel":
        """A copy with some of the constructor's arguments changed. Labels are kept.

        If every argument that has a batch is replaced, the new ones may name other scenarios.
        """
        if unknown := changes.keys() - self._specs.keys():
            raise TypeError(f"FactorModel has no argument {', '.join(sorted(unknown))}")
        values = {name: self.__dict__[name] for name in self._leaves}
        changed = set(changes)
        if changed & {"factor_var", "factor_cov"}:
            changed |= {"factor_var", "factor_cov"}
            values.update(factor_var=None, factor_cov=None)
        mask = self.investable
        if "loadings" in changes and not is_traced(mask) and np.all(np.asarray(mask) == 1):
            # It excludes no asset, and new loadings may differ in shape.
            values["investable"] = None
        model = object.__new__(FactorModel)
        model._fill(values | changes)
        order = dict(order_of(self))
        if "scenario" in order and not self._keeps_scenarios(model, changed):
            del order["scenario"]
        model._finish(order)
        return model

    def _keeps_scenarios(self, new: "FactorModel", changed: Collection[str]) -> bool:
        """False if ``new`` names other scenarios, and has replaced all that varied over ours."""
        ours = set(order_of(self)["scenario"])
        axes = (axis for _, own in new.__dict__["_labels"] for axis in own)
        return all(set(names) == ours for kind, _, names in axes if kind == "scenario") or any(
            batch and name not in changed
            for name, batch in batches_of(self, sizes_of(self)).items()
        )

    def unlabelled(self) -> "FactorModel":
        """The same arrays without labels."""
        return relabelled(self, {}) if order_of(self) else self

    @property
    def assets(self) -> Labels | None:
        """The asset labels, if the model was built from pandas objects."""
        return order_of(self).get("asset")

    @property
    def factors(self) -> Labels | None:
        """The factor labels, if the model was built from pandas objects."""
        return order_of(self).get("factor")

    @property
    def factor_covariance(self) -> Data:
        """V as a matrix, however it was given: a DataFrame if the factors have labels."""
        cov = factor_covariance(self)
        if self.factor_cov is None:
            cov = jnp.where(
                np.eye(self.num_factors, dtype=bool)[(None,) * (cov.ndim - 1)], cov[..., None], 0
            )
        return labelled(cov, "factor_cov", ("factor", "factor"), order_of(self))

    @property
    def num_assets(self) -> int:
        return self.loadings.shape[-2]

    @property
    def num_factors(self) -> int:
        return self.loadings.shape[-1]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return broadcast_batches(batches_of(self, sizes_of(self)))

    def variance(self, weights: Data) -> Array:
        """``xᵀQx`` for weights of shape ``(..., p)``. Assets that they do not name hold zero."""
        x = aligner_for(self).align("weights", *convert("weights", weights, ("asset",)), 0.0)
        return over_scenarios(variance_of, self.unlabelled(), "weights", x, "asset")


def require_model(model: object) -> None:
    if not isinstance(model, FactorModel):
        raise TypeError(
            f"model must be a FactorModel, but got {type(model).__name__}. "
            "FactorModel.from_covariance takes a dense matrix"
        )


def sizes_of(model: FactorModel) -> dict[str, int]:
    return {"asset": model.num_assets, "factor": model.num_factors}


def aligner_for(model: FactorModel, **sizes: int) -> Aligner:
    order, assets = order_of(model), setting.current().assets
    if assets is not None and order.get("asset", assets) != assets:
        raise ValueError(
            "The model lists other assets than the columns of returns, or in another order, and "
            "a policy's arrays follow those columns. Build it from data in their order"
        )
    if assets is not None and len(assets) == model.num_assets:
        order["asset"] = assets
    return Aligner(order, sizes_of(model) | sizes)


@functools.partial(jax.jit, static_argnums=(0, 2, 4))
def over_scenarios(
    function: Callable[[FactorModel, Array], Any], model: FactorModel, name: str, x: Any, kind: str
) -> Any:
    """``function(model, x)`` for each scenario, where x is a vector that counts ``kind``."""
    batches = batches_of(model, sizes_of(model))
    batches[name] = check_shape(name, x, (kind,), sizes_of(model))
    broadcast_batches(batches)
    return broadcast_map(function, [len(batch) for batch in batches.values()], *cast((model, x)))


# The functions below take one scenario.


def factor_covariance(model: FactorModel) -> Array:
    """V as it was given: a matrix or its diagonal."""
    return model.__dict__["factor_var" if model.factor_cov is None else "factor_cov"]


def dense_covariance(model: FactorModel) -> Array:
    cov = factor_covariance(model)
    return cov if cov.ndim == 2 else jnp.diag(cov)


def cov_times(cov: Array, y: Array) -> Array:
    """V y, for a V that is a matrix, which is read as symmetric, or a diagonal."""
    return cov * y if cov.ndim == 1 else (matmul(cov, y) + matmul(y, cov)) / 2


def variance_of(model: FactorModel, x: Array) -> Array:
    y = matmul(x, model.loadings)
    return jnp.sum(y * cov_times(factor_covariance(model), y)) + jnp.sum(model.specific_var * x * x)


def typical_variances(model: FactorModel, counted: Array | bool = True) -> tuple[Array, Array]:
    """About the mean factor and specific variances of the ``counted`` assets, without outliers.

    They are only scales, so the first is read from a sample of the loadings.
    """
    cov, some = factor_covariance(model), slice(None, None, max(model.num_assets // 32, 1))
    factor = model.loadings[some] ** 2 * (cov if cov.ndim == 1 else jnp.diagonal(cov))[None]
    counted = jnp.broadcast_to(counted, model.specific_var.shape)
    factor = jnp.where(counted[some], jnp.sum(factor, axis=1), jnp.inf)
    specific = jnp.where(counted, model.specific_var, jnp.inf)
    usual, total = second_least(factor) + second_least(specific), factor + specific[some]
    usual = jnp.where(usual > 0, usual, second_least(jnp.where(total > 0, total, jnp.inf)))
    ceiling = OUTLIER * usual
    return mean_where(factor, factor <= ceiling), mean_where(specific, specific <= ceiling)


def typical_variance(model: FactorModel, counted: Array | bool = True) -> Array:
    return add(typical_variances(model, counted))


@jax.jit
def _split_each(matrix: Array) -> FactorModel:
    return broadcast_map(_split, [matrix.ndim - 2], cast(matrix))


def _split(matrix: Array) -> FactorModel:
    """B with BBᵀ = Q - diag(d), V = I, and d nearly as large as keeps BBᵀ semidefinite.

    The larger d is, the stronger is the bound under discrete limits.
    """
    # Any valid d gives the same Q, so the choice needs no derivative.
    fixed = jax.lax.stop_gradient(matrix)
    variance = jnp.diagonal(fixed)
    vol = jnp.sqrt(variance)
    scale = jnp.where(variance > 0, 1 / vol, 0)
    values, vectors = eigh(fixed * scale[:, None] * scale[None, :] + jnp.diag(1 - jnp.sign(vol)))
    # Rounding moves a zero eigenvalue up as much as down.
    noise = jnp.maximum(-2 * values[0], 4 * jnp.finfo(matrix.dtype).eps * values[-1])
    rounding = vol[:, None] * vectors
    rounding = matmul(rounding * jnp.where(values <= noise, values, 0)[None], rounding.T)
    margin = jnp.maximum(values[0] / 1000, 8 * jnp.finfo(matrix.dtype).eps ** 0.5 * values[-1])
    specific = jnp.where(
        values[0] > noise, jnp.maximum(values[0] - margin, values[0] / 2) * variance, 0
    )
    rest = matrix - rounding - jnp.diag(specific)
    loadings, _, valid = square_root(rest, variance, jnp.sum(values > noise, dtype=jnp.int32))
    # A solve reports a negative factor variance, so an indefinite matrix's eigenvalue goes there.
    indefinite = (values[0] < -ROUNDING * len(vol) ** 0.5) | jnp.any(variance < 0)
    one = jnp.where(valid, 1, jnp.nan).astype(matrix.dtype)
    factor_var = only_if(indefinite, lambda: eigh(fixed)[0][0], one)
    return assembled(
        FactorModel,
        loadings=loadings,
        factor_var=jnp.full_like(variance, factor_var),
        specific_var=specific,
    )


def _refuse_matrix(name: str, value: Any, remedy: str) -> None:
    """Raises for a square matrix that would otherwise pass as a batch of variance vectors."""
    shape = np.shape(value)
    if len(shape) < 2 or shape[-1] != shape[-2] or shape[-1] < 2 or 0 in shape or is_traced(value):
        return
    array, close = np.asarray(value), functools.partial(np.allclose, rtol=1e-5, atol=0)
    # One row clears a real batch. Reading all of it would take longer than solving it.
    symmetric = close(array[..., 0, :], array[..., 0]) and close(array, array.swapaxes(-1, -2))
    if symmetric and not close(array, array[..., :1, :]):
        raise ValueError(
            f"{name} is a diagonal or symmetric matrix of shape {shape}, but expected a vector "
            f"of variances (..., {shape[-1]}): {remedy}. If each row really is a scenario, "
            f"reshape it to {(*shape[:-1], 1, shape[-1])}"
        )
