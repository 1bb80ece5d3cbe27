"""What a portfolio may hold, and what it costs to get there."""

from collections.abc import Iterable
from math import inf

import numpy as np
from jax import Array

from factorqp_jax.inputs.arguments import OMITTED, Argument, Arguments, Maybe

# Each penalty, and the limit that it softens.
PENALTIES = {
    "row_penalty": "rows",
    "leverage_penalty": "max_leverage",
    "turnover_penalty": "max_turnover",
    "tracking_penalty": "max_tracking_error",
}
DISCRETE = "max_holdings", "min_holding", "max_trades", "min_trade", "fixed_cost"


def present(names: Iterable[str], *records: object) -> dict[str, Array]:
    """Those of these arguments that any of the records has."""
    values = ((name, getattr(record, name, None)) for name in names for record in records)
    return {name: value for name, value in values if value is not None}


def _require_limits(record: Arguments) -> None:
    for name in present(PENALTIES, record):
        if getattr(record, PENALTIES[name]) is None:
            raise ValueError(f"{name} was given without {PENALTIES[name]}, so it prices nothing")


class Constraints(Arguments):
    """Limits on the weights x. The default is long-only and fully invested.

    Every number may have leading batch axes, and any bound or cap may be infinite.

    Args:
        lower, upper: bounds on each weight: a number or ``(..., p)``.
        budget: ``Σ aᵢxᵢ`` must equal this. ``None`` drops the constraint.
        budget_weights: a, ``(..., p)``; ones by default.
        rows: C, ``(..., m, p)``. See ``group_rows`` and ``factor_rows``.
        row_lower, row_upper: bounds on ``C x``: a number or ``(..., m)``. Equal bounds make
            an equality.
        max_leverage: a cap on ``Σ|xᵢ|``.
        tracked, max_tracking_error: a portfolio ``(..., p)``, and a cap on
            ``√((x - tracked)ᵀQ(x - tracked))``, beside the objective's own risk.
        max_holdings: the most weights that may be other than zero.
        min_holding: the least size of a weight that is not zero: a number or ``(..., p)``.
        row_penalty, leverage_penalty, tracking_penalty: the price, in the objective's units, of
            each unit by which that limit is passed. ``None`` or infinity keeps it hard.
            ``row_penalty`` is a number or ``(..., m)``.

    Labelled bounds may name only some assets or rows, and the others keep the default. Assets
    that ``tracked`` does not name have a weight of zero in it.

    >>> Constraints(upper=0.05, lower=-0.02, max_leverage=1.6).num_rows
    0
    """

    lower: Argument[Array] = Argument("asset", default=0.0, stretch=True, unnamed=0.0)
    upper: Argument[Array] = Argument("asset", default=inf, stretch=True, unnamed=inf)
    budget: Maybe = Argument(default=1.0, optional=True)
    budget_weights: Maybe = Argument("asset", default=None)
    rows: Maybe = Argument("row", "asset", default=None)
    row_lower: Argument[Array] = Argument("row", default=-inf, stretch=True, unnamed=-inf)
    row_upper: Argument[Array] = Argument("row", default=inf, stretch=True, unnamed=inf)
    max_leverage: Maybe = Argument(default=None)
    tracked: Maybe = Argument("asset", default=None, unnamed=0.0)
    max_tracking_error: Maybe = Argument(default=None)
    max_holdings: Maybe = Argument(default=None, kw_only=True)
    min_holding: Maybe = Argument("asset", default=None, kw_only=True, stretch=True, unnamed=0.0)
    row_penalty: Maybe = Argument("row", default=None, kw_only=True, stretch=True, unnamed=inf)
    leverage_penalty: Maybe = Argument(default=None, kw_only=True)
    tracking_penalty: Maybe = Argument(default=None, kw_only=True)

    _keeps_digits = True

    def _finish(self) -> None:
        _require_limits(self)
        if (self.tracked is None) != (self.max_tracking_error is None):
            raise ValueError(
                "tracked and max_tracking_error go together: the portfolio to follow, and how "
                "closely. To measure the objective's own risk against a portfolio, use benchmark"
            )
        if self.budget is None and self.budget_weights is not None:
            raise ValueError("budget_weights has no meaning with budget=None. Give a budget")
        if self.rows is None:
            for name, absent in (("row_lower", -inf), ("row_upper", inf)):
                bound = getattr(self, name)
                if not isinstance(bound, float) or bound != absent:
                    raise ValueError(f"{name} was given without rows, so it would bound nothing")
        elif np.ndim(self.rows) < 2:
            raise ValueError(
                f"rows has shape {np.shape(self.rows)}, but expected (..., m, p), that is "
                "rows × assets. A single row has shape (1, p)"
            )

    @property
    def num_rows(self) -> int:
        return 0 if self.rows is None else self.rows.shape[-2]


class Trading(Arguments):
    """The cost of moving from ``previous`` to x, and a cap on the move.

    With t = x - previous, this is added to the minimised form of the objective::

        Σ linear_cost·t₊ + sell_cost·(-t)₊ + ½ quadratic_cost·t² + impact·|t|^1.5 + short_cost·(-x)₊

    Each cost is a number or ``(..., p)``, and is not negative.

    Args:
        previous: the current weights, ``(..., p)``. Assets that it does not name hold zero.
        linear_cost: the cost of buying one unit, and by default of selling it.
        quadratic_cost: a cost that grows with the square of the trade.
        max_turnover: a cap on ``Σ|t|``, which counts purchases and sales.
        sell_cost: the cost of selling one unit.
        impact: market impact, which grows with the 3/2 power of the trade.
        short_cost: the cost of borrowing one unit for the period.
        min_trade: the least size of a trade that is not zero: a number or ``(..., p)``.
        max_trades: the most trades that may be other than zero.
        fixed_cost: what each trade that is not zero adds, whatever its size.
        turnover_penalty: the price of each unit by which ``max_turnover`` is passed.
        max_trade: a cap on each ``|t|``: a number or ``(..., p)``. A weight that one trade cannot
            bring within its bounds moves as far as it may, and ``breaches`` lists ``bounds``.

    >>> Trading([0.5, 0.5], linear_cost=0.001, impact=0.01)
    Trading(previous=float..., linear_cost=0.001, quadratic_cost=0.0, impact=0.01)
    """

    previous: Argument[Array] = Argument("asset", stretch=True, unnamed=0.0)
    linear_cost: Argument[Array] = Argument("asset", default=0.0, stretch=True)
    quadratic_cost: Argument[Array] = Argument("asset", default=0.0, stretch=True)
    max_turnover: Maybe = Argument(default=None)
    sell_cost: Maybe = Argument("asset", default=None, kw_only=True, stretch=True)
    impact: Maybe = Argument("asset", default=OMITTED, kw_only=True, stretch=True)
    short_cost: Maybe = Argument("asset", default=OMITTED, kw_only=True, stretch=True)
    min_trade: Maybe = Argument("asset", default=None, kw_only=True, stretch=True, unnamed=0.0)
    max_trades: Maybe = Argument(default=None, kw_only=True)
    fixed_cost: Maybe = Argument("asset", default=OMITTED, kw_only=True, stretch=True)
    turnover_penalty: Maybe = Argument(default=None, kw_only=True)
    max_trade: Maybe = Argument("asset", default=None, kw_only=True, stretch=True, unnamed=inf)

    def _finish(self) -> None:
        _require_limits(self)


def costs_of(trading: Trading) -> list[Array]:
    """The costs that are present."""
    names = "linear_cost", "quadratic_cost", "sell_cost", "impact", "short_cost", "fixed_cost"
    return list(present(names, trading).values())
