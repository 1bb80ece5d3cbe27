"""Names the limits in a result's vector of breaches, and makes a table of those that are passed."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from factorqp_jax.certified import LIMITS
from factorqp_jax.inputs.frames import positive_entries
from factorqp_jax.inputs.records import Result, fields, order_of
from factorqp_jax.support.arrays import is_traced

SOFT_CAPS = "leverage", "turnover", "tracking"  # In that vector they come before the rows.


def breach_names(size: int, order: dict[str, Any]) -> list[Any]:
    """The limits in a vector of breaches."""
    count, rows = size - len(SOFT_CAPS), order.get("row", ())
    rows = rows if len(rows) == count else [f"row {j}" for j in range(count)]
    return [*(LIMITS[name] for name in SOFT_CAPS), *rows]


def names_after_caps(result: Result) -> tuple[Any, ...]:
    """A solution's rows, and then "bounds" if ``max_trade`` adds that entry to its breaches."""
    own = fields(result)
    rows = fields(own.multipliers).rows
    size = len(SOFT_CAPS) + (0 if rows is None else rows.shape[-1])
    names = breach_names(size, order_of(result))[len(SOFT_CAPS) :]
    drifts = own.breaches is not None and own.breaches.shape[-1] > size
    return (*names, "bounds") if drifts else tuple(names)


def breach_table(result: Result, outer: str) -> Any:
    own, order = fields(result), order_of(result)
    rows = names_after_caps(result) if hasattr(own, "multipliers") else None
    amounts = own.breaches
    if amounts is None:
        amounts = np.zeros((*np.shape(own.weights)[:-1], len(SOFT_CAPS) + len(rows or ())))
    if is_traced((amounts, own.status)):
        return jnp.asarray(amounts)
    names = breach_names(amounts.shape[-1], order if rows is None else {"row": rows})
    return positive_entries(amounts, names, outer, order)
