"""Quadratic programs with a factor-model matrix: batched, certified and differentiable.

The names are those of ``api.py``. They load on first use, so that the command can read its flags
without waiting for JAX.
"""

import importlib
import importlib.util
import sys
from typing import TYPE_CHECKING, Any

__version__ = "0.3.0"

if TYPE_CHECKING or "jax" in sys.modules:  # `jax.export` needs the pytrees before any name is used
    from factorqp_jax.api import *  # noqa: F403

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name.isidentifier() and importlib.util.find_spec(f"{__name__}.{name}"):
            return importlib.import_module(f"{__name__}.{name}")
        if name == "__all__" or not name.startswith("_"):
            api = importlib.import_module(f"{__name__}.api")
            if name in ("__all__", *api.__all__):
                return globals().setdefault(name, getattr(api, name))
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__getattr__("__all__")})
