"""Finds lines that may state again what other lines hold, and must then not be added to them."""

import math
import re
from typing import NamedTuple

from factorqp_jax.files.numbers import is_missing, is_number
from factorqp_jax.files.positions.lines import Line
from factorqp_jax.files.positions.totals import agree

_SUMMARY = re.compile(r"summary|(sub)?total|position|aggregate", re.I)
_LOT = re.compile(r"(tax ?)?lot\b.*", re.I)
_RESTATED = re.compile(
    r"avail|settled|withdraw|buying|start|begin|opening|\bending|closing|verfügbar", re.I
)


class Repeat(NamedTuple):
    kept: list[Line]
    again: list[Line]  # These lines may be contained in the kept ones.
    certain: bool  # This is true if the file itself marks them so.
    adds_up: bool = True


def _size(line: Line) -> float:
    figures = (line.quantity, line.value, line.weight)
    return next((x for x in figures if not math.isnan(x)), 0.0)


def among_lots(lines: list[Line]) -> Repeat | None:
    """Of one security's lines, the summary and the tax lots that it sums up, if there is one."""
    for line in lines:
        others = [other for other in lines if other is not line]
        adds_up = agree([_size(other) for other in others], _size(line))
        if _is_marked(line, others):
            return Repeat([line], others, adds_up, adds_up)
    for line in lines:
        others = [other for other in lines if other is not line]
        if not _size(line) or not agree([_size(other) for other in others], _size(line)):
            continue
        # A summary lacks what each lot has, such as the date of its purchase.
        columns = ([other.row.cell(j) for other in others] for j in range(line.row.width))
        if any(
            is_missing(own) and not any(is_missing(c) or is_number(c) for c in cells)
            for own, cells in zip(line.row.cells, columns, strict=True)
        ):
            return Repeat([line], others, True)
        # Two lots of one size are common, so they are in doubt only if nothing tells them apart.
        alike = all(other.words == line.words for other in others)
        if alike and (len(others) > 1 or others[0].row.cells == line.row.cells):
            return Repeat([line], others, False)
    return None


def _is_marked(line: Line, others: list[Line]) -> bool:
    def says(pattern: re.Pattern[str], own: Line) -> bool:
        return any(map(pattern.fullmatch, own.words))

    summary = says(_SUMMARY, line) and not any(says(_SUMMARY, other) for other in others)
    lots = not says(_LOT, line) and all(says(_LOT, other) for other in others)
    return summary or lots or (bool(line.name) and not any(other.name for other in others))


def among_cash(lines: list[Line]) -> Repeat | None:
    """The lines of cash that equal another, sum others up, or are named as a view of the cash."""

    def amount(line: Line) -> float:
        return line.weight if math.isnan(line.money) else line.money

    def is_view(line: Line) -> bool:
        return bool(_RESTATED.search(f"{line.name} {line.description}"))

    lines = [line for line in lines if amount(line) and not math.isnan(amount(line))]
    lines = [line for line in lines if not line.declared]
    kept: list[Line] = []
    again: list[Line] = []
    for line in sorted(lines, key=is_view):
        others = [amount(other) for other in lines if other is not line]
        # Small weights are often equal by rounding.
        exact = not math.isnan(line.money)
        equal = exact and amount(line) in map(amount, kept)
        sums_up = exact and len(others) > 1 and agree(others, amount(line))
        (again if equal or sums_up or (kept and is_view(line)) else kept).append(line)
    return Repeat(kept, again, False) if again else None
