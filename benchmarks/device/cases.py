"""The jobs that are timed, in float32, and how their answers are judged."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import factorqp_jax as fq
from benchmarks import baselines, families, reference
from benchmarks.device.checks import apart, require, within
from benchmarks.device.machine import Machine
from benchmarks.device.solves import SLACK
from benchmarks.mandates import AVERSION, COSTS, LIMITS

_FULL = 32_768  # scenarios at 1000×10 with their own B, which take 1.4 GB
_JUDGED = slice(128)  # the scenarios that NumPy judges; the kernel is compared on all
_SLACK = SLACK["float32"]


class Case(NamedTuple):
    name: str
    inputs: tuple[np.ndarray, ...]  # B, V, Δ and any others, for one batch
    ours: Callable[..., Any]  # takes the options and the inputs
    plain: Callable[..., Any]  # takes the inputs
    judge: Callable[[Any, Any, Any], str]  # takes the answers of the device, kernel and plain vmap
    swept: int | None = None  # the number of scenarios, if the job draws its own

    @property
    def batch(self) -> int:
        return len(self.inputs[2])


def _single(arrays: Any) -> tuple[np.ndarray, ...]:
    return tuple(np.asarray(a, np.float32) for a in arrays)


@functools.lru_cache(1)
def _market(count: int) -> tuple[np.ndarray, ...]:
    return _single(families.market(0, (count,), 1000, 10))


def _judged(arrays: Any) -> list[np.ndarray]:
    """The first scenarios in float64. The loadings may be shared."""
    loadings, *others = arrays
    loadings = loadings[_JUDGED] if loadings.ndim == 3 else loadings
    return [np.asarray(a, float) for a in (loadings, *(other[_JUDGED] for other in others))]


def _plain(loadings: Any, v: Any, d: Any, *_: Any, differentiable: bool = False) -> Any:
    solve = functools.partial(baselines.algorithm_1, differentiable=differentiable)
    return jax.vmap(solve, (0 if loadings.ndim == 3 else None, 0, 0))(loadings, v, d)


def _min_variance(options: fq.Options, *arrays: Any) -> fq.Solution:
    return fq.min_variance(families.as_model(arrays), options=options)


def _paper(name: str, arrays: tuple[np.ndarray, ...]) -> Case:
    def judge(found: fq.Solution, host: fq.Solution, plain: Any) -> str:
        x = found.check().weights
        errors = {
            "the optimality conditions": reference.optimality_error(*_judged(arrays), x[_JUDGED]),
            "the kernel": apart(x, host.weights),
            "plain vmap": apart(x, plain),
        }
        return within(_SLACK, errors)

    return Case(name, arrays, _min_variance, jax.jit(_plain), judge)


def own_loadings(machine: Machine) -> Case:
    return _paper("1000×10, own B", _market(machine.batch(_FULL)))


def shocks(machine: Machine) -> Case:
    arrays = families.shocked(0, machine.batch(4096), families.market(0, (), 3000, 50))
    return _paper("3000×50, shocks", _single(arrays))


def fund(machine: Machine) -> Case:
    """Plain `vmap` has no limits or costs, so it solves the paper's problem on the same models."""
    arrays = _market(machine.batch(_FULL))
    shape = arrays[2].shape
    held = np.random.default_rng(2).dirichlet(np.ones(shape[1]), shape[0])
    inputs = (*arrays, *_single((families.expected_returns(1, shape), held)))

    def ours(options: fq.Options, *inputs: Any) -> fq.Solution:
        *arrays, mu, held = inputs
        given = {"constraints": fq.Constraints(**LIMITS), "trading": fq.Trading(held, **COSTS)}
        return fq.mean_variance(families.as_model(arrays), mu, AVERSION, **given, options=options)

    def judge(found: fq.Solution, host: fq.Solution, _: Any) -> str:
        *arrays, mu, held = _judged(inputs)
        terms, some = LIMITS | COSTS | {"previous": held}, found.check()[_JUDGED]
        errors = {
            "the optimality conditions": reference.fund_error(arrays, AVERSION, mu, terms, some),
            "the kernel": apart(found.weights, host.weights),
        }
        return within(_SLACK, errors)

    return Case("130/30 fund (plain vmap: long-only)", inputs, ours, jax.jit(_plain), judge)


def gradient(machine: Machine) -> Case:
    """Of the weights' return, in V and Δ."""
    score = families.expected_returns(1, (1, 1000)).astype(np.float32)

    def slopes(weights: Callable[..., Any], *arrays: Any) -> Any:
        return jax.grad(lambda *a: jnp.sum(weights(*a) * score), (1, 2))(*arrays)

    def ours(options: fq.Options, *arrays: Any) -> Any:
        return slopes(lambda *a: _min_variance(options, *a).weights, *arrays)

    def judge(found: Any, host: Any, plain: Any) -> str:
        # A gradient jumps where an asset enters, and a few scenarios are within rounding of that.
        errors = {
            name: [np.quantile(apart(a, b), 0.99) for a, b in zip(found, other, strict=True)]
            for name, other in (("the kernel", host), ("plain vmap", plain))
        }
        return within(_SLACK, errors)

    plain = functools.partial(slopes, functools.partial(_plain, differentiable=True))
    arrays = _market(machine.batch(_FULL))
    return Case("gradient at 1000×10", arrays, jax.jit(ours), jax.jit(plain), judge)


def sweep(machine: Machine) -> Case:
    """Shocks to the first of the input's models. The rest of the input shows what a chunk draws."""
    count = machine.batch(1_000_000)
    chunk = count // 2 if machine.small else count // 50
    arrays = _single(families.shocked(0, chunk, families.market(0, (), 1000, 10)))

    def generator(loadings: Any, v: Any, d: Any) -> fq.scenarios.Generator:
        return fq.scenarios.shocks(families.as_model((loadings, v[0], d[0])))

    def ours(options: fq.Options, *inputs: Any) -> fq.Sweep:
        solve = functools.partial(fq.min_variance, options=options)
        devices = list(inputs[0].devices())
        return fq.sweep(generator(*arrays), solve, count=count, devices=devices, progress=False)

    @jax.jit
    def plain_chunk(start: Any, *inputs: Any) -> Any:
        def solve(index: Any) -> Any:
            model = generator(*inputs)(jax.random.fold_in(jax.random.key(0), index))
            return baselines.algorithm_1(model.loadings, model.factor_var, model.specific_var)

        return jax.vmap(solve)(start + jnp.arange(chunk)).sum(axis=0)

    def plain(*inputs: Any) -> Any:
        return sum(plain_chunk(start, *inputs) for start in range(0, count, chunk)) / count

    def judge(found: fq.Sweep, host: fq.Sweep, plain: Any) -> str:
        require(found.num_solved == count, f"some scenarios failed: {found.failures}")
        errors = {
            "the kernel's risks": np.abs(
                found.figures["volatility"] / host.figures["volatility"] - 1
            ),
            "plain vmap's mean weights": apart([found.mean_weights], [plain]),
        }
        return within(_SLACK, errors)

    return Case("sweep of shocks at 1000×10", arrays, ours, plain, judge, swept=count)


CASES = own_loadings, fund, gradient, shocks, sweep
