"""What a check is, and how the checks of a part are run."""

import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

# The verdicts. A note is a measurement or a target, which the last table always shows.
RIGHT, FAILED, SKIPPED, NOTE, MACHINE = "right", "FAILED", "skipped", "note", "machine"


class Row(NamedTuple):
    name: str
    verdict: str
    detail: str = ""
    times: dict[str, str] | None = None  # by contender


# A check raises if it fails. Otherwise it returns what it found, as a line or as rows.
Check = Callable[[], str | Iterable[Row]]


class Skipped(Exception):
    """The check does not apply to this machine."""


def run(checks: Mapping[str, Check]) -> Iterator[Row]:
    """The rows of every check. A failure is a row too, and the next check still runs."""
    for name, check in checks.items():
        try:
            found = check()
            yield from [Row(name, RIGHT, found)] if isinstance(found, str) else found
        except Skipped as reason:
            yield Row(name, SKIPPED, str(reason))
        except Exception as error:
            traceback.print_exc()
            yield Row(name, FAILED, f"{type(error).__name__}: {error}".splitlines()[0][:160])


def require(holds: Any, fault: str) -> None:
    if not holds:
        raise AssertionError(fault)


def within(most: float, errors: Mapping[str, Any]) -> str:
    """Requires each named error to be at most ``most``, which NaN is not, and describes them."""
    largest = {name: float(np.max(error)) for name, error in errors.items()}
    for name, error in largest.items():
        require(error <= most, f"off {name} by {error:.1e}, where {most:.0e} is allowed")
    return "off " + ", ".join(f"{name} by {error:.0e}" for name, error in largest.items())


def apart(found: Any, wanted: Any) -> np.ndarray:
    """For each index of the first axis, the largest difference over the largest wanted entry."""
    found, wanted = (np.asarray(a).reshape(len(a), -1) for a in (found, wanted))
    return np.abs(found - wanted).max(axis=1) / np.abs(wanted).max(axis=1)
