"""What a portfolio may hold, and what it costs to get there."""

from math import inf
from typing import ClassVar

import numpy as np
from jax import Array

from factorqp_jax.arrays import Arguments, Data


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
    """

    _leaves: ClassVar = {
        "lower": ("asset",),
        "upper": ("asset",),
        "budget": (),
        "budget_weights": ("asset",),
        "rows": ("row", "asset"),
        "row_lower": ("row",),
        "row_upper": ("row",),
        "max_leverage": (),
    }
    _optional = ("budget", "budget_weights", "rows", "max_leverage")
    _stretch = ("lower", "upper", "row_lower", "row_upper")
    lower: Array
    upper: Array
    budget: Array | None
    budget_weights: Array | None
    rows: Array | None
    row_lower: Array
    row_upper: Array
    max_leverage: Array | None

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


class Trading(Arguments):
    """The cost of moving from ``previous`` to x, and a cap on the move.

    ``Σ linear_cost·|x - previous| + ½ Σ quadratic_cost·(x - previous)²`` is added to the
    minimised form of the objective.

    Args:
        previous: the current weights, ``(..., p)``.
        linear_cost, quadratic_cost: a number or ``(..., p)``, not negative.
        max_turnover: a cap on ``Σ|x - previous|``, which counts purchases and sales.
    """

    _leaves: ClassVar = {
        "previous": ("asset",),
        "linear_cost": ("asset",),
        "quadratic_cost": ("asset",),
        "max_turnover": (),
    }
    _optional = ("max_turnover",)
    _stretch = ("previous", "linear_cost", "quadratic_cost")
    previous: Array
    linear_cost: Array
    quadratic_cost: Array
    max_turnover: Array | None

    def __init__(
        self,
        previous: Data,
        linear_cost: Data = 0.0,
        quadratic_cost: Data = 0.0,
        max_turnover: Data = None,
    ) -> None:
        self._fill(
            previous=previous,
            linear_cost=linear_cost,
            quadratic_cost=quadratic_cost,
            max_turnover=max_turnover,
        )
