"""Tells the user what the reader assumed or left out."""

import contextlib
import warnings
from collections.abc import Iterator

from factorqp_jax.inputs.conversion import warn


class FileWarning(UserWarning):
    """Says what the reader assumed or left out."""


def note(message: str) -> None:
    warn(message, FileWarning)


@contextlib.contextmanager
def notes_once(heading: str) -> Iterator[None]:
    """Notes the heading, and merges the notes that say the same about several files."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FileWarning)
        yield
    note(heading)
    alike: dict[str, list[str]] = {}
    for message in (str(warning.message) for warning in caught):
        alike.setdefault(message.split(": ", 1)[-1], []).append(message)
    for first, *others in alike.values():
        note(first + f" (and in {len(others)} more files)" * bool(others))
