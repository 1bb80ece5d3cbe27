"""Which jobs go to the host's kernel, and which stay on the device."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import factorqp_jax as fq
from benchmarks import baselines, families
from benchmarks.device.checks import Check, apart, require, within
from benchmarks.device.machine import Machine, ran_on
from benchmarks.device.solves import SLACK
from benchmarks.timing import name_of
from factorqp_jax.kernel.placement import HOST_SCENARIOS

ARRAYS = families.market(0, (), 12, 2)
MANY = HOST_SCENARIOS + 1


def _model(*batch: int) -> fq.FactorModel:
    """Copies of one model, so that every job has the same answer."""
    loadings, v, d = ARRAYS
    return families.as_model((loadings, v, np.broadcast_to(d, (*batch, 12))))


def _solve(model: fq.FactorModel, backend: Any = "auto") -> Any:
    return fq.min_variance(model, options=fq.Options(backend=backend)).weights


def _backtest(scale: Any) -> Any:
    """Scaling the model leaves the weights as they are."""

    def policy(_: Any) -> fq.Solution:
        loadings, v, d = ARRAYS
        return fq.min_variance(families.as_model((loadings, scale * v, scale * d)))

    return fq.backtest(policy, np.zeros((2, 12)), window=1).weights


def _lands(device: Any, job: Callable[[], Any]) -> str:
    weights = np.reshape(np.asarray(ran_on(device, job())), (-1, 12))
    error = apart(weights, baselines.numpy_weights(*ARRAYS)[None])
    return f"on {name_of(device)}, {within(SLACK['float32'], {'NumPy': error})}"


def _engines() -> str:
    found = fq.engine_info()
    require(found.name == "jax" and "on the host's kernel" in found.reason, str(found))
    return str(found)


def checks(machine: Machine) -> dict[str, Check]:
    device, host = machine.device, machine.host
    jobs = {
        "a small eager solve": (host, lambda: _solve(_model(HOST_SCENARIOS))),
        "a large one": (device, lambda: _solve(_model(MANY))),
        "a large one with backend='native'": (host, lambda: _solve(_model(MANY), "native")),
        "a small one that was placed": (device, lambda: _solve(jax.device_put(_model(), device))),
        "a small one under jit": (device, lambda: jax.jit(_solve)(_model())),
        "a backtest": (host, lambda: _backtest(1.0)),
        "many under vmap": (device, lambda: jax.vmap(_backtest)(np.linspace(1, 2, MANY))),
    }
    placed = {name: functools.partial(_lands, *job) for name, job in jobs.items()}
    return {"engine_info": _engines, **placed}
