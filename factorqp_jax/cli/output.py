"""Writes the commands' output: CSV in which names stay text, summaries and pictures."""

import csv
import re
import sys
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, TextIO

import pandas as pd

from factorqp_jax.cli.arguments import UsageError


def as_text(name: object) -> str:
    """A name that a spreadsheet will not take for a formula. The readers undo this."""
    text = str(name)
    return "'" + text if re.match(r"\s*'*\s*[=+\-@]", text) else text


def printable(name: object) -> str:
    """A name that a terminal will not take for a command."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], as_text(name))


def write_csv(frame: pd.DataFrame, path: str | None = None) -> None:
    """Writes a table with its index to a file, or to standard output."""
    with open(path, "w", encoding="utf-8", newline="") if path else nullcontext(sys.stdout) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(as_text, [*frame.index.names, *frame.columns]))
        columns = (frame.iloc[:, j].to_numpy() for j in range(frame.shape[1]))
        levels = map(frame.index.get_level_values, range(frame.index.nlevels))
        labels = (map(as_text, level.astype(str)) for level in levels)
        writer.writerows(zip(*labels, *columns, strict=True))


def print_summary(lines: dict[str, str], file: TextIO | None = None) -> None:
    """Prints to standard error by default, since standard output usually holds a table."""
    width = max(16, *map(len, lines))
    for name, text in lines.items():
        print(f"{name:<{width}} {text}", file=file or sys.stderr)


def picture(path: str | None, *drawings: Callable[[Any], Any]) -> None:
    """Saves one panel for each ``drawing(ax)``, if there is a path."""
    if path is None:
        return
    figure = new_figure(8, 2 + 3 * len(drawings))
    for panel, drawing in enumerate(drawings, 1):
        drawing(figure.add_subplot(len(drawings), 1, panel))
    figure.savefig(path)


def new_figure(width: float, height: float) -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise UsageError("--plot needs `pip install matplotlib`") from None
    return Figure(figsize=(width, height), layout="constrained")
