"""JAX functions as differentiable functions of PyTorch tensors. It needs the ``torch`` extra."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import torch

from factorqp_jax.inputs.conversion import as_array
from factorqp_jax.support.precision import float64
from factorqp_jax.support.programs import digest, prepared, remembered

__all__ = ["layer"]

_fork = {"jax_was_running": False, "is_child": False}


def _before_fork() -> None:
    """JAX has no public way to tell whether it has started, but its threads have names."""
    for name in Path("/proc/self/task").glob("*/comm"):
        try:
            _fork["jax_was_running"] |= name.read_text().startswith(("tf_", "pjrt"))
        except OSError:  # the thread has ended
            continue


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork, after_in_child=lambda: _fork.update(is_child=_fork["jax_was_running"])
    )


def _to_jax(value: Any) -> Any:
    if not isinstance(value, torch.Tensor):
        return value
    if value.dtype == torch.int64:  # which JAX would wrap
        return as_array("a tensor", value.cpu().numpy())
    # XLA wants unpinned, aligned memory with the usual strides, also on axes of size one.
    value = value.detach().resolve_neg()
    usual = torch.empty(value.shape, device="meta").stride()
    if value.stride() != usual or value.data_ptr() % 16 or value.is_pinned():
        value = torch.empty(value.shape, dtype=value.dtype, device=value.device).copy_(value)
    return jax.dlpack.from_dlpack(value)


def _to_torch(arrays: list[Any]) -> tuple[Any, ...]:
    """Copies, because a tensor may be changed in place and a JAX array may not."""
    tensors = tuple(torch.from_dlpack(array).clone() for array in arrays)
    # A GPU copies asynchronously, and JAX reuses an array's memory as soon as the array is dropped.
    for device in {tensor.device for tensor in tensors}:
        getattr(torch, device.type).synchronize(device)
    return tensors


class _Setting(NamedTuple):
    """The precision and the device that a call's tensors ask for."""

    wide: bool
    device: Any  # a device of JAX, or None if the call has no tensors

    @classmethod
    def of(cls, leaves: list[Any]) -> "_Setting":
        """If the tensors are on the CPU and on an accelerator, the accelerator is chosen."""
        tensors = [leaf for leaf in leaves if isinstance(leaf, torch.Tensor)]
        wide = any(tensor.dtype == torch.float64 for tensor in tensors)
        if not tensors:
            return cls(wide, None)
        place = min((tensor.device for tensor in tensors), key=lambda place: place.type == "cpu")
        devices = jax.local_devices(backend="gpu" if place.type == "cuda" else place.type)
        numbered = {device.local_hardware_id: device for device in devices}
        return cls(wide, numbered[place.index or 0])

    @contextlib.contextmanager
    def in_force(self) -> Iterator[None]:
        """JAX puts a result that depends on no input on its default device, so that is set too."""
        where = jax.default_device(self.device) if self.device else contextlib.nullcontext()
        with float64(self.wide), where:
            yield

    def moved(self, value: Any) -> Any:
        is_array = isinstance(value, jax.Array)
        return jax.device_put(value, self.device) if is_array else value


def _is_float(array: Any) -> bool:
    return bool(jnp.issubdtype(jnp.result_type(array), jnp.floating))


class _Program:
    """A function from arrays to a list of arrays, and its transformations."""

    def __init__(self, function: Callable[..., list[Any]], setting: _Setting) -> None:
        self.function = function
        self.setting = setting
        self.derived = functools.cache(lambda make, how: _Program(make(self, how), setting))
        self._traces: dict[Any, Any] = {}  # by the types of the arguments

    def compiled(self, *arrays: Any) -> list[Any]:
        if (types := tuple(map(jax.typeof, arrays))) not in self._traces:
            self._traces[types] = prepared(self.function, *arrays)
        return self._traces[types](*arrays)

    def _floats(self, inputs: Any) -> Callable[[list[Any]], list[Any]]:
        def of_some(moving: list[Any]) -> list[Any]:
            merged = (a if b is None else b for a, b in zip(inputs, moving, strict=True))
            return [a for a in self.function(*merged) if _is_float(a)]

        return of_some

    def pullback(self, wanted: tuple[bool, ...]) -> Callable[..., list[Any]]:
        """From the inputs and the cotangents of the float outputs, to the wanted gradients."""

        def gradients(*arrays: Any) -> list[Any]:
            inputs, cotangents = arrays[: len(wanted)], arrays[len(wanted) :]
            moving = [a if needed else None for a, needed in zip(inputs, wanted, strict=True)]
            return jax.tree.leaves(jax.vjp(self._floats(inputs), moving)[1](list(cotangents)))

        return gradients

    def pushforward(self, given: tuple[bool, ...]) -> Callable[..., list[Any]]:
        """From the inputs and the given tangents, to those of the float outputs."""

        def tangents(*arrays: Any) -> list[Any]:
            inputs = arrays[: len(given)]
            moving = [a if moves else None for a, moves in zip(inputs, given, strict=True)]
            return jax.jvp(self._floats(inputs), [moving], [_spread(arrays[len(given) :], given)])[
                1
            ]

        return tangents

    def mapped(self, axes: tuple[int | None, ...]) -> Callable[..., list[Any]]:
        return jax.vmap(self.function, axes)


def _spread(values: Any, places: Any) -> list[Any]:
    """The values where ``places`` is true, and None elsewhere."""
    rest = iter(values)
    return [next(rest) if here else None for here in places]


class _Call(torch.autograd.Function):
    @staticmethod
    def forward(program: _Program, *inputs: Any) -> Any:
        with program.setting.in_force():
            arrays = [program.setting.moved(_to_jax(value)) for value in inputs]
            return _to_torch(program.compiled(*arrays))

    @staticmethod
    def setup_context(context: Any, given: Any, outputs: Any) -> None:
        context.program, *inputs = given
        tensors = [a if isinstance(a, torch.Tensor) else None for a in inputs]
        context.others = [a if t is None else None for a, t in zip(inputs, tensors, strict=True)]
        context.floats = [t.is_floating_point() for t in outputs]
        context.save_for_backward(*tensors)
        context.save_for_forward(*tensors)
        context.mark_non_differentiable(*(t for t in outputs if not t.is_floating_point()))

    @staticmethod
    def backward(context: Any, *cotangents: Any) -> Any:
        floats = [c for c, is_float in zip(cotangents, context.floats, strict=True) if is_float]
        wanted = context.needs_input_grad[1:]
        program = context.program.derived(_Program.pullback, wanted)
        inputs = _inputs(context)
        gradients = zip(
            _spread(_Call.apply(program, *inputs, *floats), wanted), inputs, strict=True
        )
        return None, *(None if found is None else found.to(a.device) for found, a in gradients)

    @staticmethod
    def jvp(context: Any, _: None, *tangents: Any) -> Any:
        given = tuple(t is not None and t.is_floating_point() for t in tangents)
        program = context.program.derived(_Program.pushforward, given)
        moving = (t for t, moves in zip(tangents, given, strict=True) if moves)
        return tuple(_spread(_Call.apply(program, *_inputs(context), *moving), context.floats))

    @staticmethod
    def vmap(_: Any, axes: Any, program: _Program, *inputs: Any) -> Any:
        outputs = _Call.apply(program.derived(_Program.mapped, tuple(axes[1:])), *inputs)
        return outputs, (0,) * len(outputs)


def _inputs(context: Any) -> list[Any]:
    saved = zip(context.saved_tensors, context.others, strict=True)
    return [other if tensor is None else tensor for tensor, other in saved]


def _outline(value: Any) -> Any:
    if not isinstance(value, torch.Tensor):
        return value
    dtype = jax.dtypes.canonicalize_dtype(jnp.dtype(str(value.dtype).removeprefix("torch.")))
    return jax.ShapeDtypeStruct(tuple(value.shape), dtype)


def _whole_numbers(value: Any) -> Any:
    """A tensor of integers that JAX's are too small for becomes floats, before it is traced."""
    if isinstance(value, torch.Tensor) and value.dtype == torch.int64:
        try:
            return _to_jax(value)
        except RuntimeError:  # under `torch.vmap` it has no values
            return value
    return value


class _Layer:
    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function, updated=())
        self._function = function

    def __reduce__(self) -> Any:
        return layer, (self._function,)

    def __get__(self, owner: Any, _: Any = None) -> Any:  # so that it can decorate a method
        return self if owner is None else functools.partial(self, owner)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        if _fork["is_child"]:
            raise RuntimeError(
                "A layer cannot run in a process that was forked after JAX started: it would hang. "
                "Give the DataLoader multiprocessing_context='spawn', or call the layer outside it"
            )
        leaves, tree = jax.tree.flatten((arguments, keywords))
        setting = _Setting.of(leaves)

        def flat(*leaves: Any) -> Any:
            arguments, keywords = jax.tree.unflatten(tree, leaves)
            return self._function(*arguments, **keywords)

        # A trace for each call sees what the function closes over as it is now.
        with setting.in_force():
            leaves = list(map(_whole_numbers, leaves))
            try:
                traced, shapes = jax.make_jaxpr(flat, return_shape=True)(*map(_outline, leaves))
            except RuntimeError as error:
                if "requires grad" not in str(error):
                    raise
                raise TypeError(
                    "The function of a layer uses a tensor that requires a gradient, but is not "
                    "among its arguments, so it would get none. Pass it as an argument"
                ) from None
        jaxpr, count = traced.jaxpr, len(traced.consts)
        # With rules that were made anew, the derivatives are traced again, but not compiled again.
        program = remembered(
            (_Program, digest(jaxpr), setting),
            lambda: _Program(lambda *a: jax.core.eval_jaxpr(jaxpr, a[:count], *a[count:]), setting),
        )
        # The backward pass reads these again, when the caller may have changed them.
        inputs = [
            a if isinstance(a, torch.Tensor | jax.Array | int | float) else np.array(a)
            for a in (*traced.consts, *leaves)
        ]
        return jax.tree.unflatten(jax.tree.structure(shapes), _Call.apply(program, *inputs))


def layer(function: Callable[..., Any]) -> Callable[..., Any]:
    """``function``, a JAX function of arrays, as a differentiable function of tensors.

    Arguments and results may be pytrees. It is traced at each call and compiled once for each set
    of shapes, and tensors reach it through DLPack. If one is float64, it runs in float64 whatever
    JAX's setting. It runs on the tensors' device, where its results are too. The backward pass runs
    the function again, and is itself differentiable. It works under ``torch.func`` and
    ``torch.vmap``, and can be pickled if ``function`` can.
    """
    return _Layer(function)
