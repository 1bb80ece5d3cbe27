"""What a backtest returns."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from factorqp_jax.breaches import breach_table
from factorqp_jax.inputs import timeline
from factorqp_jax.inputs.frames import labelled_field
from factorqp_jax.inputs.records import Result, fields, order_of, picked
from factorqp_jax.status import Status, is_usable
from factorqp_jax.support.arrays import divide, is_traced, root

if TYPE_CHECKING:
    import pandas as pd


class Backtest(Result):
    """A policy's history, from the date after the first window. Index it to pick from a batch.

    Attributes:
        returns: each date's return after costs, ``(..., dates)``.
        wealth: what 1 has become by the end of each date.
        weights: what was held through each date, after trading, ``(..., dates, p)``.
        turnover: Σ|trade|, which counts purchases and sales.
        costs: what trading and borrowing cost, as a share of wealth.
        status: the status of the date's solve, or ``SOLVED`` if there was none. It is ``RUINED``
            from the date on which wealth reaches zero.
        missing: how many held assets had no return, which counts as a return of zero.
    """

    _leaves = (
        "_returns", "_wealth", "_weights", "_turnover", "_costs", "_status", "_missing", "_cash",
        "_breaches",
    )  # fmt: skip
    returns = labelled_field("date")
    wealth = labelled_field("date")
    weights = labelled_field("date", "asset")
    turnover = labelled_field("date")
    costs = labelled_field("date")
    status = labelled_field("date")
    missing = labelled_field("date")

    @property
    def breaches(self) -> "pd.DataFrame | Array":
        """``Solution.breaches`` for the dates on which the policy passed a soft limit."""
        return breach_table(self, "date")

    def summary(
        self, periods_per_year: float | None = None
    ) -> "dict[str, Array] | pd.Series | pd.DataFrame":
        """Figures for each history: a dict of arrays, or pandas if the dates have labels.

        ``annual_return`` is compounded, ``sharpe_ratio`` is of the return over cash, and
        ``turnover`` is for a year. By default a year has as many periods as the dates suggest,
        or 252 without dates.
        """
        own, dates = fields(self), order_of(self).get("date", ())
        per_year = (
            timeline.periods_per_year(dates) if periods_per_year is None else periods_per_year
        )
        final, excess = own.wealth[..., -1], own.returns - own.cash
        growth = jnp.where(final <= 0, 1, final) ** (per_year / own.returns.shape[-1])

        def spread(values: Any) -> Any:
            return root(jnp.var(values, axis=-1, ddof=1) * per_year)

        figures = {
            "annual_return": jnp.where(final <= 0, 0, growth) - 1,
            "volatility": spread(own.returns),
            "sharpe_ratio": divide(jnp.mean(excess, axis=-1) * per_year, spread(excess)),
            "max_drawdown": jnp.max(drawdown(own.wealth), axis=-1),
            "turnover": jnp.mean(own.turnover, axis=-1) * per_year,
            "failed_solves": jnp.sum(has_failed(own.status), axis=-1),
            "missing_returns": jnp.sum(own.missing, axis=-1),
            "ruined": own.status[..., -1] == Status.RUINED,
        }
        if not dates or is_traced(figures) or final.ndim > 1:
            return figures
        import pandas as pd

        if final.ndim:
            return pd.DataFrame(jax.tree.map(np.array, figures))[list(figures)]
        return pd.Series({name: value.item() for name, value in figures.items()}, dtype=object)

    def __getitem__(self, index: Any) -> "Backtest":
        return picked(self, fields(self).status.shape[:-1], index)

    def __repr__(self) -> str:
        own = fields(self)
        if not isinstance(own.status, jax.Array | np.ndarray) or is_traced(self):
            return f"Backtest(status={own.status!r})"
        status = np.asarray(own.status)
        text = f"{status.shape[-1]} dates"
        text = (
            f"batch {status.shape[:-1]}: {text}"
            if status.ndim > 1
            else f"{text}, wealth {own.wealth[-1]:.6g}"
        )
        counts: dict[str, Any] = {s.name: np.count_nonzero(status == s) for s in Status if s}
        counts["missing returns of held assets"] = int(np.sum(np.asarray(own.missing)))
        return f"Backtest({text}{''.join(f', {n} {name}' for name, n in counts.items() if n)})"


def has_failed(status: Any) -> Any:
    return ~is_usable(status) & (status != Status.RUINED)


def drawdown(wealth: Array) -> Array:
    """The share of its peak that wealth has lost, on each date."""
    return 1 - wealth / jnp.maximum(jax.lax.cummax(wealth, wealth.ndim - 1), 1)
