"""What a portfolio may hold, and what it costs to get there."""

from collections.abc import Iterable
from math import inf
from typing import ClassVar

import numpy as np
from jax import Array

from factorqp_jax.inputs.conversion import Data
from factorqp_jax.inputs.records import Arguments, Spec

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

    _leaves: ClassVar = {
        "lower": Spec(("asset",), stretch=True, unnamed=0.0),
        "upper": Spec(("asset",), stretch=True, unnamed=inf),
        "budget": Spec(optional=True),
        "budget_weights": Spec(("asset",), optional=True),
        "rows": Spec(("row", "asset"), optional=True),
        "row_lower": Spec(("row",), stretch=True, unnamed=-inf),
        "row_upper": Spec(("row",), stretch=True, unnamed=inf),
        "max_leverage": Spec(optional=True),
        "tracked": Spec(("asset",), optional=True, unnamed=0.0),
        "max_tracking_error": Spec(optional=True),
        "max_holdings": Spec(optional=True),
        "min_holding": Spec(("asset",), optional=True, stretch=True, unnamed=0.0),
        "row_penalty": Spec(("row",), optional=True, stretch=True, unnamed=inf),
        "leverage_penalty": Spec(optional=True),
        "tracking_penalty": Spec(optional=True),
    }
    lower: Array
    upper: Array
    budget: Array | None
    budget_weights: Array | None
    rows: Array | None
    row_lower: Array
    row_upper: Array
    max_leverage: Array | None
    tracked: Array | None
    max_tracking_error: Array | None
    max_holdings: Array | None
    min_holding: Array | None
    row_penalty: Array | None
    leverage_penalty: Array | None
    tracking_penalty: Array | None
    _keeps_digits: ClassVar = True

    def __init__(
        self,
        lower: Data = 0.0,
        upper: Data = inf,
        budget: Data = 1.0,
        budget_weights: Data = None,
        rows: Data = None,
        row_lower: Data = -inf,
        row_upper: Data = inf,
        max_leverage: Data = None,
        tracked: Data = None,
        max_tracking_error: Data = None,
        *,
        max_holdings: Data = None,
        min_holding: Data = None,
        row_penalty: Data = None,
        leverage_penalty: Data = None,
        tracking_penalty: Data = None,
    ) -> None:
        self._fill(
            lower=lower,
            upper=upper,
            budget=budget,
            budget_weights=budget_weights,
            rows=rows,
            row_lower=row_lower,
            row_upper=row_upper,
            max_leverage=max_leverage,
            tracked=tracked,
            max_tracking_error=max_tracking_error,
            max_holdings=max_holdings,
            min_holding=min_holding,
            row_penalty=row_penalty,
            leverage_penalty=leverage_penalty,
            tracking_penalty=tracking_penalty,
        )
        _require_limits(self)
        if (tracked is None) != (max_tracking_error is None):
            raise ValueError(
                "tracked and max_tracking_error go together: the portfolio to follow, and how "
                "closely. To measure the objective's own risk against a portfolio, use benchmark"
            )
        if budget is None and budget_weights is not None:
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


class Omitted(float):
    """A default of zero that, unlike a zero that is passed, leaves its term out."""


OMITTED = Omitted()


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

    >>> Trading([0.5, 0.5], linear_cost=0.001, impact=0.01)
    Trading(previous=float..., linear_cost=0.001, quadratic_cost=0.0, impact=0.01)
    """

    _leaves: ClassVar = {
        "previous": Spec(("asset",), stretch=True, unnamed=0.0),
        "linear_cost": Spec(("asset",), stretch=True),
        "quadratic_cost": Spec(("asset",), stretch=True),
        "max_turnover": Spec(optional=True),
        "sell_cost": Spec(("asset",), optional=True, stretch=True),
        "impact": Spec(("asset",), optional=True, stretch=True),
        "short_cost": Spec(("asset",), optional=True, stretch=True),
        "min_trade": Spec(("asset",), optional=True, stretch=True, unnamed=0.0),
        "max_trades": Spec(optional=True),
        "fixed_cost": Spec(("asset",), optional=True, stretch=True),
        "turnover_penalty": Spec(optional=True),
    }
    previous: Array
    linear_cost: Array
    quadratic_cost: Array
    max_turnover: Array | None
    sell_cost: Array | None
    impact: Array | None
    short_cost: Array | None
    min_trade: Array | None
    max_trades: Array | None
    fixed_cost: Array | None
    turnover_penalty: Array | None

    def __init__(
        self,
        previous: Data,
        linear_cost: Data = 0.0,
        quadratic_cost: Data = 0.0,
        max_turnover: Data = None,
        *,
        sell_cost: Data = None,
        impact: Data = OMITTED,
        short_cost: Data = OMITTED,
        min_trade: Data = None,
        max_trades: Data = None,
        fixed_cost: Data = OMITTED,
        turnover_penalty: Data = None,
    ) -> None:
        self._fill(
            previous=previous,
            linear_cost=linear_cost,
            quadratic_cost=quadratic_cost,
            max_turnover=max_turnover,
            sell_cost=sell_cost,
            impact=None if impact is OMITTED else impact,
            short_cost=None if short_cost is OMITTED else short_cost,
            min_trade=min_trade,
            max_trades=max_trades,
            fixed_cost=None if fixed_cost is OMITTED else fixed_cost,
            turnover_penalty=turnover_penalty,
        )
        _require_limits(self)


def costs_of(trading: Trading) -> list[Array]:
    """The costs that are present."""
    names = "linear_cost", "quadratic_cost", "sell_cost", "impact", "short_cost", "fixed_cost"
    return list(present(names, trading).values())
