"""Timing, and tables in Markdown."""

import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax


class Contender(NamedTuple):
    run: Callable[[], Any]  # returns the weights of the first `count` scenarios
    count: float
    cores: int = 1  # a one-core peer is credited with this many
    device: Any = None  # where it runs, if its result has no JAX array to show that


class Time(float):
    """Seconds, and the name of the device that spent them."""

    where: str

    def __new__(cls, value: float, where: str) -> "Time":
        made = super().__new__(cls, value)
        made.where = where
        return made

    def per(self, count: float) -> "Time":
        return Time(self / count, self.where)


def name_of(device: Any) -> str:
    return f"{device.platform}:{device.id}"


def place(result: Any) -> str:
    """The devices that hold a result. One without JAX arrays was made on the CPU."""
    arrays = (leaf for leaf in jax.tree.leaves(result) if isinstance(leaf, jax.Array))
    return "+".join(sorted({name_of(d) for array in arrays for d in array.devices()})) or "cpu"


def seconds(run: Callable[[], Any], device: Any = None) -> tuple[Time, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(run())
    taken = time.perf_counter() - start
    return Time(taken, name_of(device) if device else place(result)), result


def race(contenders: Mapping[str, Contender], rounds: int) -> dict[str, Time]:
    """The best time for one solve. Contenders take turns, so a slow spell costs them alike.

    The order is reversed in every other round, because a call that used much memory slows the next.
    """
    best = dict.fromkeys(contenders, Time(float("inf"), ""))
    order = list(contenders.items())
    for _ in range(rounds):
        for name, (run, count, cores, device) in order:
            best[name] = min(best[name], seconds(run, device)[0].per(count * cores))
        order.reverse()
    return best


def located(time: float) -> str:
    """The words that say where a time was spent. They are left out if there is only a CPU."""
    return f" on {time.where}" if isinstance(time, Time) and jax.default_backend() != "cpu" else ""


def micro(time: float) -> str:
    decimals = 0 if time >= 1e-4 else 1 if time >= 1e-6 else 3
    return f"{time * 1e6:,.{decimals}f}{located(time)}"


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
