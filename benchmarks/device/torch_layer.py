"""The PyTorch layer, with tensors on the GPU and on the host."""

import functools
import importlib.util
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import factorqp_jax as fq
from benchmarks import families, reference
from benchmarks.device.checks import Check, Skipped, apart, require, within
from benchmarks.device.machine import Machine
from benchmarks.device.solves import SLACK


def _torch(place: str) -> tuple[Any, Any]:
    """PyTorch and the layer, if tensors can be put in that place."""
    if not importlib.util.find_spec("torch"):
        raise Skipped("PyTorch is not installed")
    import torch

    from factorqp_jax.bridges.torch import layer

    if place == "cuda" and not torch.cuda.is_available():
        raise Skipped("this PyTorch cannot use the GPU")
    return torch, layer


def solve_and_gradient(machine: Machine, place: str) -> str:
    torch, layer = _torch(place)
    arrays = families.market(0, (32,), 200, 5)

    def weights(*arrays: Any) -> Any:
        return fq.min_variance(families.as_model(arrays)).weights

    tensors = [torch.tensor(a, dtype=torch.float32, device=place).requires_grad_() for a in arrays]
    x = layer(weights)(*tensors)
    x.square().sum().backward()
    require(x.device == tensors[0].device, f"the weights are on {x.device}")
    slopes = jax.jit(jax.grad(lambda arrays: jnp.sum(weights(*arrays) ** 2)))
    wanted = machine.on_host(lambda: slopes(arrays))
    errors = {
        "the optimality conditions": reference.optimality_error(*arrays, x.detach().cpu().numpy()),
        "the kernel's gradient": list(map(apart, (t.grad.cpu().numpy() for t in tensors), wanted)),
    }
    return within(SLACK["float32"], errors)


def results_stay_with_the_tensors(_: Machine, place: str) -> str:
    """None of these results depends on a float tensor's values, which would show JAX the device."""
    torch, layer = _torch(place)
    x = torch.ones(3, device=place, requires_grad=True)
    layer(jnp.round)(x).sum().backward()
    constant = layer(lambda _: jnp.ones(2))(x)
    picked = layer(lambda i: jnp.arange(4.0)[i])(torch.tensor([3, 1], device=place))
    devices = {str(tensor.device) for tensor in (x.grad, constant, picked)}
    require(devices == {str(x.device)}, f"results are on {devices}")
    require(picked.tolist() == [3, 1], f"the entries 3 and 1 came back as {picked.tolist()}")
    return f"on {x.device}"


def results_survive_the_next_call(machine: Machine, place: str) -> str:
    """PyTorch's queue is kept busy, so that its copy of a result waits while JAX moves on."""
    torch, layer = _torch(place)
    side = 4096 if place == "cuda" and not machine.small else 64
    ballast, filled = torch.rand(side, side, device=place), layer(lambda a: a + 0.5)
    inputs = [torch.full((side, side), float(i), device=place) for i in range(20)]
    results = []
    for tensor in inputs:
        ballast @ ballast
        results.append(filled(tensor))
        jnp.full((side, side), np.nan)  # takes any memory that JAX has just freed
    spoilt = [i for i, result in enumerate(results) if not bool((result == i + 0.5).all())]
    require(not spoilt, f"results {spoilt} were overwritten")
    return f"all {len(results)} are intact"


def checks(machine: Machine) -> dict[str, Check]:
    places = ["cuda", "cpu"] if machine.device.platform == "gpu" else ["cpu"]
    every = solve_and_gradient, results_stay_with_the_tensors, results_survive_the_next_call
    return {
        f"{check.__name__.replace('_', ' ')}, {place}": functools.partial(check, machine, place)
        for place in places
        for check in every
    }
