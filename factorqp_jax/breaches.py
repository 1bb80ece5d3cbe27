"""Names the limits in a result's vector of breaches, and makes a table of those that are passed."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from factorqp_jax.certified import LIMITS
from factorqp_jax.inputs.frames import positive_entries
from factorqp_jax.inputs.records import Result, fields, order_of
from factorqp_jax.support.arrays import is_traced

SOFT_CAPS = "leverage", "turnover", "tracking"  # which come before the rows in that vector


def breach_names(size: int, order: dict[str, Any]) -> list[Any]:
    """The limits in a vector of breaches."""
    count, rows = size - len(SOFT_CAPS), order.get("row", ())
    rows = rows if len(rows) == count else [f"row {j}" for j in range(count)]
    return [*(LIMITS[name] for name in SOFT_CAPS), *rows]


def breach_table(result: Result, outer: str) -> Any:
    own, order = fields(result), order_of(result)
    amounts = own.breaches
    if amounts is None:
        rows = fields(own.multipliers).rows if hasattr(own, "multipliers") else None
        size = len(SOFT_CAPS) + (0 if rows is None else rows.shape[-1])
        amounts = np.zeros((*np.shape(own.status), size))
    if is_traced((amounts, own.status)):
        return jnp.asarray(amounts)
    return positive_entries(amounts, breach_names(amounts.shape[-1], order), outer, order)
