"""What ``plan`` returns."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from factorqp_jax.breaches import breach_table
from factorqp_jax.certified import Certified, verdict_of
from factorqp_jax.inputs.frames import Labelled, labelled_field
from factorqp_jax.inputs.records import fields, order_of, relabelled
from factorqp_jax.solution import Multipliers, Solution
from factorqp_jax.status import Status

ADVICE = "Loosen a limit, or give a row or a cap a penalty"  # For limits that conflict.


class Plan(Certified):
    """The result of ``plan``. Every field has the batch's leading axes; index it to pick some.

    Attributes:
        weights: what to hold in each period, ``(..., H, p)``. NaN if the status is INFEASIBLE,
            INVALID_INPUT or UNBOUNDED.
        trades: each period's weights less those before, exactly zero where nothing is traded.
        objective: the minimised sum over the periods, with costs and penalties.
        variance: each period's ``xᵀQx``, or ``(x - b)ᵀQ(x - b)`` with a benchmark, ``(..., H)``.
        expected_return: each period's ``μᵀx``, before costs.
        costs: what each period's trades and short positions cost.
        status: a ``Status`` value, for the whole plan.
        iterations: the Newton steps taken.
        residual: the scale-free optimality residual behind the status.
    """

    weights: Labelled = labelled_field("period", "asset")
    trades: Labelled = labelled_field("period", "asset")
    objective: Array
    variance: Labelled = labelled_field("period")
    expected_return: Labelled = labelled_field("period")
    costs: Labelled = labelled_field("period")
    status: Array
    iterations: Array
    residual: Array
    _cause: Array
    _detail: Array
    _proof: Array  # marks the limits that a failure rests on, as in `Solution`
    _periods: Array  # marks the periods that it rests on
    # These have an axis of periods after the batch's.
    _prices: Array
    _multipliers: Multipliers
    _breaches: Array | None
    _benchmarked: Array | None  # As in `Solution`, without an axis of periods.

    _advice = ADVICE

    @property
    def breaches(self) -> Labelled:
        """A DataFrame of the ``amount`` by which each soft limit is passed in each period."""
        return breach_table(self, "period")

    def __repr__(self) -> str:
        text = self._statuses()
        if text == Status.SOLVED.name:
            trades = np.asarray(fields(self).trades)
            text += f", {len(trades)} periods, {np.count_nonzero(trades)} trades"
            text += f", turnover {np.abs(trades).sum():.4g}"
        return f"Plan({text})"


def first_period(plan: Plan) -> Solution:
    """The part of one plan that is traded now, for backtests and training."""
    own = fields(plan)
    first = jax.tree.map(
        lambda a: jnp.asarray(a)[0],
        {name: getattr(own, name) for name in ("weights", "variance", "multipliers", "breaches")},
    )
    first["benchmarked"] = own.benchmarked
    return relabelled(Solution(**first, proof=own.proof, **verdict_of(plan)), order_of(plan))
