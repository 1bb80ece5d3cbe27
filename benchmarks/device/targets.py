"""The floors and aims for minimum variance at 1000×10 in float32, each scenario with its own B."""

from collections.abc import Iterator

from benchmarks.device.checks import FAILED, NOTE, SKIPPED, Row
from benchmarks.device.machine import Machine

# Each measure's floor and aim, which are set for an H100.
TARGETS = {"million solves a second": (1, 10), "times as fast as plain vmap": (1, 5)}
_AS_FAST_AS_AN_H100 = "H100", "H200", "B200"


def judge(machine: Machine, ours: float, plain: float) -> Iterator[Row]:
    """From the seconds for a scenario. Only a floor that an H100 or better misses is a failure."""
    if machine.device.platform != "gpu" or machine.small:
        yield Row("floors and aims", SKIPPED, "floors and aims need a GPU and the full size")
        return
    binding = any(model in machine.device.device_kind for model in _AS_FAST_AS_AN_H100)
    measured = 1e-6 / ours, plain / ours
    for (unit, (floor, aim)), found in zip(TARGETS.items(), measured, strict=True):
        marks = ", ".join(
            f"{name} of {target} {'met' if found >= target else 'missed'}"
            for name, target in (("floor", floor), ("aim", aim))
        )
        verdict = FAILED if binding and not found >= floor else NOTE
        yield Row(f"{found:.2f} {unit}", verdict, f"an H100's {marks}")
