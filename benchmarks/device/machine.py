"""The accelerator and its host, or two CPU devices that stand in for them."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

from benchmarks.device.checks import Skipped, require
from benchmarks.peers import CORES
from benchmarks.timing import name_of, place
from factorqp_jax.kernel import library, primitive
from factorqp_jax.support.precision import float64


class Machine(NamedTuple):
    device: Any  # JAX's default
    host: Any
    small: bool  # whether to use sizes that only show that everything runs
    simulated: bool = False

    @classmethod
    def here(cls, small: bool) -> "Machine":
        return cls(jax.devices()[0], jax.local_devices(backend="cpu")[0], small)

    def describe(self) -> str:
        device, host = name_of(self.device), name_of(self.host)
        kind = "a stand-in with a GPU's program" if self.simulated else self.device.device_kind
        return (
            f"{'NO ACCELERATOR. ' * self.simulated}JAX {jax.__version__}. The device is {device}, "
            f"{kind}. The host is {host}, with {CORES} cores, where {library.load().reason}."
            f"{' The sizes are small, so the times say little.' * self.small}"
        )

    def batch(self, full: int) -> int:
        """The scenarios to time, where an accelerator takes ``full``. A CPU takes far fewer."""
        if self.small:
            return max(full // 4096, 16)
        return full // 32 if self.device.platform == "cpu" else full

    @contextlib.contextmanager
    def precision(self, dtype: Any) -> Iterator[None]:
        """float32 runs as it does by default, with JAX's 64-bit types turned off."""
        wide = np.dtype(dtype) == np.float64
        if wide and self.device.platform == "tpu":
            raise Skipped("a TPU has no float64")
        with float64(wide):
            yield

    def on_host(self, job: Callable[[], Any]) -> Any:
        """The result of a job in float64 on the host's kernel, as NumPy arrays."""
        require(not library.obstacle(), f"the host has no kernel: {library.obstacle()}")
        with float64(), jax.default_device(self.host):
            return jax.device_get(ran_on(self.host, job()))

    def on_device(self, job: Callable[..., Any], dtype: Any, *arrays: Any) -> Any:
        """The result of a job on arrays that are placed on the device, as NumPy arrays."""
        with self.precision(dtype):
            placed = jax.device_put([np.asarray(a, dtype) for a in arrays], self.device)
            return jax.device_get(ran_on(self.device, job(*placed)))


def ran_on(device: Any, result: Any) -> Any:
    """``result``, which must be held by ``device``."""
    found, wanted = place(result), name_of(device)
    require(found == wanted, f"it ran on {found}, and not on {wanted}")
    return result


def stand_in() -> Machine:
    """For the rest of the process, the library takes the first CPU device for a GPU.

    The second becomes the host. A job gets the kernel only while that is the default device, and
    otherwise gets the program that a GPU would.
    """
    library.load()
    device, host = jax.devices()[:2]
    lower = primitive._lower  # noqa: SLF001

    def lower_for_either(_: str, *operands: Any, **settings: Any) -> Any:
        on_host = jax.config.values["jax_default_device"] == host
        return lower("cpu" if on_host else "cuda", *operands, **settings)

    def local_devices(backend: str | None = None) -> list[Any]:
        return [host, device] if backend == "cpu" else [device]

    mock.patch.object(primitive, "_lower", lower_for_either).start()
    mock.patch.multiple(jax, default_backend=lambda: "gpu", local_devices=local_devices).start()
    return Machine(device, host, small=True, simulated=True)
