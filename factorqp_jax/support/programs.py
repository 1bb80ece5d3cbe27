"""Compiles users' functions once for each thing that they do.

A Python function may read globals, attributes and arrays that have changed since it was compiled.
Its identity cannot show that, but a fresh trace does. So the trace is the key, and it is also what
runs: `contents` is the one definition of what makes two traces the same program.
"""

import collections
import enum
import hashlib
import threading
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from factorqp_jax.support.arrays import is_traced

T = TypeVar("T")
_KEPT = 64  # The cache's size. Each compiled program holds memory maps and constants.
_PLAIN = type(None), int, float, complex, str, bytes, np.dtype, np.generic, enum.Enum
# Beside the program that they evaluate, these primitives hold rules that only transformations read.
_WITH_RULES = "custom_jvp_call", "custom_vjp_call", "custom_vmap_call"

_cache: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_lock = threading.Lock()
_digests: weakref.WeakKeyDictionary[Any, "Digest"] = weakref.WeakKeyDictionary()


def is_program(value: Any) -> bool:
    return hasattr(value, "eqns")


def inner_programs(equation: Any) -> list[Any]:
    return list(filter(is_program, jax.tree.leaves(list(equation.params.values()))))


def nested(program: Any) -> Iterator[Any]:
    """A traced program and those inside it."""
    yield program
    for equation in program.eqns:
        for inner in inner_programs(equation):
            yield from nested(inner)


def calls_out(program: Any) -> bool:
    """Whether it has a callback or a foreign function, whose effects are not in the program."""
    names = (e.primitive.name for part in nested(program) for e in part.eqns)
    return any("callback" in name or "ffi" in name for name in names)


def contents(program: Any, constants: bool = True) -> Iterator[Any]:
    """All that evaluating a program depends on, in order.

    An item is text, a NumPy array, an inner program, or any other object, such as the type of a
    variable, a mesh or a callback. Without ``constants``, those count as arguments.
    """
    operations = getattr(program, "jaxpr", program)  # in newer JAX, the program itself
    numbers: dict[int, int] = {}

    def variables(listed: Any) -> Iterator[Any]:
        for variable in listed:
            if hasattr(variable, "val"):
                yield from (variable.aval, _as_numpy(variable.val))
            elif id(variable) in numbers:
                yield f"%{numbers[id(variable)]}"
            else:
                numbers[id(variable)] = len(numbers)
                yield variable.aval
        yield ";"

    yield from map(_as_numpy, getattr(program, "consts", ()) if constants else ())
    yield from variables((*operations.constvars, *operations.invars))
    for equation in operations.eqns:
        name = equation.primitive.name
        with equation.ctx.manager:  # which restores the settings under which it was traced
            partitionable = jax.threefry_partitionable.value
        yield f"{name} {partitionable}"
        for key, value in sorted(equation.params.items()):
            if name not in _WITH_RULES or is_program(value):
                yield key
                yield from _parameter(value)
        yield from variables(equation.invars)
        yield from variables(equation.outvars)
    yield from variables(operations.outvars)


def _parameter(value: Any) -> Iterator[Any]:
    if isinstance(value, _PLAIN):
        yield repr(value)
    elif isinstance(value, tuple | list):
        yield f"{len(value)} of"
        for entry in value:
            yield from _parameter(entry)
    else:
        yield value


def _as_numpy(constant: Any) -> np.ndarray:
    if jax.dtypes.issubdtype(dtype := jax.typeof(constant).dtype, jax.dtypes.prng_key):
        return np.asarray(jax.random.key_data(constant))
    return np.asarray(constant, dtype)


class Digest(NamedTuple):
    """Programs with equal digests give the same results, also under any transformation."""

    hashed: bytes  # A hash of the text and the arrays.
    objects: tuple[Hashable, ...]  # the rest, so a callback is the same only if it is that function
    rules: tuple[object, ...]  # one token for each program within that has custom rules

    def evaluated(self) -> "Digest":
        """For a program that will not be transformed. Each trace makes its rules anew."""
        return self._replace(rules=())


def digest(program: Any) -> Digest:
    """A program's identity in this process, whatever the values of its own constants."""
    operations = getattr(program, "jaxpr", program)
    if operations not in _digests:  # the programs of jitted functions come up again and again
        _digests[operations] = _digested(operations)
    return _digests[operations]


def _digested(program: Any) -> Digest:
    hashed = hashlib.sha256()
    objects: dict[Hashable, int] = {}
    rules = [object()] if any(e.primitive.name in _WITH_RULES for e in program.eqns) else []

    def add(item: Any) -> None:
        if isinstance(item, str):
            hashed.update(f"{item}\n".encode())
        elif isinstance(item, np.ndarray):
            add(f"{item.dtype}{item.shape}")
            hashed.update(item.tobytes())
        else:
            known = item if isinstance(item, Hashable) else object()
            add(f"#{objects.setdefault(known, len(objects))}")

    for item in contents(program, constants=False):
        if not is_program(item):
            add(item)
            continue
        inner = digest(item)
        rules += inner.rules
        for part in (
            inner.hashed.hex(),
            *inner.objects,
            *map(_as_numpy, getattr(item, "consts", ())),
        ):
            add(part)
    return Digest(hashed.digest(), tuple(objects), tuple(dict.fromkeys(rules)))


def remembered(key: Hashable, make: Callable[[], T]) -> T:
    """The cached result for this key, or else that of ``make()``, which is then cached."""
    with _lock:
        if key in _cache:
            _cache.move_to_end(key)
            return _cache[key]
    made = make()
    with _lock:
        _cache[key] = made
        if len(_cache) > _KEPT:
            _cache.popitem(last=False)
    return made


class Program:
    """What ``function`` does now, for arguments of these types.

    The arrays that it closes over are passed at each call, so new values in them compile nothing.
    """

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        self._operations = traced.jaxpr
        self._constants = traced.consts
        self._results = jax.tree.structure(shapes)

    def __call__(self, *arguments: Any) -> Any:
        operands = self._constants, jax.tree.leaves(arguments)
        return jax.tree.unflatten(self._results, self._jitted(is_traced(operands))(*operands))

    def memory(self, *arguments: Any) -> int:
        """Compiles it, and gives the bytes of its results and workspace, or 0 if unknown."""
        lowered = self._jitted(False).lower(self._constants, jax.tree.leaves(arguments))
        usage = lowered.compile().memory_analysis()
        return usage.temp_size_in_bytes + usage.output_size_in_bytes if usage else 0

    def _jitted(self, transformed: bool) -> Any:
        operations = self._operations
        key = digest(operations)

        def program(constants: list[Any], leaves: list[Any]) -> list[Any]:
            return jax.core.eval_jaxpr(operations, constants, *leaves)

        return remembered(key if transformed else key.evaluated(), lambda: jax.jit(program))


def prepared(function: Callable[..., T], *arguments: Any) -> Callable[..., T]:
    """`jax.jit`, for these types of arguments. It compiles only if the function does new things."""
    return function if jax.config.values["jax_disable_jit"] else Program(function, *arguments)
