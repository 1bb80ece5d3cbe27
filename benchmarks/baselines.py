"""The paper's Algorithm 1 as anyone would write it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.timing import Contender
from benchmarks.workloads import Workload


def _psi(xp: Any, loadings: Any, v: Any, d: Any, theta: Any) -> Any:
    """``v`` is the factors' variances, or the inverse of their covariance."""
    held = (loadings @ theta <= 1) / d
    precision = xp.diag(1 / v) if v.ndim == 1 else v
    return xp.linalg.solve(precision + (loadings.T * held[None]) @ loadings, held @ loadings)


def _weights(xp: Any, loadings: Any, d: Any, theta: Any) -> Any:
    w = xp.maximum(1 - loadings @ theta, 0) / d
    return w / w.sum()


def _iterate(loadings: Any, v: Any, d: Any) -> Any:
    zero = jnp.zeros_like(loadings[0])

    def step(state: Any) -> Any:
        return _psi(jnp, loadings, v, d, state[0]), state[0], state[2] + 1

    def moving(state: Any) -> Any:
        return jnp.any(state[0] != state[1]) & (state[2] < 100)

    return jax.lax.while_loop(moving, step, (zero, zero + 1, 0))[0]


def algorithm_1(loadings: Any, v: Any, d: Any, differentiable: bool = False) -> Any:
    """To be ``differentiable``, it takes one more step of ψ, which alone carries the derivative."""
    v = v if v.ndim == 1 else jnp.linalg.inv(v)
    with jax.default_matmul_precision("highest"):
        theta = _iterate(*jax.lax.stop_gradient((loadings, v, d)))
        if differentiable:
            theta = _psi(jnp, loadings, v, d, theta)
        return _weights(jnp, loadings, d, theta)


def numpy_iterates(loadings: np.ndarray, v: np.ndarray, d: np.ndarray) -> tuple[np.ndarray, int]:
    """θ and the steps taken, which are 100 if the iteration cycles."""
    theta, before, steps = np.zeros_like(v), np.ones_like(v), 0
    while np.any(theta != before) and steps < 100:
        theta, before, steps = _psi(np, loadings, v, d, theta), theta, steps + 1
    return theta, steps


def numpy_weights(loadings: np.ndarray, v: np.ndarray, d: np.ndarray) -> np.ndarray:
    return _weights(np, loadings, d, numpy_iterates(loadings, v, d)[0])


def numpy_loop(work: Workload, count: int, cores: int) -> Contender:
    def solve(loadings: Any, cov: Any, d: Any, _: Any) -> Any:
        return numpy_weights(loadings, np.diagonal(cov), d)

    scenarios = [work.scenario(i) for i in range(count)]
    return Contender(lambda: [solve(*scenario) for scenario in scenarios], count, cores)


def plain_vmap(work: Workload, dtype: Any = np.float64) -> Contender:
    arrays = [jnp.asarray(a, dtype) for a in work.arrays]
    solve = jax.jit(jax.vmap(algorithm_1, (0 if arrays[0].ndim == 3 else None, 0, 0)))
    return Contender(lambda: solve(*arrays), work.count)
