"""One page on a backtest: its wealth, its risk, where its return came from, and its trading."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from factorqp_jax.backtests.result import Backtest, drawdown, returns_and_forecasts, year_length
from factorqp_jax.inputs.records import fields, order_of
from factorqp_jax.performance import Attribution
from factorqp_jax.plots.axes import _dates, _names, _percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FACTORS = 5  # Beyond the largest so many, factors are added together.
_HEADLINES = {
    "annual_return": "return {:.1%}",
    "volatility": "volatility {:.1%}",
    "sharpe_ratio": "Sharpe ratio {:.2f}",
    "tracking_error": "tracking error {:.1%}",
    "information_ratio": "information ratio {:.2f}",
}


def report(
    backtest: Backtest,
    attribution: Attribution | None = None,
    *,
    periods: float = 1,
    periods_per_year: float | None = None,
    figure: Figure | None = None,
) -> Figure:
    """Draws one history on ``figure``, or on a new one, and returns that.

    The panels are wealth against any benchmark, drawdown, forecast against realised risk if the
    policy solved, the sums of ``attribution`` if it is given, turnover and costs.

    Args:
        periods: how many dates the model's variances cover, as in ``bias_statistic``.
        periods_per_year: as in ``Backtest.summary``.
    """
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    own, dates = fields(backtest), order_of(backtest).get("date")
    if own.status.ndim > 1:
        raise ValueError(
            f"Expected one history, but got a batch {own.status.shape[:-1]}. Index it first"
        )
    if attribution is not None:
        shape, own_dates = fields(attribution).total.shape, order_of(attribution).get("date")
        if shape != own.status.shape or (dates and own_dates and dates != own_dates):
            raise ValueError(
                f"attribution is not of the backtest's {len(own.status)} dates. Make it from the "
                "backtest's weights"
            )
    per_year = year_length(periods_per_year, dates or ())
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=(8.3, 11.7), layout="constrained")
    heights = [3, 1.5, *[2.5] * ((own.forecast is not None) + (attribution is not None)), 1.2, 1.2]
    axes = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    x = _dates(dates, len(own.status))
    _wealth(axes[0], axes[1], x, own)
    if own.forecast is not None:
        _risk(axes[2], x, backtest, periods, per_year)
    if attribution is not None:
        _sources(axes[-3], x, attribution)
    _trading(axes[-2], axes[-1], x, own, per_year)
    for ax in axes:
        ax.grid(alpha=0.25)
        ax.spines[["top", "right"]].set_visible(False)
        if ax.get_legend_handles_labels()[0]:
            ax.legend(fontsize="small", frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    _percent(*(ax.yaxis for ax in axes[1:]))
    if not isinstance(x, range):
        axes[-1].xaxis.set_major_locator(locator := AutoDateLocator())
        axes[-1].xaxis.set_major_formatter(ConciseDateFormatter(locator))
    figure.suptitle(_headline(backtest.summary(per_year)), fontsize="medium")
    return figure


def _headline(summary: Any) -> str:
    parts = (form.format(float(summary[n])) for n, form in _HEADLINES.items() if n in summary)
    doubts = [
        f"{int(summary[name]):,} {name.replace('_', ' ')}"
        for name in ("failed_solves", "missing_returns")
        if summary[name]
    ]
    return "\n".join(filter(None, [f"A year: {', '.join(parts)}", ", ".join(doubts)]))


def _title(ax: Axes, text: str) -> None:
    ax.set_title(text, loc="left", fontsize="medium")


def _wealth(top: Axes, below: Axes, x: Any, own: Any) -> None:
    falls = np.asarray(drawdown(own.wealth))
    top.plot(x, own.wealth, label="portfolio")
    below.fill_between(x, -falls, alpha=0.6, linewidth=0)
    if own.benchmark_returns is not None:
        index = (1 + own.benchmark_returns).cumprod()
        top.plot(x, index, color="grey", label="benchmark", zorder=1)
        below.plot(x, -drawdown(index), color="grey", linewidth=0.8)
    if 0 < 4 * own.wealth.min() < own.wealth.max():  # so that equal returns have equal heights
        top.set_yscale("log", base=2)
        top.yaxis.set_major_formatter("{x:g}")
    _title(top, "Wealth, after costs")
    _title(below, f"Drawdown: at most {falls.max():.1%}")


def _risk(ax: Axes, x: Any, backtest: Backtest, periods: float, per_year: float) -> None:
    returns, forecast = map(np.asarray, returns_and_forecasts(backtest, periods))
    window = min(max(round(per_year / 4), 24), max(len(returns) // 3, 2))
    ax.plot(x, forecast * per_year**0.5, label="forecast")
    if len(returns) >= window:
        recent = np.lib.stride_tricks.sliding_window_view(returns, window)
        realised = recent.std(axis=1, ddof=1) * per_year**0.5
        ax.plot(x[window - 1 :], realised, color="C3", label=f"realised, last\n{window} dates")
    ax.set_ylim(bottom=0)
    name = "Volatility" if fields(backtest).against is None else "Tracking error"
    band = (2 / max(int(np.sum(forecast > 0)), 1)) ** 0.5
    bias = float(backtest.bias_statistic(periods))
    _title(ax, f"{name} a year: bias statistic {bias:.2f}, where 1 ± {band:.2f} is right")


def _sources(ax: Axes, x: Any, attribution: Attribution) -> None:
    own = fields(attribution)
    sums = np.nancumsum(np.asarray(own.factors), axis=0)
    leading = np.argsort(-np.abs(sums).max(axis=0))
    names = _names(order_of(attribution).get("factor"), leading[:_FACTORS], "factor")
    for name, k in zip(names, leading, strict=False):
        ax.plot(x, sums[:, k], label=name, linewidth=1)
    if len(leading) > _FACTORS:
        ax.plot(x, sums[:, leading[_FACTORS:]].sum(axis=1), label="other factors", linewidth=1)
    ax.plot(x, np.nancumsum(own.specific), color="grey", linestyle="--", label="specific")
    ax.plot(x, np.cumsum(own.total), color="black", label="total")
    unsplit = int(np.isnan(own.specific).sum())
    _title(ax, "Sum of returns by source, before costs" + f" ({unsplit} not split)" * (unsplit > 0))


def _trading(top: Axes, below: Axes, x: Any, own: Any, per_year: float) -> None:
    top.vlines(x, 0, np.asarray(own.turnover))
    below.plot(x, np.cumsum(own.costs))
    below.set_ylim(bottom=0)
    _title(top, f"Turnover: {np.mean(own.turnover) * per_year:.0%} a year")
    _title(below, f"Sum of costs: {np.mean(own.costs) * per_year:.2%} a year")
