"""Gradients, a sweep and a backtest on the device, judged in NumPy and by the host's kernel."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import factorqp_jax as fq
from benchmarks import baselines, families, reference
from benchmarks.device.checks import Check, apart, require, within
from benchmarks.device.machine import Machine
from benchmarks.device.solves import SLACK


def _history(dates: int, assets: int) -> np.ndarray:
    """Daily returns of a market with two factors."""
    rng, (loadings, v, d) = np.random.default_rng(0), families.market(0, (), assets, 2)
    common = (rng.standard_normal((dates, 2)) * v**0.5) @ loadings.T
    return (common + rng.standard_normal((dates, assets)) * d**0.5) / 16


def gradients(machine: Machine, dtype: str) -> str:
    """Of the weights and of ψ, in B, V and Δ. NumPy takes a central difference in one direction."""
    arrays, score = families.market(0, (32,), 200, 5), families.expected_returns(1, (200,))

    @jax.jit
    def slopes(*arrays: Any) -> Any:
        def of_weights(arrays: Any) -> Any:
            return jnp.sum(fq.min_variance(families.as_model(arrays)).weights * score[None])

        def of_psi(arrays: Any) -> Any:
            return jnp.sum(fq.psi(families.as_model(arrays), jnp.zeros_like(arrays[1])) ** 2)

        return *jax.grad(of_weights)(arrays), *jax.grad(of_psi)(arrays)

    rng = np.random.default_rng(2)
    direction = [a * rng.standard_normal(a.shape) for a in arrays]

    def moved(step: float) -> np.ndarray:
        shifted = (a + step * change for a, change in zip(arrays, direction, strict=True))
        return np.array(list(map(baselines.numpy_weights, *shifted))) @ score

    found, host = (
        machine.on_device(slopes, dtype, *arrays),
        machine.on_host(lambda: slopes(*arrays)),
    )
    along = sum((g * c).reshape(32, -1).sum(1) for g, c in zip(found[:3], direction, strict=True))
    wanted = (moved(1e-6) - moved(-1e-6)) / 2e-6
    by_numpy = within(max(SLACK[dtype], 1e-6), {"NumPy": apart([along], [wanted])})
    by_kernel = within(SLACK[dtype], {"the kernel": list(map(apart, found, host))})
    return f"{by_numpy}; {by_kernel}"


def sweep(machine: Machine) -> str:
    """A bootstrap, so that each chunk draws, estimates, solves and sums on the device."""
    count, memory = (24, 2**22) if machine.small else (2000, 2**29)
    returns = _history(130, 110).astype(np.float32)

    def keep(model: fq.FactorModel, solution: fq.Solution) -> dict[str, Any]:
        on_cpu = jax.lax.platform_dependent(cpu=lambda: True, default=lambda: False)
        kept = {"loadings": model.loadings, "v": model.factor_var, "d": model.specific_var}
        return kept | {"weights": solution.weights, "on_cpu": on_cpu}

    def run(device: Any) -> fq.Sweep:
        given = {"count": count, "memory": memory, "devices": [device], "progress": False}
        return fq.sweep(fq.scenarios.bootstrap(returns, 2), keep=keep, **given)

    found = run(machine.device)
    with jax.default_device(machine.host):
        host = run(machine.host)
    require(found.num_solved == count, f"some scenarios failed: {found.failures}")
    figures, x = found.figures, found.figures["weights"]
    require(np.all(figures["on_cpu"] == machine.simulated), "the sweep ran on the wrong device")
    models = (np.asarray(figures[name], float) for name in ("loadings", "v", "d"))
    errors = {
        "the optimality conditions": reference.optimality_error(*models, x),
        "NumPy's mean": apart([found.mean_weights], [x.mean(axis=0, dtype=float)]),
        "the kernel": apart(x, host.figures["weights"]),
    }
    peak = (machine.device.memory_stats() or {}).get("peak_bytes_in_use")
    usage = (
        f"; the device held {peak / 1e6:,.0f} MB, and a chunk may take {memory / 1e6:,.0f}"
        if peak
        else ""
    )
    return within(SLACK["float32"], errors) + usage


def backtest(machine: Machine, dtype: str) -> str:
    """Against a loop in NumPy, whose policy runs on the host's kernel."""
    returns = _history(60, 12)
    costs = {"linear_cost": 0.001, "impact": 0.01, "short_cost": 1e-4, "cash_return": 1e-4}

    def policy(now: Any) -> fq.Solution:
        trading = fq.Trading(now.weights, 1e-5)
        limits = fq.Constraints(-0.1, 0.3)
        return fq.min_variance(fq.estimate_pca(now.history, 2), constraints=limits, trading=trading)

    def on_host(now: Any) -> np.ndarray:
        return machine.on_host(lambda: policy(now).check().weights)

    def run(returns: Any) -> Any:
        return fq.backtest(policy, returns, window=40, every=4, **costs).returns

    wanted = reference.backtest_loop(on_host, returns, 40, 4, **costs)
    found = machine.on_device(run, dtype, returns)
    return within(SLACK[dtype], {"the loop's returns": apart([found], [wanted])})


def checks(machine: Machine) -> dict[str, Check]:
    """The sweep is first, so that the device's peak of memory is the sweep's."""
    every: dict[str, Check] = {"sweep": functools.partial(sweep, machine)}
    for dtype in ["float32"] if machine.small else SLACK:
        every[f"gradients, {dtype}"] = functools.partial(gradients, machine, dtype)
        every[f"backtest, {dtype}"] = functools.partial(backtest, machine, dtype)
    return every
