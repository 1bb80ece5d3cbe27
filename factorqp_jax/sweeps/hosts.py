"""Keeps the hosts of a distributed sweep in step, so that an error on one is raised on all."""

import pickle
from collections.abc import Callable
from typing import Any

import jax
import numpy as np


def on_each(task: Callable[[], Any]) -> list[Any]:
    """Runs ``task`` on every host, and gives each all the results, or the first error."""
    if jax.process_count() == 1:
        return [task()]
    from jax.experimental.multihost_utils import process_allgather

    try:
        message = pickle.dumps((task(), None))
    except Exception as error:
        plain = type(error).__module__ == "builtins"
        message = pickle.dumps((None, error if plain else RuntimeError(repr(error))))
    longest = int(process_allgather(np.int32(len(message))).max())
    received = process_allgather(np.frombuffer(message.ljust(longest), np.uint8))
    values, errors = zip(*(pickle.loads(row.tobytes()) for row in received), strict=True)
    for host, failure in enumerate(errors):
        if failure is not None:
            failure.add_note(f"This happened on host {host}.")
            raise failure
    return list(values)


def on_leader(task: Callable[[], Any]) -> Any:
    """Runs ``task`` on the first host alone, and gives every host its result or its error."""
    return on_each(lambda: task() if jax.process_index() == 0 else None)[0]
