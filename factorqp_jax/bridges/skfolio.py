"""This library's objectives as a skfolio optimiser. It needs the ``skfolio`` extra."""

import inspect
import warnings
from typing import Any, Self

import jax
import numpy as np
import pandas as pd
from skfolio.optimization import BaseOptimization
from sklearn.base import clone
from sklearn.utils import metadata_routing
from sklearn.utils.validation import validate_data

from factorqp_jax import objectives
from factorqp_jax.constraints import Constraints, Trading, present
from factorqp_jax.cvar.call import mean_cvar
from factorqp_jax.estimators import estimate_pca
from factorqp_jax.inputs import setting, timeline
from factorqp_jax.inputs.arguments import widened, without_labels
from factorqp_jax.inputs.conversion import as_array
from factorqp_jax.inputs.records import fields, relabelled, replaced
from factorqp_jax.model import FactorModel
from factorqp_jax.options import Options
from factorqp_jax.performance import factor_returns
from factorqp_jax.support.precision import float64

__all__ = ["FactorOptimization"]

# The parameter that each objective takes after the expected returns, if it takes those.
_NUMBERS = {
    "min_variance": None,
    "risk_parity": None,
    "mean_variance": "risk_aversion",
    "mean_cvar": "risk_aversion",
    "max_sharpe": "risk_free_rate",
    "target_return": "target",
    "target_volatility": "target",
}


class FactorOptimization(BaseOptimization):
    """A skfolio optimiser that solves on a factor model, in float64 but on a TPU.

    Figures are for one period. As in skfolio, a label that X lacks is ignored, since pre-selection
    may have dropped it; but not in a benchmark, whose risk it is part of.

    Args:
        objective: the name of one of this library's objectives, or the function itself.
        prior_estimator: a skfolio prior. Its factor model is used if it has one, and otherwise its
            covariance. Without a prior, it is ``estimate_pca``'s, with the mean returns.
        num_factors: for ``estimate_pca``; fewer are used if the data allow no more.
        constraints: a ``Constraints``. Labels in it are aligned with the columns of X.
        risk_aversion: γ of (γ/2)·variance, so twice skfolio's own. For ``mean_cvar`` it is the same
            as skfolio's.
        cvar_beta: the ``level`` of ``mean_cvar``. Its scenarios are the ``factor_returns`` of X, or
            of the prior's returns.
        transaction_costs: the linear cost, which skfolio also charges to the portfolio. As in
            ``MeanRisk``, it does not change the weights of least risk or of risk parity.
        max_total_turnover: a cap on Σ|trade|. skfolio's own ``max_turnover`` is for each asset.
        cardinality, threshold_long, threshold_short: skfolio's names for ``max_holdings`` and
            ``min_holding``. With short sales, the thresholds must be opposite numbers.
        previous_weights: the holdings, which a walk-forward passes on from fold to fold.

    Attributes:
        weights_: the weights.
        investable_mask_: which assets could be held, or None if all could.
        model_, solution_: the ``FactorModel`` and the ``Solution``.
    """

    def __init__(
        self,
        objective: Any = "min_variance",
        *,
        prior_estimator: Any = None,
        num_factors: int = 5,
        constraints: Constraints | None = None,
        benchmark: Any = None,
        risk_aversion: float = 1.0,
        risk_free_rate: float = 0.0,
        target: float | None = None,
        risk_budgets: Any = None,
        transaction_costs: Any = 0.0,
        impact: Any = None,
        short_cost: Any = None,
        max_total_turnover: float | None = None,
        cardinality: int | None = None,
        threshold_long: Any = None,
        threshold_short: Any = None,
        options: Options | None = None,
        previous_weights: Any = None,
        portfolio_params: dict[str, Any] | None = None,
        fallback: Any = None,
        raise_on_failure: bool = True,
        cvar_beta: float = 0.95,
    ) -> None:
        super().__init__(
            portfolio_params=portfolio_params,
            fallback=fallback,
            previous_weights=previous_weights,
            raise_on_failure=raise_on_failure,
        )
        self.objective, self.prior_estimator, self.num_factors = (
            objective,
            prior_estimator,
            num_factors,
        )
        self.constraints, self.benchmark, self.options = constraints, benchmark, options
        self.risk_aversion, self.risk_free_rate, self.target = risk_aversion, risk_free_rate, target
        self.risk_budgets, self.transaction_costs = risk_budgets, transaction_costs
        self.impact, self.short_cost, self.max_total_turnover = (
            impact,
            short_cost,
            max_total_turnover,
        )
        self.cardinality = cardinality
        self.cvar_beta = cvar_beta
        self.threshold_long, self.threshold_short = threshold_long, threshold_short

    def __setattr__(self, name: str, value: Any) -> None:
        # skfolio reads a dict by label, but a Series by position.
        if name in ("previous_weights", "transaction_costs") and isinstance(value, pd.Series):
            value = value.to_dict() if all(isinstance(n, str) for n in value.index) else value
        super().__setattr__(name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A parameter that is newer than the pickle gets its default."""
        parameters = inspect.signature(FactorOptimization.__init__).parameters.values()
        defaults = {p.name: p.default for p in parameters if p.default is not p.empty}
        super().__setstate__(defaults | state)

    @property
    def needs_previous_weights(self) -> bool:
        own = self.impact is not None or self.max_total_turnover is not None
        return own or super().needs_previous_weights

    def get_metadata_routing(self) -> Any:
        mapping = metadata_routing.MethodMapping().add(caller="fit", callee="fit")
        router = metadata_routing.MetadataRouter(owner=type(self).__name__)
        return router.add(prior_estimator=self.prior_estimator, method_mapping=mapping)

    def fit(self, X: Any, y: Any = None, **fit_params: Any) -> Self:
        """Solves on the returns X. A failed solve raises ``SolveError``, or uses the fallback."""
        name = getattr(self.objective, "__name__", self.objective)
        if name not in _NUMBERS:
            raise ValueError(f"objective is {name!r}, but expected one of {', '.join(_NUMBERS)}")
        routed = metadata_routing.process_routing(self, "fit", **fit_params)
        validate_data(self, X, skip_check_array=True)
        assets = tuple(X.columns) if isinstance(X, pd.DataFrame) else None
        patience = timeline.stale_after(X.index if assets else None)
        with setting.within(stale_after=patience), float64(jax.default_backend() != "tpu"):
            if self.prior_estimator is None:
                self.model_, mean = self._estimated(np.asarray(X, float))
            else:
                self.prior_estimator_ = clone(self.prior_estimator).fit(
                    X, y, **routed.prior_estimator.fit
                )
                self.model_, mean = _from_prior(self.prior_estimator_.return_distribution_)
            mask = np.asarray(self.model_.investable) != 0
            self.investable_mask_ = None if mask.all() else mask
            number, model = _NUMBERS[name], relabelled(self.model_, {"asset": assets})
            own = (
                [mean, getattr(self, number)]
                if number
                else [_among(self.risk_budgets, assets)] * (name == "risk_parity")
            )
            keywords = self._keywords(name, assets)
            if name == "mean_cvar":
                own.insert(1, self._scenarios(X))
                solution = mean_cvar(model, *own, level=self.cvar_beta, **keywords)
            else:
                solution = getattr(objectives, name)(model, *own, **keywords)
            self.solution_ = solution.check()
        self.weights_ = np.array(fields(self.solution_).weights)
        return self

    def _scenarios(self, X: Any) -> Any:
        if self.prior_estimator is None:
            return factor_returns(self.model_, np.asarray(X, float))
        prior = self.prior_estimator_.return_distribution_
        if prior.sample_weight is not None:
            raise ValueError(
                "mean_cvar takes equally likely scenarios, but the prior has sample weights"
            )
        if self.model_.num_factors >= self.model_.num_assets:
            raise ValueError(
                "mean_cvar needs a factor model, but the prior has only a covariance. Use a factor "
                "prior, or none"
            )
        return factor_returns(self.model_, prior.returns)

    def _estimated(self, returns: np.ndarray) -> tuple[FactorModel, np.ndarray]:
        count = max(min(self.num_factors, len(returns) - 2, returns.shape[1] - 1), 0)
        seen = np.maximum(np.sum(~np.isnan(returns), axis=0), 1)
        return estimate_pca(returns, count), np.nansum(returns, axis=0) / seen

    def _discrete(self, limits: Constraints, assets: Any) -> dict[str, Any]:
        def sizes(given: Any) -> np.ndarray:
            given = _among(0.0 if given is None else given, assets, 0.0)
            if isinstance(given, dict) and assets is None:
                raise ValueError("A threshold by name needs X as a DataFrame")
            return np.array(list(given.values()) if isinstance(given, dict) else given, float)

        found = {} if self.cardinality is None else {"max_holdings": float(self.cardinality)}
        if self.threshold_long is not None or self.threshold_short is not None:
            found["min_holding"] = as_array("threshold_long", long := sizes(self.threshold_long))
            if np.any(np.asarray(limits.lower) < 0) and np.any(
                long != -sizes(self.threshold_short)
            ):
                raise ValueError(
                    "With short sales, threshold_short must be minus threshold_long: a holding has "
                    "one least size for both sides"
                )
        for name in present(found, limits):
            raise ValueError(f"constraints has {name}, so leave out cardinality or the thresholds")
        return found

    def _keywords(self, name: str, assets: Any) -> dict[str, Any]:
        limits = self.constraints and widened(self.constraints)
        limits = without_labels(limits, "asset", assets) if limits and assets else limits
        if discrete := self._discrete(limits or Constraints(), assets):
            limits = replaced(limits or Constraints(), **discrete)
        found: dict[str, Any] = {"constraints": limits, "options": self.options}
        for given in (self.previous_weights, self.transaction_costs):
            if isinstance(given, pd.Series) and assets and tuple(given.index) != assets:
                raise ValueError(
                    "previous_weights or transaction_costs lists other assets than X, or in "
                    "another order. skfolio aligns only names that are text, so make them that"
                )
        costs, previous = (
            _among(self.transaction_costs, assets, 0.0),
            _among(self.previous_weights, assets, 0.0),
        )
        charged = bool(np.any(list(costs.values()) if isinstance(costs, dict) else costs))
        if name in ("min_variance", "risk_parity"):  # skfolio takes costs from the return alone
            costs, charged = 0.0, False
        elif charged and name == "target_return":
            warnings.warn(
                "target_return adds transaction_costs to the variance, and its target is before "
                "them. MeanRisk takes them from the return instead; mean_variance agrees with it",
                stacklevel=4,
            )
        cap = self.max_total_turnover
        if charged or any(v is not None for v in (self.impact, self.short_cost, cap)):
            held = self.previous_weights
            held = np.array(
                list(held.values()) if isinstance(held, dict) else 0.0 if held is None else held,
                float,
            )
            if cap is not None and isinstance(previous, dict):  # selling what X lacks uses it up
                cap -= np.abs(held).sum() - sum(map(abs, previous.values()))
            found["trading"] = Trading(
                0.0 if previous is None else previous,
                costs,
                max_turnover=cap if held.any() else None,  # first purchases are no turnover
                impact=_among(self.impact, assets),
                short_cost=_among(self.short_cost, assets),
            )
        if self.benchmark is not None:
            found["benchmark"] = self.benchmark
        if name == "risk_parity" and found.keys() & {"trading", "benchmark"}:
            raise ValueError("risk_parity takes no impact, short cost, turnover cap or benchmark")
        return found


def _among(values: Any, assets: Any, others: float | None = None) -> Any:
    """Labelled values for these assets alone. Those that have none get ``others``, if given."""
    if assets is None or not isinstance(values, dict | pd.Series):
        return values
    return {a: values.get(a, others) for a in assets if a in values or others is not None}


def _from_prior(prior: Any) -> tuple[FactorModel, np.ndarray]:
    """skfolio marks an asset that cannot be held by NaN."""
    known = np.isfinite(prior.mu) & np.isfinite(np.diagonal(prior.covariance))
    covariance = np.where(np.outer(known, known), prior.covariance, 0)
    # Such an asset may still be in a benchmark, so it gets a cautious risk.
    cautious = np.quantile(np.diagonal(covariance)[known], 0.9)
    model, factors = None, getattr(prior, "factor_model", None)
    if factors is not None:
        loadings, cov = (
            np.where(known[:, None], factors.loading_matrix, 0),
            factors.factor_covariance,
        )
        rest = covariance - loadings @ cov @ loadings.T
        specific = np.diagonal(rest)
        # Views or correlated residuals can take a prior's covariance away from its factor model.
        slack = 1e-9 * cautious
        if np.abs(rest - np.diag(specific)).max() <= slack and specific.min() >= -slack:
            model = FactorModel(
                loadings, factor_cov=cov, specific_var=np.where(known, specific.clip(0), cautious)
            )
    model = model or FactorModel.from_covariance(covariance + np.diag(~known * cautious))
    return model.replace(investable=known), np.where(known, prior.mu, 0)
