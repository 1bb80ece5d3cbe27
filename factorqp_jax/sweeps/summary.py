"""What a sweep keeps: figures for each scenario, and running moments of the weights."""

import html
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from factorqp_jax.inputs.frames import labelled
from factorqp_jax.inputs.labels import Labels
from factorqp_jax.status import Status, has_failed

if TYPE_CHECKING:
    import pandas as pd

ByAsset: TypeAlias = "np.ndarray | pd.Series | pd.DataFrame"


class Moments(NamedTuple):
    """Sums over the solved scenarios, for each asset's weight or each entry of a figure."""

    solved: Any  # The number of solved scenarios, in a shape that broadcasts to the others.
    mean: Any
    squares: Any  # The sum of the squared deviations from the mean.
    held: Any  # The number of scenarios in which the weight is not zero.

    def merge(self, other: "Moments") -> "Moments":
        """Chan, Golub and LeVeque's update, in which no digits cancel."""
        solved, shift = self.solved + other.solved, other.mean - self.mean
        share = other.solved / np.maximum(solved, 1)
        squares = self.squares + other.squares + shift**2 * self.solved * share
        return Moments(solved, self.mean + shift * share, squares, self.held + other.held)

    def standard_error(self) -> Any:
        """The standard error of the mean. It is NaN for fewer than two scenarios."""
        pairs = self.solved * (self.solved - 1.0)
        return np.sqrt(self.squares / np.where(pairs > 0, pairs, np.nan))


NO_MOMENTS = Moments(np.int64(0), np.float64(0), np.float64(0), np.int64(0))
# A result without weights, such as a backtest, is stored as the weights of no assets.
NO_WEIGHTS = Moments(np.zeros(1, np.int64), np.zeros(0), np.zeros(0), np.zeros(0, np.int64))


def figure_moments(status: np.ndarray, values: np.ndarray) -> Moments:
    """The moments of a figure over the scenarios that did not fail, in float64."""
    counted = aligned_mask(~has_failed(status), values)
    solved = np.sum(counted, axis=0)
    with np.errstate(invalid="ignore"):  # An infinite value gives NaN, which the caller shows.
        mean = np.sum(values, axis=0, dtype=np.float64, where=counted) / np.maximum(solved, 1)
        deviations = np.subtract(values, mean[None], dtype=np.float64)
        return Moments(solved, mean, np.sum(deviations**2, axis=0, where=counted), 0)


class Part(NamedTuple):
    """The results of consecutive scenarios."""

    start: int
    figures: dict[str, np.ndarray]
    moments: Moments

    @property
    def stop(self) -> int:
        return self.start + len(self.figures["status"])


class Sweep:
    """The result of ``sweep`` or ``load_sweep``. Summaries leave the failed scenarios out.

    Attributes:
        count: the scenarios asked for.
        completed: how many have been run, which is fewer after ``until``, or for an unfinished
            folder.
        assets: the asset labels, if the scenarios have any.
        rate: scenarios a second, once compiled; ``None`` if all were read from a folder.
    """

    def __init__(self, count: int, assets: Labels | None) -> None:
        self.count = count
        self.completed = 0
        self.assets = assets
        self._figures: dict[str, np.ndarray] = {}
        self._moments = NO_MOMENTS
        self.rate: float | None = None

    def _add(self, part: Part) -> None:
        for name, values in part.figures.items():
            if name not in self._figures:
                self._figures[name] = np.empty((self.count, *values.shape[1:]), values.dtype)
            self._figures[name][part.start : part.stop] = values
        self._moments = self._moments.merge(part.moments)
        self.completed = part.stop

    @property
    def figures(self) -> dict[str, np.ndarray]:
        """``status``, the result's own figures and whatever was kept, by scenario.

        A solution has ``iterations``, ``volatility`` and ``held``, and ``gap`` under discrete
        limits. A backtest has its summary. Floats are NaN where a scenario failed.
        """
        return {name: values[: self.completed] for name, values in self._figures.items()}

    @property
    def status(self) -> np.ndarray:
        return self.figures.get("status", np.zeros(0, np.int8))

    @property
    def num_solved(self) -> int:
        return int(np.count_nonzero(self.status == Status.SOLVED))

    @property
    def failures(self) -> dict[Status, int]:
        """How many results are left out, by status. ``FEASIBLE`` and ``RUINED`` are not."""
        return {status: n for status, n in self._counts().items() if has_failed(np.int8(status))}

    def _counts(self) -> dict[Status, int]:
        counts = np.bincount(self.status.ravel(), minlength=1)
        return {Status(code): int(n) for code, n in enumerate(counts) if n or not code}

    def _per_asset(self, name: str, total: Any, divisor: Any) -> ByAsset:
        if not np.size(total):
            raise AttributeError(
                "Only a sweep of solutions has summaries of its weights. Keep the weights as a "
                "figure, and use mean(figure)"
            )
        values = np.where(divisor > 0, total / np.maximum(divisor, 1), np.nan)
        return labelled(values, name, ("asset",), {"asset": self.assets} if self.assets else {})

    @property
    def mean_weights(self) -> ByAsset:
        """The mean of each weight."""
        return self._per_asset("mean", self._moments.mean, np.minimum(self._moments.solved, 1))

    @property
    def std_weights(self) -> ByAsset:
        """The sample standard deviation of each weight."""
        return self._per_asset("std", self._moments.squares, self._moments.solved - 1) ** 0.5

    @property
    def held_frequency(self) -> ByAsset:
        """The share of scenarios in which each weight is not zero."""
        return self._per_asset("held", self._moments.held, self._moments.solved)

    def _figure(self, name: str) -> np.ndarray:
        if not self.completed:
            return np.zeros(0)
        if name not in self._figures:
            raise ValueError(
                f"The sweep kept no figure {name!r}. It has {', '.join(self._figures)}"
            )
        return self.figures[name]

    def mean(self, figure: str) -> np.float64 | np.ndarray:
        """A figure's mean over the scenarios, without those that ``failures`` counts."""
        moments = figure_moments(self.status, self._figure(figure))
        return np.where(moments.solved > 0, moments.mean, np.nan)[()]

    def standard_error(self, figure: str) -> np.float64 | np.ndarray:
        """The standard error of ``mean(figure)``, for scenarios that are independent."""
        return figure_moments(self.status, self._figure(figure)).standard_error()

    def quantiles(
        self, figure: str = "volatility", levels: Sequence[float] = (0.05, 0.5, 0.95)
    ) -> np.ndarray:
        """Exact quantiles of a figure."""
        solved = ~has_failed(self.status)
        if not solved.any():
            return np.full(len(levels), np.nan)
        values = self._figure(figure)
        if values.dtype == bool:
            values = values.astype(np.int8)
        if solved.ndim == 1:
            return np.quantile(values[solved], levels, axis=0)
        return np.nanquantile(
            np.where(aligned_mask(solved, values), values, np.nan), levels, axis=0
        )

    def to_frame(self) -> "pd.DataFrame":
        """A DataFrame of the figures that are one number for each scenario.

        If each scenario solves a grid, there is a row for each of the grid's points, and the
        figures that are one number for each point are columns too.
        """
        import pandas as pd

        figures = self.figures
        # A dict of arrays has one status for its whole grid, so its smallest figure shows the grid.
        shapes = [values.shape for name, values in figures.items() if name != "status"]
        shape = self.status.shape
        if len(shape) == 1:
            shape = min(shapes, key=len, default=shape)
        columns = {
            name: np.broadcast_to(values.T, shape[::-1]).T.ravel()
            for name, values in figures.items()
            if values.shape == shape[: values.ndim]
        }
        if len(shape) == 1:
            return pd.DataFrame(columns).rename_axis("scenario")
        points = ["point"] if len(shape) == 2 else [f"point_{i}" for i in range(len(shape) - 1)]
        index = pd.MultiIndex.from_product([range(n) for n in shape], names=["scenario", *points])
        return pd.DataFrame(columns, index)

    def __getstate__(self) -> dict[str, Any]:
        """Leaves out the room that is reserved for scenarios which were never run."""
        if self.completed == self.count:
            return vars(self)
        return vars(self) | {"_figures": self.figures}

    def __repr__(self) -> str:
        counts = self._counts()
        size = (
            f"{self.count:,}"
            if self.completed == self.count
            else f"{self.completed:,} of {self.count:,}"
        )
        return f"Sweep({size} scenarios: {', '.join(f'{n:,} {s.name}' for s, n in counts.items())})"

    def _repr_html_(self) -> str | None:
        table = self.to_frame()
        if table.index.nlevels > 1 or table.shape[1] < 2 or has_failed(self.status).all():
            return None
        table = table[~has_failed(self.status)].drop(columns="status")
        return (
            f"<p><code>{html.escape(repr(self))}</code></p>"
            + table.describe(percentiles=[0.05, 0.5, 0.95]).to_html()
        )


def aligned_mask(solved: Any, values: Any) -> Any:
    """``solved``, shaped to broadcast against the figure ``values``.

    Where a scenario solves a grid, a figure without the grid's axes needs every point solved.
    """
    if values.shape[: solved.ndim] != solved.shape:
        solved = solved.all(axis=tuple(range(1, solved.ndim)))
    return solved.reshape(solved.shape + (1,) * (values.ndim - solved.ndim))


def add_part(sweep: Sweep, part: Part) -> None:
    sweep._add(part)  # noqa: SLF001
