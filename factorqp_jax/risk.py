"""Where the risk of any holdings comes from."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from factorqp_jax.inputs.conversion import Data
from factorqp_jax.inputs.frames import Labelled, labelled_field
from factorqp_jax.inputs.records import Result, picked
from factorqp_jax.model import FactorModel, cov_times, factor_covariance
from factorqp_jax.objectives.arguments import for_each_scenario
from factorqp_jax.objectives.mandate import Mandate
from factorqp_jax.support.arrays import matmul, root


class RiskReport(Result):
    """Two splits of a variance. Every field has the batch's leading axes.

    Attributes:
        variance: ``xᵀQx``, where x is the weights less any benchmark.
        asset_risk: each asset's share of it, ``xᵢ(Qx)ᵢ``, ``(..., p)``.
        factor_risk: each factor's share, ``yₖ(Vy)ₖ``, ``(..., q)``. ``specific_risk`` is the rest.
        exposures: y = Bᵀx, ``(..., q)``.
    """

    variance: Array
    asset_risk: Labelled = labelled_field("asset")
    factor_risk: Labelled = labelled_field("factor")
    specific_risk: Array
    exposures: Labelled = labelled_field("factor")

    @property
    def volatility(self) -> Array:
        """The square root of ``variance``: the tracking error, if there is a benchmark."""
        return root(self.variance)

    def __getitem__(self, index: Any) -> "RiskReport":
        return picked(self, np.shape(self.variance), index)


def risk_report(model: FactorModel, weights: Data, *, benchmark: Data = None) -> RiskReport:
    """Splits the risk of ``weights``, or of their difference from a benchmark, by asset and factor.

    Both are ``(..., p)``, and assets that they do not name hold zero.

    >>> model = FactorModel([[1.0], [2.0]], factor_var=[0.25], specific_var=[1.0, 1.0])
    >>> risk_report(model, [0.5, 0.5]).asset_risk.tolist()
    [0.4375, 0.625]
    """
    return for_each_scenario(_report, model, weights=weights, benchmark=benchmark)


def _report(mandate: Mandate, weights: Array) -> RiskReport:
    model = mandate.model
    x = weights if mandate.benchmark is None else weights - mandate.benchmark
    exposures, specific = matmul(x, model.loadings), model.specific_var * x * x
    prices = cov_times(factor_covariance(model), exposures)
    return RiskReport(
        variance=jnp.sum(exposures * prices) + jnp.sum(specific),
        asset_risk=x * matmul(model.loadings, prices) + specific,
        factor_risk=exposures * prices,
        specific_risk=jnp.sum(specific),
        exposures=exposures,
    )
