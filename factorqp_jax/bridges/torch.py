"""JAX functions as differentiable functions of PyTorch tensors. It needs the ``torch`` extra."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import torch

from factorqp_jax.bridges.precision import float64
from factorqp_jax.support.conversion import as_array

__all__ = ["layer"]


def _to_jax(value: Any) -> Any:
    if not isinstance(value, torch.Tensor):
        return value
    if value.dtype == torch.int64:  # which JAX would wrap
        return as_array("a tensor", value.cpu().numpy())
    return jax.dlpack.from_dlpack(value.detach().contiguous())


class _Program:
    """A compiled function of a flat list of arrays, and those of its pullbacks."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self.compiled = function, jax.jit(function)
        self.pullback = functools.cache(self._pullback)

    def _pullback(self, wanted: tuple[bool, ...]) -> "_Program":
        """From the inputs and the cotangents of the float outputs, to the wanted gradients."""

        def gradients(*arrays: Any) -> Any:
            inputs, cotangents = arrays[: len(wanted)], arrays[len(wanted) :]

            def floats(moving: list[Any]) -> list[Any]:
                merged = (a if b is None else b for a, b in zip(inputs, moving, strict=True))
                outputs = jax.tree.leaves(self.function(*merged))
                return [a for a in outputs if jnp.issubdtype(jnp.result_type(a), jnp.floating)]

            moving = [a if needed else None for a, needed in zip(inputs, wanted, strict=True)]
            return jax.vjp(floats, moving)[1](list(cotangents))[0]

        return _Program(gradients)

    def __call__(self, *inputs: Any) -> Any:
        trees: list[Any] = []
        outputs = _Call.apply(self, trees, *inputs)
        return jax.tree.unflatten(trees[0], outputs)


class _Call(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, program: _Program, trees: list[Any], *inputs: Any) -> Any:
        tensors = [a if isinstance(a, torch.Tensor) else None for a in inputs]
        with float64(any(t is not None and t.dtype == torch.float64 for t in tensors)):
            arrays, tree = jax.tree.flatten(program.compiled(*map(_to_jax, inputs)))
        # Copies, because a tensor may be changed in place and a JAX array may not.
        outputs = tuple(torch.from_dlpack(array).clone() for array in arrays)
        trees.append(tree)
        context.program, context.floats = program, [t.is_floating_point() for t in outputs]
        context.others = [a if t is None else None for a, t in zip(inputs, tensors, strict=True)]
        context.save_for_backward(*tensors)
        context.mark_non_differentiable(*(t for t in outputs if not t.is_floating_point()))
        return outputs

    @staticmethod
    def backward(context: Any, *cotangents: Any) -> Any:
        saved = zip(context.saved_tensors, context.others, strict=True)
        inputs = [other if tensor is None else tensor for tensor, other in saved]
        floats = [c for c, is_float in zip(cotangents, context.floats, strict=True) if is_float]
        return None, None, *context.program.pullback(context.needs_input_grad[2:])(*inputs, *floats)


def layer(function: Callable[..., Any]) -> Callable[..., Any]:
    """``function``, a JAX function of arrays, as a differentiable function of tensors.

    Arguments and results may be pytrees. It is compiled once for each set of shapes, and tensors
    reach it through DLPack. If one is float64, it runs in float64 whatever JAX's setting. The
    backward pass runs the function again, and is itself differentiable.
    """

    @functools.cache
    def program(tree: Any) -> _Program:
        def flat(*leaves: Any) -> Any:
            arguments, keywords = jax.tree.unflatten(tree, leaves)
            return function(*arguments, **keywords)

        return _Program(flat)

    @functools.wraps(function)
    def of_tensors(*arguments: Any, **keywords: Any) -> Any:
        leaves, tree = jax.tree.flatten((arguments, keywords))
        return program(tree)(*leaves)

    return of_tensors
