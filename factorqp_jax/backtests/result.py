"""What a backtest returns."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from factorqp_jax.breaches import breach_table
from factorqp_jax.inputs import timeline
from factorqp_jax.inputs.conversion import warn
from factorqp_jax.inputs.frames import Labelled, labelled, labelled_field
from factorqp_jax.inputs.labels import Labels
from factorqp_jax.inputs.records import Result, fields, order_of, picked
from factorqp_jax.status import Status, has_failed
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
        benchmark_returns: the benchmark's return on each date, or ``None`` without one.
        forecast: the volatility that the last solve expected, in its model's units. It is NaN
            after a failed solve, and ``None`` if the policy returns plain weights.
    """

    returns: Labelled = labelled_field("date")
    wealth: Labelled = labelled_field("date")
    weights: Labelled = labelled_field("date", "asset")
    turnover: Labelled = labelled_field("date")
    costs: Labelled = labelled_field("date")
    status: Labelled = labelled_field("date")
    missing: Labelled = labelled_field("date")
    _cash: Array  # The return on cash.
    _breaches: Array | None  # None if every limit is hard.
    _figures: dict[str, Array] | None  # None without `keep`.
    benchmark_returns: "Labelled | None" = labelled_field("date")
    forecast: "Labelled | None" = labelled_field("date")
    _against: Array | None  # The return of the benchmark that the solve had, if it had one.

    @property
    def figures(self) -> dict[str, Labelled]:
        """What ``keep`` returned, by date. A rebalance's values stand until the next rebalance.

        If the dates have labels, a number is a Series. A vector is a DataFrame, whose columns are
        the assets if it has as many entries.
        """
        own, order = fields(self), order_of(self)

        def by_date(name: str, values: Array) -> Any:
            shape = values.shape[own.status.ndim :]
            if len(shape) > 1:
                return values
            kinds = ("asset" if shape == own.weights.shape[-1:] else "entry",) * len(shape)
            return labelled(values, name, ("date", *kinds), order)

        return {name: by_date(name, values) for name, values in (own.figures or {}).items()}

    @property
    def breaches(self) -> "pd.DataFrame | Array":
        """``Solution.breaches`` for the dates on which the policy passed a soft limit."""
        return breach_table(self, "date")

    def summary(
        self, periods_per_year: float | None = None
    ) -> "dict[str, Array] | pd.Series | pd.DataFrame":
        """Figures for each history: a dict of arrays, or pandas if the dates have labels.

        ``annual_return`` is compounded, and ``turnover`` is for a year. ``sharpe_ratio`` is of the
        return over cash, and ``sharpe_error`` is its standard error if dates are independent.

        A benchmark adds the mean of the return over the benchmark's for a year, as
        ``active_return``; its volatility, as ``tracking_error``; and their ``information_ratio``.

        By default a year has as many periods as the dates suggest. Without dates it has 252, with
        a warning.
        """
        own, dates = fields(self), order_of(self).get("date", ())
        per_year = year_length(periods_per_year, dates)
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
            "sharpe_error": _sharpe_error(excess) * per_year**0.5,
        }
        if own.benchmark_returns is not None:
            active = own.returns - own.benchmark_returns
            figures["active_return"] = jnp.mean(active, axis=-1) * per_year
            figures["tracking_error"] = spread(active)
            figures["information_ratio"] = divide(figures["active_return"], spread(active))
        if not dates or is_traced(figures) or final.ndim > 1:
            return figures
        import pandas as pd

        if final.ndim:
            return pd.DataFrame(jax.tree.map(np.array, figures))[list(figures)]
        return pd.Series({name: value.item() for name, value in figures.items()}, dtype=object)

    def bias_statistic(self, periods: float = 1) -> Array:
        """The standard deviation of each date's return over its ``forecast``, for each history.

        It is 1 if the forecasts were right, and above 1 if they were too low. Over T dates of
        normal returns, right forecasts give 1 ± √(2/T) in 95% of histories. The return is over
        the solve's benchmark, if it had one. Dates without a positive forecast are left out.

        Args:
            periods: how many dates the model's variances cover, such as 252 for an annualised
                model of daily returns.
        """
        returns, forecast = returns_and_forecasts(self, periods)
        known = forecast > 0
        count = jnp.sum(known, axis=-1, dtype=returns.dtype)
        scores = jnp.where(known, returns, 0) / jnp.where(known, forecast, 1)
        mean = divide(jnp.sum(scores, axis=-1), count)
        squares = jnp.sum(jnp.where(known, scores - mean[..., None], 0) ** 2, axis=-1)
        return jnp.where(count > 1, root(divide(squares, count - 1)), jnp.nan)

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


def returns_and_forecasts(result: Backtest, periods: float) -> tuple[Array, Array]:
    """The returns whose risk the solves forecast, and those forecasts for one date."""
    own = fields(result)
    if own.forecast is None:
        raise ValueError(
            "The backtest has no forecasts. Let the policy solve, and return the Solution or the "
            "Plan itself instead of its weights"
        )
    if not is_traced(periods) and not 0 < periods < np.inf:
        raise ValueError(f"periods is {periods}, but expected a positive number")
    returns = own.returns if own.against is None else own.returns - own.against
    return returns, own.forecast / periods**0.5


def _sharpe_error(excess: Array) -> Array:
    """The standard error of one period's Sharpe ratio, for independent returns.

    This is the delta method, so it allows for skewness and fat tails. With z the standardised
    return and S the ratio, a date's influence on the ratio is z - S(z² - 1)/2.
    """
    mean = jnp.mean(excess, axis=-1, keepdims=True)
    deviation = root(jnp.var(excess, axis=-1, keepdims=True))
    z = divide(excess - mean, deviation)
    influence = z - divide(mean, deviation) * (z**2 - 1) / 2
    return root(jnp.var(influence, axis=-1, ddof=1) / excess.shape[-1])


def year_length(given: float | None, dates: Labels) -> float:
    if given is None:
        if timeline.as_dates(dates) is None:
            warn(
                "The returns have no dates, so the summary takes a year to be 252 periods. Say "
                "how many it has, with summary(periods_per_year=...). In a sweep, let solve "
                "return that summary"
            )
        return timeline.periods_per_year(dates)
    if not is_traced(given) and not 0 < given < np.inf:
        raise ValueError(f"periods_per_year is {given}, but expected a positive number")
    return given


def drawdown(wealth: Array) -> Array:
    """The share of its peak that wealth has lost, on each date."""
    return 1 - wealth / jnp.maximum(jax.lax.cummax(wealth, wealth.ndim - 1), 1)
