"""Chooses how many scenarios a chunk has on each device."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from factorqp_jax.sweeps.footprint import peak_bytes
from factorqp_jax.sweeps.moments import SLICES

# A chunk is planned to take this share of the memory that it may use.
_FILL = 0.9
# On a CPU a large chunk is slow, because glibc maps fresh pages for each array above 32 MB. The
# estimate of a chunk's bytes is up to twice the truth, so the aim is twice that size.
_CPU_BYTES = 2**26
# A chunk may grow to this many bytes, to hold enough scenarios for a shared warm start.
_CPU_MOST_BYTES = 2**28
_WARM_START_SCENARIOS = 200
# Trace this many, so that shared arrays add almost nothing to the bytes per scenario.
_TRACED_SCENARIOS = 2**14
# A sweep that may stop early checks its standard errors about this many times, but its chunks stay
# large enough to keep a device busy.
_CHECKS = 1000
_LEAST_ON_CPU = 256
_LEAST_ON_ACCELERATOR = 4096


def bytes_per_scenario(solve_all: Callable[[Array], Any], on_cpu: bool) -> int:
    """Estimates the memory of ``solve_all(indices)``. On a CPU the engine's own is negligible."""
    program = jax.make_jaxpr(solve_all)(jax.ShapeDtypeStruct((_TRACED_SCENARIOS,), np.int32))
    return max(peak_bytes(program, not on_cpu) // _TRACED_SCENARIOS, 1)


def planned_size(scenarios: int, bytes_each: int, memory: int, on_cpu: bool) -> int:
    """The size that splits one device's ``scenarios`` into equal chunks that fit in ``memory``."""
    if on_cpu:
        memory = min(memory, max(_CPU_BYTES, _WARM_START_SCENARIOS * bytes_each), _CPU_MOST_BYTES)
    largest = min(max(int(_FILL * memory) // bytes_each, 1), scenarios)
    unit = SLICES if largest >= 10 * SLICES else 1
    return math.ceil(scenarios / math.ceil(scenarios / largest) / unit) * unit


def size_between_checks(scenarios: int, on_cpu: bool) -> int:
    """The largest chunk for a sweep that may stop before one device's ``scenarios`` are done."""
    least = _LEAST_ON_CPU if on_cpu else _LEAST_ON_ACCELERATOR
    return least * math.ceil(scenarios / _CHECKS / least)


def reduced_size(size: int, needed: int, memory: int) -> int:
    """The size to use instead of one that the compiler found to need more than ``memory``."""
    return max(int(_FILL * size * memory / needed), 1)
