"""Times each case on the device, beside plain `vmap`, the host's kernel and a copy of the input."""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

import factorqp_jax as fq
from benchmarks.device import cases, targets
from benchmarks.device.cases import Case
from benchmarks.device.checks import NOTE, RIGHT, Check, Row, require
from benchmarks.device.machine import Machine
from benchmarks.timing import Contender, Time, micro, name_of, race, seconds
from factorqp_jax.kernel import library

ENGINE, PLAIN, KERNEL = "JAX engine", "plain vmap", "host's kernel"


class Timed(NamedTuple):
    first: Time  # the whole call, from nothing compiled
    later: Time  # for one scenario
    answer: Any

    def __str__(self) -> str:
        return f"{self.first:.2f} s, {micro(float(self.later))} µs on {self.later.where}"


def measure(contenders: Mapping[str, Contender], rounds: int) -> dict[str, Timed]:
    """The first call of each, and the best of some later rounds in which they take turns."""
    jax.clear_caches()
    firsts = {name: seconds(entry.run, entry.device) for name, entry in contenders.items()}
    later = race(contenders, rounds)
    return {name: Timed(time, later[name], answer) for name, (time, answer) in firsts.items()}


def ours(case: Case, device: Any, backend: Any) -> Contender:
    """The library's way with a case, on inputs that are already on the device."""
    inputs = jax.block_until_ready(jax.device_put(case.inputs, device))
    options = fq.Options(backend=backend)

    def run() -> Any:
        with jax.default_device(device):
            return case.ours(options, *inputs)

    return Contender(run, case.swept or case.batch, device=device if case.swept else None)


def time_case(machine: Machine, case: Case) -> dict[str, Timed]:
    """Without a kernel, that contender is left out."""
    inputs = jax.block_until_ready(jax.device_put(case.inputs, machine.device))
    copy = jax.jit(lambda arrays: jax.tree.map(jnp.copy, arrays))

    def copier(run: Callable[[], Any]) -> Contender:
        """Only the copy of V is returned, which shows the device and frees the rest."""
        return Contender(lambda: jax.block_until_ready(run())[1], case.batch)

    contenders = {
        ENGINE: ours(case._replace(inputs=inputs), machine.device, "jax"),
        PLAIN: Contender(lambda: case.plain(*inputs), case.swept or case.batch),
        **({} if library.obstacle() else {KERNEL: ours(case, machine.host, "native")}),
        "copy of the input": copier(lambda: copy(inputs)),
        "copy from the host": copier(lambda: jax.device_put(case.inputs, machine.device)),
    }
    return measure(contenders, 1 if machine.small or case.swept else 5)


def rows(machine: Machine, case: Case, timed: Mapping[str, Timed]) -> Iterator[Row]:
    """The times and then the verdict, so that a wrong answer does not cost the times."""
    name = f"{case.name}, {case.swept or case.batch:,} scenarios"
    yield Row(name, NOTE, times={contender: str(time) for contender, time in timed.items()})
    where = timed[ENGINE].later.where
    require(where == name_of(machine.device), f"the JAX engine ran on {where}")
    require(KERNEL in timed, f"the host has no kernel: {library.obstacle()}")
    answers = (timed[contender].answer for contender in (ENGINE, KERNEL, PLAIN))
    yield Row(name, RIGHT, case.judge(*jax.device_get(list(answers))))


def _check(machine: Machine, make: Callable[[Machine], Case]) -> Iterator[Row]:
    case = make(machine)
    timed = time_case(machine, case)
    if make is cases.own_loadings:
        yield from targets.judge(machine, timed[ENGINE].later, timed[PLAIN].later)
    yield from rows(machine, case, timed)


def checks(machine: Machine) -> dict[str, Check]:
    return {make.__name__: functools.partial(_check, machine, make) for make in cases.CASES}
