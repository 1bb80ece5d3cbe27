"""Which engine serves a solve, and why."""

from typing import NamedTuple

from factorqp_jax.kernel import library, placement
from factorqp_jax.options import Options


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
    platform = placement.default_platform()
    if placement.may_use_host(options.backend):
        if options.backend == "native":
            return EngineInfo(
                "native",
                "backend='native' sends eager jobs to the host, "
                "unless their inputs are placed on a device",
            )
        return EngineInfo(
            "jax",
            f"the device is a {platform}. But an eager job of at most "
            f"{placement.HOST_SCENARIOS} scenarios whose inputs are not placed on a device "
            "runs on the host's kernel, which compiles sooner",
        )
    obstacle = library.obstacle()
    if platform != "cpu":
        host = f"no job can go to the host: {obstacle}" if obstacle else "the kernel is for CPUs"
        return EngineInfo("jax", f"the device is a {platform}, and {host}")
    return EngineInfo("jax", obstacle) if obstacle else EngineInfo("native", library.load().reason)
