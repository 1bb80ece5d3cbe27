"""Quicker compiling for a CPU, for programs that are many small loops between heavy calls."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax

# On such a program these save half of the compiler's time, and add a sixth to the run's.
_OPTIONS = {
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_use_fusion_emitters": False,  # which the newest XLA no longer has
}


def _is_known(name: str) -> bool:
    try:
        jax.jit(lambda: None, compiler_options={name: _OPTIONS[name]}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def light_jit(
    function: Callable[..., Any], static_argnums: int | tuple[int, ...]
) -> Callable[..., Any]:
    """`jit` for eager calls only. It omits options that XLA has dropped or the user has set."""
    flags = os.environ.get("XLA_FLAGS", "")
    options = {name: v for name, v in _OPTIONS.items() if name not in flags and _is_known(name)}
    return jax.jit(function, static_argnums=static_argnums, compiler_options=options)
