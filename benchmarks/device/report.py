"""The tables that end a run."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from benchmarks.device.checks import FAILED, MACHINE, RIGHT, SKIPPED, Row
from benchmarks.timing import table


class Part(NamedTuple):
    rows: list[Row]
    seconds: float


def show_times(rows: Sequence[Row]) -> None:
    """One line for each case that was timed."""
    if timed := {row.name: row.times for row in rows if row.times}:
        names = list(dict.fromkeys(name for cells in timed.values() for name in cells))
        table(
            "float32: the first call, then a scenario in a later call",
            ["Case", *names],
            ([case, *(cells.get(name, "") for name in names)] for case, cells in timed.items()),
        )


def _lines(name: str, part: Part) -> Iterator[list[str]]:
    """The checks that were right are only counted."""
    right, failed = (sum(row.verdict == kind for row in part.rows) for kind in (RIGHT, FAILED))
    measured = any(row.verdict not in (MACHINE, SKIPPED) for row in part.rows)
    verdict = FAILED if failed else "passed" if measured else SKIPPED
    yield [name, verdict, f"{right} right and {failed} failed in {part.seconds:.0f} s"]
    skipped = [row.detail for row in part.rows if row.verdict == SKIPPED]
    for reason in dict.fromkeys(skipped):
        yield ["", SKIPPED, f"{skipped.count(reason)} of its checks: {reason}"]
    for row in part.rows:
        if row.verdict not in (MACHINE, RIGHT, SKIPPED) and not row.times:
            yield ["", row.verdict, f"{row.name}: {row.detail}"]


def show(parts: Mapping[str, Part]) -> None:
    rows = [row for part in parts.values() for row in part.rows]
    print("", *dict.fromkeys(row.name for row in rows if row.verdict == MACHINE), sep="\n")
    show_times(rows)
    lines = (line for name, part in parts.items() for line in _lines(name, part))
    table("Verdicts", ["Part", "Verdict", "Found"], lines)
