"""The objectives: arguments in, a problem stated, solved or searched for, and a solution back.

They share these keyword arguments, and leading axes of every array broadcast as in NumPy:

- ``constraints``: a ``Constraints``; long-only and fully invested by default.
- ``trading``: a ``Trading``, whose costs are added to the minimised form of the objective.
- ``benchmark``: b, ``(..., p)``. Risk becomes ``(x - b)ᵀQ(x - b)``.
- ``init``: an earlier ``Solution`` to start from. It changes the time, not the answer.
- ``options``: an ``Options``.
"""

from factorqp_jax.objectives.calls import (
    efficient_frontier,
    max_sharpe,
    mean_variance,
    min_variance,
    risk_parity,
    solve_qp,
    target_return,
    target_volatility,
)

__all__ = [
    "efficient_frontier",
    "max_sharpe",
    "mean_variance",
    "min_variance",
    "risk_parity",
    "solve_qp",
    "target_return",
    "target_volatility",
]
