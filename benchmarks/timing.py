"""Timing, and tables in Markdown."""

import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax


class Contender(NamedTuple):
    run: Callable[[], Any]  # returns the weights of the first `count` scenarios
    count: float
    cores: int = 1  # a one-core peer is credited with this many


def seconds(run: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(run())
    return time.perf_counter() - start, result


def race(contenders: Mapping[str, Contender], rounds: int) -> dict[str, float]:
    """The best time for one solve. Contenders take turns, so a slow spell costs them alike.

    The order is reversed in every other round, because a call that used much memory slows the next.
    """
    best = dict.fromkeys(contenders, float("inf"))
    order = list(contenders.items())
    for _ in range(rounds):
        for name, (run, count, cores) in order:
            best[name] = min(best[name], seconds(run)[0] / count / cores)
        order.reverse()
    return best


def micro(time: float) -> str:
    return f"{time * 1e6:,.0f}" if time >= 1e-4 else f"{time * 1e6:.1f}"


def times(ratio: float) -> str:
    return f"{ratio:,.0f}×" if ratio >= 20 else f"{ratio:.1f}×"


def table(title: str, header: list[str], rows: Iterable[Iterable[Any]]) -> None:
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def goal(
    case: str, ours: float, other: float, target: float | None = None, most: bool = False
) -> list[str]:
    """A row of `goals`. With ``most``, the target caps our time over the other's."""
    ratio, within = ours / other if most else other / ours, "within " * most
    row = [case, micro(ours), micro(other), within + times(ratio)]
    if target is None:
        return [*row, "", ""]
    met = ratio <= target if most else ratio >= target
    return [*row, f"{within}{target:,}×", "met" if met else "**missed**"]


def goals(title: str, rows: Iterable[list[str]]) -> None:
    table(title, ["Case", "Ours, µs", "Other, µs", "Ratio", "Target", ""], rows)
