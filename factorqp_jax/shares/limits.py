"""Measures portfolios against a mandate, for the search and for the report of breaches.

A mandate is a dict of the arguments of `Constraints` and `Trading` that are present. Each array
has the accounts on its first axis. Throughout, x is a weight and t is its trade.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

Arrays = dict[str, np.ndarray]
Measure = Callable[[np.ndarray, np.ndarray], np.ndarray]

# Each cost is its rate times this function of x and t, as `Trading` documents.
COSTS: dict[str, Measure] = {
    "linear_cost": lambda x, t: np.maximum(t, 0),
    "sell_cost": lambda x, t: np.maximum(-t, 0),
    "quadratic_cost": lambda x, t: t * t / 2,
    "impact": lambda x, t: np.abs(t) * np.sqrt(np.abs(t)),
    "short_cost": lambda x, t: np.maximum(-x, 0),
    "fixed_cost": lambda x, t: t != 0,
}
# Each of these limits caps the sum of its function over the assets.
CAPS: dict[str, Measure] = {
    "max_leverage": lambda x, t: np.abs(x),
    "max_turnover": lambda x, t: np.abs(t),
    "max_holdings": lambda x, t: x != 0,
    "max_trades": lambda x, t: t != 0,
}
# Each of these limits applies to one asset. The function gives the excess over the limit.
ON_ASSETS: dict[str, Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]] = {
    "lower": lambda x, t, limit: limit - x,
    "upper": lambda x, t, limit: x - limit,
    "min_holding": lambda x, t, limit: np.where(x == 0, 0, limit - np.abs(x)),
    "min_trade": lambda x, t, limit: np.where(t == 0, 0, limit - np.abs(t)),
    "max_trade": lambda x, t, limit: np.abs(t) - limit,
}
_ON_TOTALS = ("cash", "budget", *CAPS, "max_tracking_error")
_ROUNDING = 1e-9  # A smaller excess than this is no breach.


def cost(rates: Arrays, x: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Each asset's cost, as a share of the wealth."""
    terms = (rates[name] * measure(x, t) for name, measure in COSTS.items() if name in rates)
    return sum(terms, np.zeros(x.shape))


def exposures(loadings: np.ndarray, x: np.ndarray) -> np.ndarray:
    return (x[:, None] @ loadings)[:, 0]


def cov_times(loadings: np.ndarray, specific: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Qx for each account, where the factors are uncorrelated and have unit variance."""
    return (loadings @ exposures(loadings, x)[..., None])[..., 0] + specific * x


def volatility(mandate: Arrays, x: np.ndarray) -> np.ndarray:
    factor = np.sum(exposures(mandate["loadings"], x) ** 2, axis=1)
    return np.sqrt(factor + np.sum(mandate["specific_var"] * x * x, axis=1))


def row_values(mandate: Arrays, x: np.ndarray) -> np.ndarray:
    return (mandate["rows"] @ x[..., None])[..., 0]


def breaches(mandate: Arrays, x: np.ndarray, t: np.ndarray) -> np.ndarray:
    """The amount by which each limit is passed, in the order of `names`."""
    totals = {"cash": np.sum(x + cost(mandate, x, t), axis=1) - 1}
    if "budget" in mandate:
        totals["budget"] = np.sum(mandate.get("budget_weights", 1) * x, axis=1) - mandate["budget"]
    for name in CAPS.keys() & mandate.keys():
        totals[name] = np.sum(CAPS[name](x, t), axis=1) - mandate[name]
    if "tracked" in mandate:
        error = volatility(mandate, x - mandate["tracked"])
        totals["max_tracking_error"] = error - mandate["max_tracking_error"]
    parts = [np.stack([totals.get(name, np.zeros(len(x))) for name in _ON_TOTALS], axis=1)]
    if "rows" in mandate:
        values = row_values(mandate, x)
        parts.append(np.maximum(mandate["row_lower"] - values, values - mandate["row_upper"]))
    for name, excess in ON_ASSETS.items():
        parts.append(excess(x, t, mandate[name]) if name in mandate else np.zeros(x.shape))
    amounts = np.concatenate(parts, axis=1)
    amounts[amounts < _ROUNDING] = 0
    return amounts


def count(num_rows: int, num_assets: int) -> int:
    """The length of a vector of breaches."""
    return len(_ON_TOTALS) + num_rows + len(ON_ASSETS) * num_assets


def names(rows: Iterable[Any], assets: Sequence[Any]) -> list[Any]:
    return [*_ON_TOTALS, *rows, *(f"{name} of {asset}" for name in ON_ASSETS for asset in assets)]
