"""Lets a call work in float64 without changing JAX's global setting."""

import contextlib
from typing import Any

import jax
import jax.experimental


def float64(wanted: bool = True) -> Any:
    """A context in which JAX keeps 64-bit numbers, if that is ``wanted``."""
    if not wanted:
        return contextlib.nullcontext()
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental  # where JAX 0.7 has it
    return home.enable_x64(True)
