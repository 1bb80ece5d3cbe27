"""What a sweep keeps: figures for each scenario, and running moments of the weights."""

import html
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from factorqp_jax.inputs.frames import labelled
from factorqp_jax.inputs.labels import Labels
from factorqp_jax.status import Status, is_usable

if TYPE_CHECKING:
    import pandas as pd

ByAsset: TypeAlias = "np.ndarray | pd.Series | pd.DataFrame"


class Moments(NamedTuple):
    """Sums over the solved scenarios, for each asset."""

    solved: Any  # The number of solved scenarios. Its last axis has size 1.
    mean: Any
    squares: Any  # The sum of the squared deviations from the mean.
    held: Any  # The number of scenarios in which the weight is not zero.

    def merge(self, other: "Moments") -> "Moments":
        """Chan, Golub and LeVeque's update, in which no digits cancel."""
        solved, shift = self.solved + other.solved, other.mean - self.mean
        share = other.solved / np.maximum(solved, 1)
        squares = self.squares + other.squares + shift**2 * self.solved * share
        return Moments(solved, self.mean + shift * share, squares, self.held + other.held)


NO_MOMENTS = Moments(np.int64(0), np.float64(0), np.float64(0), np.int64(0))


class Part(NamedTuple):
    """The results of consecutive scenarios."""

    start: int
    figures: dict[str, np.ndarray]
    moments: Moments

    @property
    def stop(self) -> int:
        return self.start + len(self.figures["status"])


class Sweep:
    """The result of ``sweep`` or ``load_sweep``. Summaries cover the solved scenarios only.

    Attributes:
        count: the scenarios asked for.
        completed: how many have been run, which is fewer only for an unfinished folder.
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
        """``status``, ``iterations``, ``volatility``, ``held`` and whatever was kept, by scenario.

        Discrete limits add ``gap``. Floating-point figures are NaN where a scenario failed.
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
        """How many solves ended in each status other than ``SOLVED`` and ``FEASIBLE``."""
        return {status: n for status, n in self._counts().items() if not is_usable(status)}

    def _counts(self) -> dict[Status, int]:
        counts = np.bincount(self.status.ravel(), minlength=1)
        return {Status(code): int(n) for code, n in enumerate(counts) if n or not code}

    def _per_asset(self, name: str, total: Any, divisor: Any) -> ByAsset:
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

    def quantiles(
        self, figure: str = "volatility", levels: Sequence[float] = (0.05, 0.5, 0.95)
    ) -> np.ndarray:
        """Exact quantiles of a figure."""
        if not is_usable(self.status).any():
            return np.full(len(levels), np.nan)
        if figure not in self._figures:
            raise ValueError(
                f"The sweep kept no figure {figure!r}. It has {', '.join(self._figures)}"
            )
        values, solved = self.figures[figure], is_usable(self.status)
        if solved.ndim == 1:
            return np.quantile(values[solved], levels, axis=0)
        return np.nanquantile(
            np.where(aligned_mask(solved, values), values, np.nan), levels, axis=0
        )

    def to_frame(self) -> "pd.DataFrame":
        """The figures that are one number for each scenario, as a DataFrame."""
        import pandas as pd

        columns = {name: values for name, values in self.figures.items() if values.ndim == 1}
        return pd.DataFrame(columns).rename_axis("scenario")

    def __repr__(self) -> str:
        counts = self._counts()
        size = (
            f"{self.count:,}"
            if self.completed == self.count
            else f"{self.completed:,} of {self.count:,}"
        )
        return f"Sweep({size} scenarios: {', '.join(f'{n:,} {s.name}' for s, n in counts.items())})"

    def _repr_html_(self) -> str | None:
        if self.status.ndim > 1 or not is_usable(self.status).any():
            return None
        table = self.to_frame()[is_usable(self.status)].drop(columns="status")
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
