"""Checks the lines of an account against the totals that the file itself states."""

import itertools
import math
from collections.abc import Callable, Collection, Iterator

from factorqp_jax.files.positions.kinds import CASH, OUT, SECURITY, TOTAL, UNKNOWN
from factorqp_jax.files.positions.lines import Line

_MAX_OPTIONAL = 8  # Every subset of this many left-out lines is tried.


def agree(parts: Collection[float], total: float) -> bool:
    """Whether the parts add up to the total, given that each was rounded to the digits it shows."""
    shown = [*parts, total]
    digits = next((n for n in range(6) if all(abs(x - round(x, n)) < 1e-9 for x in shown)), 6)
    # Whole numbers may be exact, so they are not given more than a thousandth.
    rounding = min(len(shown) / 2 * 10.0**-digits, abs(total) * (1e-3 if digits == 0 else 1e-2))
    return abs(math.fsum(parts) - total) <= rounding + 1e-6 * abs(total)


def is_explained(
    total: Line, lines: list[Line], skipped: Collection[Line], file: list[Line]
) -> bool:
    """Whether a total is the sum of a natural group of the account's lines, or of the whole file.

    The lines in ``skipped`` do not count. A line that was left out may count or not.
    """
    figures: list[Callable[[Line], float]] = [lambda line: line.weight]
    if not math.isnan(total.value):
        figures = [lambda line: line.money / line.rate, lambda line: line.money]
    elif math.isnan(total.weight):
        figures = [lambda line: line.quantity]
    if math.isnan(figures[0](total)):
        return True
    for group in itertools.chain(_groups(total, lines), [file]):
        for figure in figures:
            own = [line for line in group if line not in skipped and not math.isnan(figure(line))]
            parts = [figure(line) for line in own if line.kind in (SECURITY, CASH)]
            optional = [figure(line) for line in own if line.kind == OUT and figure(line)]
            if any(agree([*parts, *more], figure(total)) for more in _subsets(optional)):
                return True
    return False


def _groups(total: Line, lines: list[Line]) -> Iterator[list[Line]]:
    """The account, its securities, its cash, each class, and the runs of lines beside the total."""
    yield lines
    for kind in (CASH, SECURITY):
        yield [line for line in lines if line.kind != kind]
    here = lines.index(total)
    for i, line in enumerate(lines):
        if i == 0 or line.kind in (TOTAL, UNKNOWN) or line.heading != lines[i - 1].heading:
            yield lines[i:here] if i < here else lines[here:i]
    yield lines[here:]
    for word in {word for line in lines for word in (*line.classes, line.currency) if word}:
        yield [line for line in lines if word in (*line.classes, line.currency)]
    if here and lines[here - 1].name and lines[here - 1].name in total.name:
        yield [line for line in lines if line.name == lines[here - 1].name]


def _subsets(values: list[float]) -> Iterator[tuple[float, ...]]:
    sizes = range(len(values) + 1) if len(values) <= _MAX_OPTIONAL else (0, len(values))
    return itertools.chain.from_iterable(itertools.combinations(values, n) for n in sizes)
