"""Which engine serves a solve, and why."""

from typing import NamedTuple

import jax

from factorqp_jax.options import Options
from factorqp_jax.solver import native


class EngineInfo(NamedTuple):
    name: str  # "native" or "jax"
    reason: str

    def __str__(self) -> str:
        return f"{self.name} ({self.reason})"


def engine_info(options: Options | None = None) -> EngineInfo:
    """The engine that a solve with these options uses on JAX's default device."""
    options = options or Options()
    if options.backend == "jax":
        return EngineInfo("jax", "backend='jax' was asked for")
    device = jax.config.values["jax_default_device"] or jax.default_backend()
    platform = getattr(device, "platform", device)
    if platform != "cpu":
        return EngineInfo("jax", f"the device is a {platform}, and the kernel is for CPUs")
    obstacle = native.obstacle()
    return EngineInfo("jax", obstacle) if obstacle else EngineInfo("native", native.load().reason)
