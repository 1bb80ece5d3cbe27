"""Traced programs as the keys of caches.

A Python function may read globals, attributes and arrays that have changed since it was compiled.
Its identity cannot show that, but a fresh trace does.
"""

import hashlib
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from factorqp_jax.support.arrays import is_traced

_digests: weakref.WeakKeyDictionary[Any, bytes] = weakref.WeakKeyDictionary()


def inner_programs(equation: Any) -> list[Any]:
    return [p for p in jax.tree.leaves(list(equation.params.values())) if hasattr(p, "eqns")]


def nested(program: Any) -> Iterator[Any]:
    """A traced program and those inside it."""
    yield program
    for equation in program.eqns:
        for inner in inner_programs(equation):
            yield from nested(inner)


def as_numpy(constant: Any) -> np.ndarray:
    if jax.dtypes.issubdtype(dtype := jax.typeof(constant).dtype, jax.dtypes.prng_key):
        return np.asarray(jax.random.key_data(constant))
    return np.asarray(constant, dtype)


def calls_out(program: Any) -> bool:
    """Whether it has a callback or a foreign function, whose doings are not in the program."""
    names = (e.primitive.name for part in nested(program) for e in part.eqns)
    return any("callback" in name or "ffi" in name for name in names)


def digest(program: Any) -> bytes:
    """A hash of its operations and numbers, and of the arrays that it holds, if it holds them."""
    operations = getattr(program, "jaxpr", program)  # in newer JAX, the program itself
    if operations not in _digests:  # the programs of jitted functions come up again and again
        _digests[operations] = _of_operations(operations)
    found = hashlib.sha256(_digests[operations])
    for constant in getattr(program, "consts", ()):
        found.update(as_numpy(constant).tobytes())
    return found.digest()


def as_it_is(function: Callable[..., Any], *arguments: Any) -> object:
    """A key for what a function does now. If it reads traced values, an object like no other."""
    program = jax.make_jaxpr(function)(*arguments)
    return object() if is_traced(program.consts) else digest(program)


def _of_operations(program: Any) -> bytes:
    numbers: dict[int, int] = {}

    def names(variables: Any) -> list[Any]:
        return [
            (
                as_numpy(v.val).tobytes()
                if hasattr(v, "val")
                else numbers.setdefault(id(v), len(numbers)),
                v.aval,
            )
            for v in variables
        ]

    def plain(value: Any) -> Any:
        """Rules for derivatives are new objects in each trace, so they are left out."""
        if hasattr(value, "eqns"):
            return digest(value)
        return value if isinstance(value, int | float | str | np.dtype | np.generic) else None

    parts = [names((*program.constvars, *program.invars))]
    for e in program.eqns:
        settings = [plain(leaf) for leaf in jax.tree.leaves(list(e.params.values()))]
        parts.append([e.primitive.name, settings, names(e.invars), names(e.outvars)])
    return hashlib.sha256(repr([*parts, names(program.outvars)]).encode()).digest()
