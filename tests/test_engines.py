"""What `engine_info` and the kernel's loader say on a machine with an accelerator."""

import jax
import pytest

import factorqp_jax as fq
from factorqp_jax.kernel import library


@pytest.fixture
def on_a_gpu(monkeypatch, needs_kernel):
    """A GPU is said to be the default device, and the kernel is loaded anew."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(library, "load", library.load.__wrapped__)


@pytest.mark.parametrize("backend", ["auto", "native"])
def test_a_missing_kernel_is_reported(on_a_gpu, monkeypatch, backend):
    monkeypatch.setenv("FACTORQP_KERNEL", "none")
    assert str(fq.engine_info(fq.Options(backend=backend))) == (
        "jax (the device is a gpu, and no job can go to the host: "
        "FACTORQP_KERNEL=none turns the kernel off)"
    )


def test_a_missing_cpu_backend_is_not_blamed_on_the_kernel(on_a_gpu, monkeypatch):
    def local_devices(backend=None):
        raise RuntimeError(f"Unknown backend {backend}")

    monkeypatch.setattr(jax, "local_devices", local_devices)
    reason = fq.engine_info().reason
    assert "JAX_PLATFORMS=cuda,cpu" in reason
    assert "reinstall" not in reason
