"""What this machine has."""

import contextlib
import math
import os
from pathlib import Path


def memory_bytes() -> float:
    """The physical memory, or a container's limit if that is lower. Infinite if unknown."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)


def require_room(name: str, value: object, size: float) -> None:
    """Refuses an argument whose result, of ``size`` bytes, could not be made here."""
    if size > 2**28 and size > (have := memory_bytes()) / 2:
        raise ValueError(
            f"{name} is {value}, so the result would take {size / 1e9:,.1f} GB, over half of this "
            f"machine's {have / 1e9:,.1f} GB. Lower {name}"
        )
