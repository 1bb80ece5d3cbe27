"""The chart of docs/benchmarks.md."""

from typing import Any

from benchmarks.scale import Series


def draw(comparison: dict[str, dict[str, float]], series: Series, path: str) -> Any:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 5), layout="constrained")
    axes = figure.subplot_mosaic([["peers", axis] for axis in series], width_ratios=[2, 1])
    names, seconds = zip(
        *sorted(comparison["1000×10"].items(), key=lambda item: -item[1]), strict=True
    )
    colours = ["C0" if name.startswith("factorqp") else "C7" for name in names]
    bars = axes["peers"].barh(names, [1e6 * s for s in seconds], color=colours, log=True)
    axes["peers"].bar_label(bars, fmt="{:,.0f}", padding=3)
    axes["peers"].set(xlabel="µs for a solve, 1000 assets × 10 factors", xlim=(1, 3e7 * seconds[0]))
    for axis, points in series.items():
        axes[axis].loglog([x for x, _ in points], [1e6 * y for _, y in points], marker="o")
        axes[axis].set(xlabel=axis, ylabel="µs for a solve")
        axes[axis].minorticks_off()
        axes[axis].set_ylim(bottom=min(10, axes[axis].get_ylim()[0]))
    figure.savefig(path, dpi=100)
    return figure
