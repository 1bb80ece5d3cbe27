"""The least change that makes a mandate feasible."""

from typing import Any, NamedTuple

from factorqp_jax.constraints import Constraints, Trading
from factorqp_jax.inputs.conversion import warn
from factorqp_jax.model import FactorModel
from factorqp_jax.objectives.arguments import require_records
from factorqp_jax.objectives.conflicts import Conflicts
from factorqp_jax.support.arrays import is_traced


class Remedy(NamedTuple):
    """What ``relax`` returns.

    Attributes:
        limits: a DataFrame with a line for each limit that takes part in a conflict. ``given`` is
            its value. ``alone`` is the nearest that mends the mandate if nothing else changes, or
            NaN. ``together`` is its value in the least total change.
        constraints, trading: the arguments with those last values.
    """

    limits: Any
    constraints: Constraints
    trading: Trading | None


def relax(
    model: FactorModel, *, constraints: Constraints | None = None, trading: Trading | None = None
) -> Remedy:
    """Says which rows and caps of one mandate conflict, and the least changes that mend it.

    The total adds each change in its limit's own units. Each figure has been confirmed by a solve.
    Bounds, the budget and discrete limits are never relaxed: if they conflict by themselves, this
    raises ``SolveError``.

    >>> model = FactorModel([[1.0], [2.0]], factor_var=[1.0], specific_var=[1.0, 1.0])
    >>> capped = Trading([1.0, 0.0], max_turnover=0.1)
    >>> relax(model, constraints=Constraints(upper=0.7), trading=capped).limits
                  given  alone  together
    limit...
    max_turnover    0.1    0.6       0.6
    """
    import pandas as pd

    require_records(model, {"constraints": constraints, "trading": trading})
    if is_traced((model, constraints, trading)):
        raise TypeError("relax needs values. Under jit or vmap, give the limits penalties instead")
    constraints = constraints or Constraints()
    conflicts = Conflicts(model, constraints, trading)
    changes = conflicts.changes()
    if not conflicts.is_least:
        warn(
            "These changes mend the mandate, but the solver could not prove that they are the "
            "least, or that those with NaN cannot do it alone"
        )
    names = pd.Index(
        [conflicts.names[c.limit] for c in changes], object, name="limit", tupleize_cols=False
    )
    table = pd.DataFrame([c[2:] for c in changes], names, ["given", "alone", "together"], float)
    return Remedy(table, *conflicts.applied(changes, constraints, trading))
