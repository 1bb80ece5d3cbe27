"""A solution in terms of the model: why each asset is in or out, and where the risk comes from."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from factorqp_jax.breaches import SOFT_CAPS, breach_table
from factorqp_jax.certified import LIMITS, Certified, require_one, verdict_of
from factorqp_jax.constraints import DISCRETE, Constraints, Trading, present
from factorqp_jax.discrete.limits import culprits
from factorqp_jax.inputs.conversion import Data
from factorqp_jax.inputs.frames import Labelled, labelled_field
from factorqp_jax.inputs.records import fields, order_of
from factorqp_jax.model import FactorModel, cov_times, factor_covariance, typical_variance
from factorqp_jax.objectives.arguments import for_each_scenario
from factorqp_jax.objectives.mandate import Goal, Mandate
from factorqp_jax.objectives.statement import terms_of
from factorqp_jax.objectives.task import limits_in
from factorqp_jax.options import Options
from factorqp_jax.solution import Multipliers, Solution
from factorqp_jax.solver.curves import Barrier
from factorqp_jax.status import is_usable
from factorqp_jax.support.arrays import divide, is_traced, matmul, root
from factorqp_jax.support.outliers import ordinary_mean


class Explanation(Certified):
    """Why the weights are what they are. ``assets``, ``factors`` and ``limits`` are tables of it.

    An asset between its bounds has ``x - b = variance · (threshold - score) / d``. In the paper's
    problem the threshold is 1, and an asset is held if its score is below that.

    Attributes:
        factor_scores: Bᵢₖθₖ, ``(..., p, q)``. Each row adds up to ``score``.
        threshold: the sum of ``return_part``, ``budget_part``, ``rows_part`` and ``cost_part``,
            the last for trading costs and the turnover, leverage and tracking caps. In risk
            parity, ``return_part`` is the pull of the asset's risk budget.
        gap: how far the score of an asset at its lower bound must fall for its weight to rise.
            It is negative at an upper bound and zero in between.
        bound_prices: the multipliers of the bounds, signed like ``multipliers``. A discrete limit
            counts as a bound on the assets that it holds in place.
        asset_risk: each asset's share of ``variance``, ``(..., p)``.
        factor_risk: each factor's share, ``(..., q)``. ``specific_risk`` is the rest.
        row_values: C x, or ``None``.
    """

    weights: Labelled = labelled_field("asset")
    factor_scores: Labelled = labelled_field("asset", "factor")
    score: Labelled = labelled_field("asset")
    threshold: Labelled = labelled_field("asset")
    return_part: Labelled = labelled_field("asset")
    budget_part: Labelled = labelled_field("asset")
    rows_part: Labelled = labelled_field("asset")
    cost_part: Labelled = labelled_field("asset")
    gap: Labelled = labelled_field("asset")
    bound_prices: Labelled = labelled_field("asset")
    asset_risk: Labelled = labelled_field("asset")
    exposures: Labelled = labelled_field("factor")
    theta: Labelled = labelled_field("factor")
    factor_risk: Labelled = labelled_field("factor")
    specific_risk: Array
    variance: Array
    row_values: Labelled = labelled_field("row")
    multipliers: Multipliers
    _mismatch: Array
    status: Array
    iterations: Array
    residual: Array
    _cause: Array
    _detail: Array
    _breaches: Array | None
    _held_by: Array | None

    def _table(self, kind: str, **columns: str) -> Any:
        import pandas as pd

        require_one(self)
        data = {name: np.asarray(self.__dict__["_" + field]) for name, field in columns.items()}
        return pd.DataFrame(data, index=order_of(self).get(kind)).rename_axis(kind)

    @property
    def assets(self) -> Any:
        """A DataFrame with the largest holdings first, then the assets nearest to entering.

        Under discrete limits, ``held_by`` names the one that keeps a weight from moving. It is
        ``"gap"`` where no limit does, and the search stopped because it was within its gap.
        """
        names = {"score": "score", "threshold": "threshold", "gap": "gap", "risk": "asset_risk"}
        table = self._table("asset", weight="weights", **names, bound_price="bound_prices")
        if (held_by := fields(self).held_by) is not None:
            table["held_by"] = np.array(["", "gap", *DISCRETE])[np.asarray(held_by)]
        return table.sort_values(["weight", "gap"], ascending=[False, True])

    @property
    def factors(self) -> Any:
        """A DataFrame of each factor's exposure, θ and risk."""
        return self._table("factor", exposure="exposures", theta="theta", risk="factor_risk")

    @property
    def limits(self) -> Any:
        """A DataFrame of the constraints that bind, other than bounds, and their prices.

        With soft limits, ``breach`` is the amount by which each is passed.
        """
        import pandas as pd

        require_one(self)
        prices, amounts = fields(self.multipliers), fields(self).breaches
        names = [name for name in LIMITS if getattr(prices, name) is not None]
        rows = [] if prices.rows is None else np.asarray(prices.rows).tolist()
        labels = order_of(self).get("row") or [f"row {j}" for j in range(len(rows))]
        table = pd.DataFrame(
            {"price": [*(float(getattr(prices, name)) for name in names), *rows]},
            pd.Index([*names, *map(str, labels)], name="limit"),
        )
        if amounts is not None:
            caps, amounts = dict(zip(SOFT_CAPS, amounts.tolist(), strict=False)), amounts.tolist()
            table["breach"] = [
                *(caps.get(n, 0.0) for n in names),
                *amounts[len(SOFT_CAPS) :][: len(rows)],
            ]
        return table[(table != 0).any(axis=1)]

    @property
    def breaches(self) -> Any:
        """As ``Solution.breaches``."""
        return breach_table(self, "scenario")

    def _repr_html_(self) -> str | None:
        if np.ndim(self.status):
            return None
        return "".join(
            table.to_html(max_rows=12) for table in (self.assets, self.factors, self.limits)
        )


def explain(
    model: FactorModel,
    solution: Solution,
    expected_returns: Data = None,
    number: Data = None,
    *,
    linear: Data = None,
    risk_aversion: Data = None,
    risk_free_rate: Data = None,
    target: Data = None,
    risk_budgets: Data = None,
    num_points: int | None = None,
    init: Solution | None = None,
    constraints: Constraints | None = None,
    trading: Trading | None = None,
    benchmark: Data = None,
    options: Options | None = None,
) -> Explanation:
    """Explains a solution, given the arguments that it was solved with.

    Raises if the model, returns, limits, costs or benchmark are not those that it is optimal for.
    The objective's own ``number``, under any of its names, ``risk_budgets`` and ``init`` may be
    given too. They are not used, since the solution records their effect.
    """
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be a Solution, but got {type(solution).__name__}")
    if solution.cvar is not None:
        raise ValueError("explain takes no solution of mean_cvar. risk_report splits its variance")
    if expected_returns is not None and linear is not None:
        raise TypeError("Give expected_returns or linear, not both")
    vectors = {"expected_returns": expected_returns, "linear": linear}
    result = for_each_scenario(
        _explain,
        model,
        **{name: value for name, value in vectors.items() if value is not None},
        constraints=constraints,
        trading=trading,
        benchmark=benchmark,
        init=solution,
        options=options,
    )
    mismatch = fields(result).mismatch
    if not is_traced(mismatch) and np.any(np.asarray(mismatch) > 1):
        raise ValueError(
            "The solution is not optimal for these arguments. Pass explain the same model, "
            "expected_returns or linear, constraints, trading, benchmark and options as the solver"
        )
    return result


def _explain(mandate: Mandate, **vectors: Array) -> Explanation:
    assert mandate.init is not None and mandate.init.solution is not None
    model, limits, solution = mandate.model, mandate.constraints, fields(mandate.init.solution)
    x, prices, unit = solution.weights, fields(solution.multipliers), solution.unit
    zero, (lower, upper) = jnp.zeros_like(x), mandate.bounds
    active = x if mandate.benchmark is None else x - mandate.benchmark
    exposures = matmul(active, model.loadings)
    factor_slope = cov_times(factor_covariance(model), exposures)
    specific_slope = model.specific_var * active
    risk_slope = matmul(model.loadings, factor_slope) + specific_slope

    # What one more unit of each asset earns, in the units of the solver's objective.
    earned = sum((solution.reward * (v - solution.rate) for v in vectors.values()), zero)
    if solution.log_weights is not None:
        earned += divide(solution.log_weights, x)
    budget = zero if prices.budget is None else -prices.budget / unit * mandate.budget_weights
    rows = zero
    if limits.rows is not None and prices.rows is not None and len(prices.rows) == len(limits.rows):
        rows = -matmul(prices.rows, limits.rows) / unit
    selling, buying = _marginal_costs(mandate, x, prices, unit)
    wish = earned + budget + rows - solution.aversion * risk_slope
    pressure = wish - jnp.clip(wish, selling, buying)
    bounded = jnp.where(pressure < 0, x <= lower, x >= upper)
    if discrete := present(DISCRETE, limits, mandate.trading):
        pieces = limits_in(mandate)
        choice = pieces.choice_of(x)
        ends = zip(pieces.hull(choice), (lower, upper), strict=True)
        lower, upper = (jnp.where(jnp.any(choice, axis=0), *both) for both in ends)
    at_lower, at_upper = x <= lower, x >= upper
    blocked, held_by = jnp.where(pressure < 0, at_lower, at_upper), None
    if discrete:
        held = blocked & ~bounded & (pressure != 0)
        held_by = jnp.where(held, 2 + culprits(x, limits, mandate.trading), 0)
    cost = jnp.where(at_lower, buying, jnp.where(at_upper, selling, wish - pressure))

    mismatch = jnp.zeros_like(unit)
    if mandate.options.smoothing is None:
        gross = matmul(jnp.abs(model.loadings), jnp.abs(factor_slope)) + jnp.abs(specific_slope)
        size = (
            jnp.abs(earned)
            + jnp.abs(budget)
            + jnp.abs(rows)
            + jnp.abs(cost)
            + solution.aversion * gross
        )
        floor = 1e-3 * solution.aversion * typical_variance(model) * jnp.sum(jnp.abs(x))
        error = jnp.max(
            divide(jnp.where(blocked, 0, jnp.abs(pressure)), size + ordinary_mean(size) + floor)
        )
        allowed = jnp.maximum(mandate.tol, solution.residual) ** 0.5 * 10
        mismatch = jnp.where(is_usable(solution.status), error / allowed, 0)
        pressure = jnp.where(blocked | jnp.isnan(x), pressure, 0)

    # Scores are in units of risk aversion times variance, which makes the paper's threshold 1.
    scale = solution.aversion * solution.variance
    scale = jnp.where(scale == 0, 1, scale)
    factor_scores = model.loadings * (solution.aversion * factor_slope / scale)[None, :]
    parts = {"return_part": earned, "budget_part": budget, "rows_part": rows, "cost_part": -cost}
    return Explanation(
        weights=x,
        factor_scores=factor_scores,
        score=jnp.sum(factor_scores, axis=1),
        threshold=sum(parts.values()) / scale,
        **{name: part / scale for name, part in parts.items()},
        gap=jnp.where(at_lower | at_upper | jnp.isnan(x), (cost - wish) / scale, 0),
        bound_prices=pressure * unit,
        asset_risk=active * risk_slope,
        exposures=exposures,
        theta=solution.theta,
        factor_risk=exposures * factor_slope,
        specific_risk=jnp.sum(active * specific_slope),
        variance=solution.variance,
        row_values=None if limits.rows is None else matmul(limits.rows, x),
        multipliers=solution.multipliers,
        mismatch=mismatch,
        breaches=solution.breaches,
        held_by=held_by,
        **verdict_of(mandate.init.solution),
    )


def _marginal_costs(mandate: Mandate, x: Array, prices: Any, unit: Array) -> tuple[Array, Array]:
    """The slopes of the costs and caps just below x and just above, which differ at a kink."""
    model, tracked = mandate.model, mandate.constraints.tracked
    kinks, curves = terms_of(mandate, Goal(0.0))
    smooth = sum(
        (c.slope(x, *mandate.bounds) for c in curves if not isinstance(c, Barrier)),
        jnp.zeros_like(x),
    )
    if mandate.trading is not None:
        smooth += mandate.trading.quadratic_cost * (x - mandate.trading.previous)
    if tracked is not None and prices.tracking is not None:
        factor = cov_times(factor_covariance(model), matmul(x - tracked, model.loadings))
        slope = matmul(model.loadings, factor) + model.specific_var * (x - tracked)
        smooth += divide(prices.tracking / unit, root(jnp.sum(slope * (x - tracked)))) * slope
    selling = buying = smooth
    for name, kink in kinks.items():
        cap = 0 if getattr(prices, name) is None else getattr(prices, name) / unit
        selling += jnp.where(x > kink.at, kink.above + cap, -kink.below - cap)
        buying += jnp.where(x >= kink.at, kink.above + cap, -kink.below - cap)
    return selling, buying
