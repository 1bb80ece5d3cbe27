"""Which eager jobs go to the host's kernel when the default device is an accelerator."""

import jax
import numpy as np
import pytest

import factorqp_jax as fq
from benchmarks.families import as_model, market
from factorqp_jax.kernel.placement import HOST_SCENARIOS

MODEL, MU = as_model(market(0, (), 4, 1)), np.linspace(0.01, 0.04, 4)


@pytest.fixture
def on_host(monkeypatch, needs_kernel):
    """Runs a job where a GPU is said to be the default, and tells whether it chose the host."""
    chosen, choose = [], jax.default_device
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax, "default_device", lambda d: (chosen.append(d), choose(d))[1])

    def run(job):
        chosen.clear()
        job()
        return [device.platform for device in chosen] == ["cpu"]

    run.choose = choose
    return run


def test_small_eager_jobs_go_to_the_host(on_host):
    assert on_host(lambda: fq.min_variance(MODEL).check())
    assert on_host(lambda: fq.efficient_frontier(MODEL, MU, 1000).check())
    returns = np.random.default_rng(0).normal(0, 0.01, (5, 4))
    assert on_host(lambda: fq.backtest(lambda now: fq.min_variance(MODEL), returns, window=1))
    assert "on the host's kernel" in fq.engine_info().reason


def test_the_size_decides_unless_the_backend_does(on_host):
    def job(count, backend):
        options = fq.Options(backend=backend)
        return lambda: fq.mean_variance(MODEL, MU, np.ones(count), options=options).check()

    assert on_host(job(HOST_SCENARIOS, "auto"))
    assert not on_host(job(HOST_SCENARIOS + 1, "auto"))
    assert on_host(job(HOST_SCENARIOS + 1, "native"))
    assert not on_host(job(1, "jax"))
    assert fq.engine_info(fq.Options(backend="native")).name == "native"


def test_a_device_that_was_chosen_is_kept(on_host):
    device = jax.devices()[0]
    assert not on_host(lambda: fq.min_variance(jax.device_put(MODEL, device)))
    assert not on_host(lambda: jax.jit(lambda: fq.min_variance(MODEL))())
    with on_host.choose(device):
        assert not on_host(lambda: fq.min_variance(MODEL))
