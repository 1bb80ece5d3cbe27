"""The measurements behind two of the library's choices for a GPU."""

import functools
from collections.abc import Iterator
from unittest import mock

import jax

from benchmarks.device import cases, speed
from benchmarks.device.checks import NOTE, RIGHT, Check, Row, Skipped, apart, require, within
from benchmarks.device.machine import Machine
from benchmarks.device.solves import SLACK
from benchmarks.timing import times
from factorqp_jax.kernel.placement import HOST_SCENARIOS
from factorqp_jax.solver.xla.fused import FusedMatrix
from factorqp_jax.solver.xla.platforms import PLATFORMS


def fused_matrix(machine: Machine) -> Iterator[Row]:
    """The one reduction that a GPU gets for few factors, against plain matrix products."""
    if not (machine.simulated or str(machine.device).startswith("cuda")):
        raise Skipped("only a CUDA device has a fused matrix")
    contender = speed.ours(cases.own_loadings(machine), machine.device, "jax")
    timed = {}
    for name, most in (("fused", PLATFORMS["cuda"].fused_gram), ("plain products", 0)):
        with (
            mock.patch.dict(PLATFORMS, cuda=PLATFORMS["cuda"]._replace(fused_gram=most)),
            mock.patch.object(FusedMatrix, "of", wraps=FusedMatrix.of) as made,
        ):
            timed |= speed.measure({name: contender}, 1 if machine.small else 9)
        require(made.called == bool(most), f"the {name} program was not the one that ran")
    fused, plain = timed.values()
    ratio = times(plain.later / fused.later)
    yield Row("1000×10", NOTE, f"fused {fused}; plain products {plain}; fused is {ratio} as fast")
    error = apart(fused.answer.check().weights, plain.answer.check().weights)
    yield Row("the fused matrix", RIGHT, within(SLACK["float32"], {"plain products": error}))


def crossover(machine: Machine) -> Iterator[Row]:
    """The least of some batch sizes from which on the device is faster than the host's kernel."""
    whole = cases.own_loadings(machine)
    sizes = (16,) if machine.small else (16, 64, 256, 1024, 4096)
    overtakes = None
    for size in sizes:
        case = whole._replace(inputs=tuple(array[:size] for array in whole.inputs))
        contenders = {
            "device": speed.ours(case, machine.device, "jax"),
            "host": speed.ours(case, machine.host, "native"),
        }
        device, host = speed.measure(contenders, 1 if machine.small else 9).values()
        error = apart(*jax.device_get((device.answer.check().weights, host.answer.weights)))
        yield Row(f"a batch of {size:,}", NOTE, f"JAX engine {device}; kernel {host}")
        yield Row(f"a batch of {size:,}", RIGHT, within(SLACK["float32"], {"the kernel": error}))
        overtakes = (overtakes or size) if device.later < host.later else None
    if overtakes:
        repaid = (device.first - host.first) / (host.later - device.later)
        found = (
            f"from a batch of {overtakes:,}, and repays its compiling in {repaid:,.0f} scenarios"
        )
    else:
        found = f"at no batch up to {sizes[-1]:,}"
    yield Row("the device overtakes", NOTE, f"{found}. The host gets up to {HOST_SCENARIOS}")


def checks(machine: Machine) -> dict[str, Check]:
    return {
        "the fused matrix": functools.partial(fused_matrix, machine),
        "the crossover": functools.partial(crossover, machine),
    }
