"""Pictures of results. Each draws on ``ax``, or on new matplotlib axes, and returns them.

The exception is `report`, which fills a whole figure.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from factorqp_jax.backtests import result as backtests
from factorqp_jax.certified import require_one
from factorqp_jax.explanation import Explanation
from factorqp_jax.inputs.conversion import Data, convert
from factorqp_jax.inputs.labels import Aligner
from factorqp_jax.inputs.records import fields, order_of
from factorqp_jax.plots.axes import _axes, _dates, _names, _percent
from factorqp_jax.plots.committee import report
from factorqp_jax.plots.plans import schedule
from factorqp_jax.risk import RiskReport
from factorqp_jax.solution import Solution
from factorqp_jax.status import has_failed, is_usable
from factorqp_jax.sweeps.summary import Sweep
from factorqp_jax.training import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "active_weights",
    "distribution",
    "drawdown",
    "factor_risk",
    "factor_scores",
    "fan",
    "frontier",
    "losses",
    "report",
    "schedule",
    "trades",
    "wealth",
    "weights",
]


def weights(result: Solution | Sweep, ax: Axes | None = None, *, most: int = 20) -> Axes:
    """Bars for the ``most`` largest positions. For a sweep, mean ± standard deviation."""
    if isinstance(result, Sweep):
        x, spread, labels = (
            np.asarray(result.mean_weights),
            np.asarray(result.std_weights),
            result.assets,
        )
    else:
        require_one(result)
        result.check()
        x, spread, labels = np.asarray(fields(result).weights), None, order_of(result).get("asset")
    return _bars(x, labels, ax, most, "weight", "positions", spread)


def active_weights(
    solution: Solution, benchmark: Data, ax: Axes | None = None, *, most: int = 20
) -> Axes:
    """Bars for the ``most`` largest differences from a benchmark."""
    return _bars(
        *_difference(solution, "benchmark", benchmark), ax, most, "active weight", "differences"
    )


def trades(solution: Solution, previous: Data, ax: Axes | None = None, *, most: int = 20) -> Axes:
    """Bars for the ``most`` largest purchases and sales from the ``previous`` weights."""
    return _bars(*_difference(solution, "previous", previous), ax, most, "trade", "trades")


def factor_risk(
    report: RiskReport | Explanation, ax: Axes | None = None, *, most: int = 20
) -> Axes:
    """Bars for the ``most`` largest shares of the variance, of factors and of specific risk."""
    own = fields(report)
    if np.ndim(own.variance):
        raise ValueError(
            f"Expected one scenario, but got a batch {own.variance.shape}. Index it first"
        )
    names = order_of(report).get("factor") or [f"factor {k}" for k in range(len(own.factor_risk))]
    shares = np.append(own.factor_risk, own.specific_risk) / (float(own.variance) or 1)
    return _bars(shares, [*names, "specific"], ax, most, "share of the variance", "sources of risk")


def _difference(solution: Solution, name: str, other: Data) -> tuple[np.ndarray, Any]:
    """The weights minus ``other``, in the weights' precision, so that equal ones cancel exactly."""
    require_one(solution.check())
    x, order = np.asarray(fields(solution).weights), order_of(solution)
    other = Aligner(order, {"asset": len(x)}).align(name, *convert(name, other, ("asset",)), 0.0)
    if np.shape(other) not in ((), x.shape):
        raise ValueError(f"{name} has shape {np.shape(other)}, but expected {x.shape}")
    return x - np.asarray(other, x.dtype), order.get("asset")


def _bars(
    x: Any, labels: Any, ax: Axes | None, most: int, axis: str, what: str, spread: Any = None
) -> Axes:
    count, ax = np.count_nonzero(x), _axes(ax)
    shown = np.argsort(-np.abs(x), kind="stable")[: min(most, count)][::-1]
    ax.barh(range(len(shown)), x[shown], xerr=None if spread is None else spread[shown])
    ax.set_yticks(range(len(shown)), _names(labels, shown, "asset"))
    title = f"The {len(shown)} largest of {count}" if count > most else str(count)
    ax.set(xlabel=axis, title=f"{title} {what}")
    _percent(ax.xaxis)
    return ax


def frontier(solution: Solution, ax: Axes | None = None, **style: Any) -> Axes:
    """Expected return against risk, for the solved points. ``style`` goes to ``ax.plot``."""
    if solution.expected_return is None:
        raise ValueError("The solution has no expected return. Pass one from efficient_frontier")
    x, y = (
        np.atleast_1d(np.where(is_usable(solution.status), a, np.nan))
        for a in (solution.volatility, solution.expected_return)
    )
    ax = _axes(ax)
    ax.plot(x.reshape(-1, x.shape[-1]).T, y.reshape(-1, y.shape[-1]).T, **{"marker": ".", **style})
    risk = "volatility" if fields(solution).benchmarked is None else "tracking error"
    ax.set(xlabel=risk, ylabel="expected return")
    _percent(ax.xaxis, ax.yaxis)
    return ax


def factor_scores(
    explanation: Explanation, ax: Axes | None = None, *, most: int = 30, factors: int = 5
) -> Axes:
    """Each asset's score, stacked by factor, against its threshold.

    Assets are ordered from the most attractive. Of more than ``most``, the largest holdings take up
    to two thirds of the room, and an even spread of the others the rest. Beyond the
    ``factors`` largest, factors are added together.
    """
    require_one(explanation)
    explanation.check()
    order, plain = order_of(explanation), explanation.unlabelled()
    scores, threshold, held = (
        np.asarray(plain.factor_scores),
        np.asarray(plain.threshold),
        np.asarray(plain.weights) != 0,
    )
    ranked = np.argsort(scores.sum(axis=1) - threshold)
    room = min(held.sum(), max(2 * most // 3, most - (~held).sum()))
    largest, others = np.argsort(-np.abs(plain.weights))[:room], ranked[~held[ranked]]
    spread = np.linspace(0, len(others) - 1, min(most - room, len(others))).round().astype(int)
    shown = ranked[np.isin(ranked, [*largest.tolist(), *others[spread]])]
    leading = np.argsort(-np.abs(scores).mean(axis=0))
    parts = list(
        zip(
            _names(order.get("factor"), leading[:factors], "factor"),
            scores[shown][:, leading].T,
            strict=False,
        )
    )
    if len(leading) > factors:
        parts.append(("other factors", scores[shown][:, leading[factors:]].sum(axis=1)))

    ax, places = _axes(ax), np.arange(len(shown))
    above, below = np.zeros((2, len(shown)))
    for name, part in parts:
        ax.bar(places, part, bottom=np.where(part > 0, above, below), label=name, alpha=0.6)
        above, below = above + part.clip(min=0), below + part.clip(max=0)
    ax.step(places, threshold[shown], where="mid", color="black", linestyle="--", label="threshold")
    for name, chosen, face in (
        ("score, held", held[shown], "black"),
        ("score, not held", ~held[shown], "white"),
    ):
        ax.scatter(
            places[chosen],
            (above + below)[chosen],
            facecolor=face,
            edgecolor="black",
            zorder=3,
            label=name,
        )
    ax.set_xticks(places, _names(order.get("asset"), shown, "asset"), rotation=90)
    ax.set_ylabel("score")
    ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def distribution(
    sweep: Sweep, figure: str = "volatility", ax: Axes | None = None, **style: Any
) -> Axes:
    """A histogram of one figure over the solved scenarios, with a line at the median."""
    median = sweep.quantiles(figure, [0.5])[0]
    if np.ndim(median) or has_failed(sweep.status).all():
        raise ValueError(f"{figure} must be one number for each scenario, and some must be solved")
    values, ax = sweep.figures[figure][~has_failed(sweep.status)], _axes(ax)
    if values.dtype == bool:
        values = values.astype(np.int8)
    bins: Any = 50
    if values.dtype.kind in "iu":  # Whole numbers need whole bins, or the bars are ragged.
        step = max(int(np.ptp(values)) // 50, 1)
        bins = np.arange(int(values.min()), int(values.max()) + step + 1, step) - 0.5
    bars: Any = ax.hist(
        values, **{"bins": bins, "alpha": 0.6, "label": figure.replace("_", " "), **style}
    )[2]
    ax.axvline(median, color=bars[0].get_facecolor()[:3])
    ax.set(xlabel=figure.replace("_", " "), ylabel="scenarios")
    if figure.endswith(("volatility", "return", "drawdown", "tracking_error")):
        _percent(ax.xaxis)
    return ax


def _by_date(
    result: backtests.Backtest, values: Any, ax: Axes | None, name: str, style: Any
) -> Axes:
    values = np.asarray(values)
    ax = _axes(ax)
    ax.plot(
        _dates(order_of(result).get("date"), values.shape[-1]),
        values.reshape(-1, values.shape[-1]).T,
        **style,
    )
    ax.set(xlabel="date", ylabel=name)
    return ax


def wealth(result: backtests.Backtest, ax: Axes | None = None, **style: Any) -> Axes:
    """A line of wealth by date for each history. ``style`` goes to ``ax.plot``."""
    return _by_date(result, fields(result).wealth, ax, "wealth", style)


def drawdown(result: backtests.Backtest, ax: Axes | None = None, **style: Any) -> Axes:
    """How far wealth is below its peak, by date, for each history."""
    ax = _by_date(result, -backtests.drawdown(fields(result).wealth), ax, "drawdown", style)
    _percent(ax.yaxis)
    return ax


def fan(
    result: Sweep | backtests.Backtest,
    figure: str = "wealth",
    ax: Axes | None = None,
    *,
    bands: Sequence[float] = (0.5, 0.9),
    **style: Any,
) -> Axes:
    """The median of many paths by date, within bands that hold these shares of the paths.

    ``result`` is a batch of backtests, or a sweep that kept the figure by date, as
    ``keep=["wealth"]`` does. Failed paths are left out, and the legend counts them. ``style`` goes
    to ``ax.plot``, for the median.
    """
    if not all(0 < share <= 1 for share in bands):
        raise ValueError(f"bands is {bands}, but expected shares above 0 and up to 1")
    paths, dates = _paths(result, figure)
    sound = paths[~np.isnan(paths).any(axis=1)].astype(np.float64)
    if not len(sound):
        raise ValueError(f"Every path of {figure} has failed, so there is nothing to draw")
    x = _dates(dates, paths.shape[1])
    ax = _axes(ax)
    name = style.pop("label", "median")
    label = name if len(sound) == len(paths) else f"{name} ({len(paths) - len(sound):,} failed)"
    (median,) = ax.plot(x, np.median(sound, axis=0), label=label, **style)
    for place, share in enumerate(sorted(bands)):
        low, high = np.quantile(sound, [(1 - share) / 2, (1 + share) / 2], axis=0)
        ax.fill_between(
            x,
            low,
            high,
            color=median.get_color(),
            alpha=0.3 / (place + 1),
            linewidth=0,
            label=f"{100 * share:g}% of paths",
        )
    ax.set(xlabel="date", ylabel=figure.replace("_", " "))
    ax.legend(fontsize="small", loc="upper left")
    return ax


def _paths(result: Sweep | backtests.Backtest, figure: str) -> tuple[np.ndarray, Any]:
    """A figure as paths × dates, and the dates' labels."""
    if isinstance(result, Sweep):
        values, dates = result.figures.get(figure), None
    else:
        own = fields(result)
        values = (own.figures or {}).get(figure, getattr(own, figure, None))
        dates = order_of(result).get("date")
    if values is None:
        raise ValueError(f"The result has no figure {figure!r}. A sweep needs keep=[{figure!r}]")
    if np.ndim(values) != 2:
        raise ValueError(f"{figure} has shape {np.shape(values)}, but expected (paths, dates)")
    return np.asarray(values), dates


def losses(result: Fit, ax: Axes | None = None, **style: Any) -> Axes:
    """The training loss by step, and any validation loss, with a dot at its least."""
    ax = _axes(ax)
    first = 0 if result.state is None else int(result.state.step) - len(result.losses)
    steps = first + np.arange(len(result.losses))
    name = style.pop("label", "")
    ax.plot(steps, result.losses, label=f"{name} training".strip(), **style)
    if result.validation_losses is not None:
        values = np.asarray(result.validation_losses)
        style = {"linestyle": "--"} | style
        (line,) = ax.plot(steps, values, label=f"{name} validation".strip(), **style)
        if np.isfinite(values).any():
            least = np.nanargmin(values)
            ax.scatter(steps[least], values[least], color=line.get_color(), zorder=3)
    ax.set(xlabel="step", ylabel="loss")
    ax.legend(fontsize="small")
    return ax
