"""The public call, and the arguments that it refuses."""

import numpy as np

from factorqp_jax.certified import advised
from factorqp_jax.constraints import DISCRETE, Constraints, Trading, present
from factorqp_jax.inputs.conversion import Data
from factorqp_jax.inputs.records import fields, order_of
from factorqp_jax.inputs.timeline import oldest_first
from factorqp_jax.model import FactorModel
from factorqp_jax.objectives.arguments import for_each_scenario
from factorqp_jax.options import Options
from factorqp_jax.plans import statement
from factorqp_jax.plans.result import ADVICE, Plan
from factorqp_jax.support.arrays import is_traced
from factorqp_jax.support.thresholds import MOST_PERIODS


def plan(
    model: FactorModel,
    mu: Data,
    risk_aversion: Data = 1.0,
    *,
    trading: Trading,
    constraints: Constraints | None = None,
    benchmark: Data = None,
    final: Data = None,
    init: Plan | None = None,
    options: Options | None = None,
) -> Plan:
    """Plans the weights of H periods at once, so that today's trades look ahead.

    It minimises ``Σₜ (γ/2)(xₜ - b)ᵀQ(xₜ - b) - μₜᵀxₜ + costs(xₜ - xₜ₋₁)``, where x₀ is
    ``trading.previous``. Every limit and cap holds in each period. With H = 1 it is
    ``mean_variance``. Give Q, μ and the cost of shorting for the length of one period.

    Args:
        model: the risk model, which is the same in each period.
        mu: the expected returns of each period, ``(..., H, p)``, for H of at most 50. A DataFrame
            has a row for each period, and is sorted oldest first if its rows are dated.
        risk_aversion: γ ≥ 0, of shape ``(...)``.
        trading: the present weights, the costs, ``max_turnover`` and ``max_trade``.
        constraints: convex limits, hard or soft. For a liquidation, pass ``budget=None``.
        benchmark: b, ``(..., p)``.
        final: the weights that the last period must have: a number or ``(..., p)``. Assets that
            it does not name end at zero.
        init: an earlier plan of as many periods to start from, such as the last date's.
        options: as for the other objectives, but without ``smoothing``.

    >>> model = FactorModel([[1.0]], factor_var=[0.5], specific_var=[0.5])
    >>> selling = Trading([1.0], quadratic_cost=1.0)
    >>> anything = Constraints(budget=None)
    >>> found = plan(model, [[0.0]] * 3, trading=selling, constraints=anything, final=0)
    >>> [round(float(x), 3) for x in found.check().weights[:, 0]]
    [0.375, 0.125, 0.0]
    """
    if trading is None:
        raise TypeError("plan needs trading=Trading(previous, ...), with the present weights")
    shape = np.shape(mu)
    if len(shape) < 2 or not 1 <= shape[-2] <= MOST_PERIODS:
        raise ValueError(
            f"mu has shape {shape}, but expected (..., H, p): a row of expected returns for each "
            f"of 1 to {MOST_PERIODS} periods. Transpose a table whose rows are assets. For a "
            "longer horizon, plan in longer periods"
        )
    if isinstance(init, Plan) and (length := np.shape(fields(init).weights)[-2]) != shape[-2]:
        raise ValueError(f"init is a plan of {length} periods, but mu has {shape[-2]}. Omit init")
    if refused := present((*DISCRETE, "max_tracking_error"), constraints, trading):
        advice = "Plan without it, and pass the first period's weights to allocate"
        if "max_tracking_error" in refused:
            advice = "Pass benchmark and raise risk_aversion instead"
        raise ValueError(f"A plan cannot have {' or '.join(refused)}. {advice}")
    if present(["smoothing"], options):
        raise ValueError("A plan cannot have smoothing. Its derivatives are exact without it")
    found = for_each_scenario(
        statement.solve,
        model,
        Plan,
        mu=oldest_first(mu)[0],
        risk_aversion=risk_aversion,
        final=final,
        constraints=constraints,
        trading=trading,
        benchmark=benchmark,
        init=init,
        options=options,
    )
    _refuse_batch_of_periods(found)
    narrowing = list(present(["max_trade"], trading))
    if final is not None:
        narrowing.append("final")
    if not narrowing or is_traced(found.status):
        return found
    advice = f"The bounds include those set by {' and '.join(narrowing)}. {ADVICE}"
    if final is not None:
        advice += (
            ". final must meet every limit too, so a liquidation needs budget=None, or in the "
            "command --liquidate"
        )
    return advised(found, lambda _: advice)


def _refuse_batch_of_periods(found: Plan) -> None:
    """A table with a row for each period would be read as a batch of plans, one for each row."""
    order = order_of(found)
    periods = order.get("period", ())
    unnamed = periods == tuple(range(len(periods)))  # pandas numbers the rows of any table so.
    if not unnamed and set(order.get("scenario", ())) == set(periods):
        raise ValueError(
            "An argument other than mu has a row for each period, but a plan's model, costs and "
            "limits are the same in each period. Give one row. If you meant a batch of plans, "
            "label its rows otherwise"
        )
