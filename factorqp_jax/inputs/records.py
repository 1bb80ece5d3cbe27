"""Records: the immutable pytrees that users pass and get back, and the package's access to them.

A record's leaves are its annotated attributes, in order. Their names are the pickle format, so
they never change. A leaf that an older pickle lacks is None.
"""

import ast
import inspect
from collections.abc import Iterable, Mapping
from types import SimpleNamespace
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.export
import numpy as np

from factorqp_jax.inputs.labels import Labels
from factorqp_jax.support.arrays import is_traced
from factorqp_jax.support.broadcasting import gathered


def _serialise(static: tuple[Any, ...]) -> bytes:
    try:
        if ast.literal_eval(repr(static)) == static:
            return repr(static).encode()
    except (ValueError, SyntaxError):
        pass
    raise TypeError("jax.export stores only labels that are text or numbers. Use .unlabelled()")


def _is_ours(cls: type) -> bool:
    return cls.__module__.startswith("factorqp_jax.")


class Record:
    """An immutable pytree. ``_static`` names the attributes that are not leaves."""

    _leaves: ClassVar[tuple[str, ...]] = ()
    _static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        # A `LabelledField` keeps its plain array under another name.
        declared = (name for name in inspect.get_annotations(cls) if name not in cls._static)
        stored = (getattr(vars(cls).get(name), "stored_as", name) for name in declared)
        if _is_ours(cls):
            cls._leaves = tuple(stored)

        def flatten(self: Self) -> tuple[list[Any], tuple[Any, ...]]:
            fields = self.__dict__
            return [fields[n] for n in cls._leaves], tuple(fields[n] for n in cls._static)

        def flatten_with_keys(self: Self) -> tuple[list[Any], tuple[Any, ...]]:
            leaves, static = flatten(self)
            keys = (jax.tree_util.GetAttrKey(name.lstrip("_")) for name in cls._leaves)
            return list(zip(keys, leaves, strict=True)), static

        def unflatten(static: tuple[Any, ...], leaves: Iterable[Any]) -> Any:
            self = object.__new__(cls)
            self.__dict__.update(zip(names, (*leaves, *static), strict=True))
            return self

        names = (*cls._leaves, *cls._static)
        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
        if _is_ours(cls):
            jax.export.register_pytree_node_serialization(
                cls,
                serialized_name=f"factorqp_jax.{cls.__name__}",
                serialize_auxdata=_serialise,
                deserialize_auxdata=lambda data: ast.literal_eval(bytes(data).decode()),
            )

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable: make a new one")

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(dict.fromkeys(self._leaves), **state)

    def __repr__(self) -> str:
        def brief(value: Any) -> str:
            if np.ndim(value) and hasattr(value, "dtype"):
                return f"{value.dtype}{list(value.shape)}"
            return str(value)

        shown = ((n, self.__dict__[n]) for n in (*self._leaves, *self._static) if n[0] != "_")
        fields = ", ".join(f"{name}={brief(value)}" for name, value in shown if value is not None)
        return f"{type(self).__name__}({fields})"


R = TypeVar("R", bound=Record)


def fields(record: Record) -> Any:
    """Gives every leaf as a plain array, under its name without an underscore."""
    return SimpleNamespace(**{name.lstrip("_"): record.__dict__[name] for name in record._leaves})


def replaced(record: R, **changes: Any) -> R:
    """An unchecked copy with other leaves, named as in `fields`."""
    copy = object.__new__(type(record))
    stored = {(n if n in record.__dict__ else "_" + n): value for n, value in changes.items()}
    copy.__dict__.update(record.__dict__, **stored)
    copy.__dict__.pop("_digits", None)
    return copy


def assembled(kind: type[R], **leaves: Any) -> R:
    """An unchecked record without labels. Leaves that are not given are None."""
    record = object.__new__(kind)
    record.__dict__.update(dict.fromkeys(kind._leaves), **dict.fromkeys(kind._static, ()))
    return replaced(record, **leaves)


def order_of(record: Record) -> dict[str, Labels]:
    """The labels of a model's or a result's axes, by what they count."""
    return dict(record.__dict__["_order"])


def relabelled(record: R, order: Mapping[str, Labels | None]) -> R:
    """A model or result whose axes have these labels."""
    inner = {n: relabelled(v, order) for n, v in record.__dict__.items() if isinstance(v, Record)}
    return replaced(record, **inner, order=tuple(x for x in order.items() if x[1] is not None))


def picked(result: R, shape: tuple[int, ...], index: Any) -> R:
    """The scenarios at ``index`` of a result whose batch has this ``shape``."""
    if not shape:
        raise TypeError("This result is one scenario, so it has no batch axes to index")
    if not is_traced(index):
        np.broadcast_to(False, shape)[index]  # JAX would clamp an index that is out of range
    index = index if isinstance(index, tuple) else (index,)
    some = jax.tree.map(
        lambda a: gathered(a)[(*index, *[slice(None)] * (a.ndim - len(shape)))], result
    )
    return relabelled(some, order_of(result) | {"scenario": None})


class Result(Record):
    """A record that the library builds."""

    _static = ("_order",)

    def __init__(self, **leaves: Any) -> None:
        self.__dict__.update(assembled(type(self), **leaves).__dict__)

    def unlabelled(self) -> Self:
        """The same result with arrays in place of pandas objects."""
        return relabelled(self, {})
