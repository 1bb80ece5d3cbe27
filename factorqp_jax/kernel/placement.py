"""Where an eager job runs.

An accelerator's program takes seconds to compile, and the host's far less. So a small
job goes to the host, unless the user has chosen a device for it.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import jax

from factorqp_jax.kernel import library
from factorqp_jax.options import Backend
from factorqp_jax.support.arrays import is_eager

HOST_SCENARIOS = 256


def default_platform() -> str:
    device = jax.config.values["jax_default_device"] or jax.default_backend()
    return getattr(device, "platform", device)


def may_use_host(backend: Backend) -> bool:
    """Whether the default device is an accelerator that the user did not choose explicitly."""
    chosen = jax.config.values["jax_default_device"] or jax.sharding.get_abstract_mesh().axis_names
    return (
        jax.default_backend() != "cpu"
        and not chosen
        and backend != "jax"
        and not library.obstacle()
    )


def placed(
    inputs: Any, scenarios: Callable[[], int], backend: Backend
) -> contextlib.AbstractContextManager[Any]:
    """The context in which to call a job's compiled function."""
    if not may_use_host(backend) or not is_eager():
        return contextlib.nullcontext()
    committed = any(getattr(leaf, "committed", False) for leaf in jax.tree.leaves(inputs))
    if committed or (backend == "auto" and scenarios() > HOST_SCENARIOS):
        return contextlib.nullcontext()
    return jax.default_device(jax.local_devices(backend="cpu")[0])
