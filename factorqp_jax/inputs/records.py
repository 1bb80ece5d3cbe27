"""The pytree base of the data types, and the package's own access to their insides.

Attribute names are part of the pickle format, so they stay. A leaf that a pickle lacks is None.
"""

import ast
from collections.abc import Iterable, Mapping
from types import SimpleNamespace
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import jax
import jax.export
import numpy as np

from factorqp_jax.inputs.conversion import Data, check_shape, convert, lost_digits
from factorqp_jax.inputs.labels import Aligner, AxisLabels, Labels
from factorqp_jax.support.arrays import is_traced
from factorqp_jax.support.broadcasting import gathered


def _serialise(static: tuple[Any, ...]) -> bytes:
    try:
        if ast.literal_eval(repr(static)) == static:
            return repr(static).encode()
    except (ValueError, SyntaxError):
        pass
    raise TypeError("jax.export stores only labels that are text or numbers. Use .unlabelled()")


class Record:
    """An immutable pytree. ``_leaves`` names its children and ``_static`` the rest."""

    _leaves: ClassVar[Iterable[str]] = ()
    _static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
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
        if cls.__module__.startswith("factorqp_jax."):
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
    """Every leaf as a plain array, under its name without an underscore."""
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
    """Some of a result's batch, whose shape is given."""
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


class Spec(NamedTuple):
    """What an array argument may look like."""

    kinds: tuple[str, ...] = ()  # what its last axes count
    optional: bool = False  # whether it may be None
    stretch: bool = False  # whether one number may stand for the axis
    unnamed: float | None = None  # the value for labels that it leaves out, if it may


class Arguments(Record):
    """A record of array arguments, each of which keeps its labels until it is aligned."""

    _leaves: ClassVar[Mapping[str, Spec]] = {}
    _static = ("_labels",)

    _keeps_digits: ClassVar = False  # see `widened`

    def _fill(self, **values: Data) -> None:
        digits = {}
        labels: list[tuple[str, AxisLabels]] = []
        for name, spec in self._leaves.items():
            value = values[name]
            if value is not None or not spec.optional:
                value, axes = convert(name, value, spec.kinds)
                if self._keeps_digits and (lost := lost_digits(values[name], value)) is not None:
                    digits[name] = lost
                if axes:
                    labels.append((name, axes))
            self.__dict__[name] = value
        self.__dict__["_labels"] = tuple(labels)
        if digits:
            self.__dict__["_digits"] = digits


A = TypeVar("A", bound=Arguments)


def widened(arguments: A) -> A:
    """With the numbers as they were given, if JAX was set to float32 then. A bridge needs them."""
    return replaced(arguments, **arguments.__dict__.get("_digits", {}))


def without_labels(arguments: A, kind: str, kept: Iterable[Any]) -> A:
    """Without the entries whose label of this kind is not among those ``kept``."""
    known, changes, labels = set(kept), {}, []
    for name, axes in arguments.__dict__["_labels"]:
        new = []
        for counted, axis, names in axes:
            index = [i for i, label in enumerate(names) if counted != kind or label in known]
            if len(index) < len(names) and name != "tracked":  # whose risk must not be ignored
                changes[name] = arguments.__dict__[name].take(np.array(index, int), axis)
                names = tuple(names[i] for i in index)
            new.append((counted, axis, names))
        labels.append((name, tuple(new)))
    return replaced(arguments, **changes, labels=tuple(labels))


def given(arguments: Arguments) -> list[tuple[str, Any, Spec]]:
    """The name, value and `Spec` of each argument that is present."""
    values = arguments.__dict__
    return [(n, values[n], spec) for n, spec in arguments._leaves.items() if values[n] is not None]


def aligned(arguments: A, aligner: Aligner) -> A:
    """The same arguments in the aligner's order, without labels."""
    if not (labels := arguments.__dict__["_labels"]):
        return arguments
    moved = {
        name: aligner.align(name, arguments.__dict__[name], axes, arguments._leaves[name].unnamed)
        for name, axes in labels
    }
    return replaced(arguments, **moved, labels=())


def with_assets(arguments: A, assets: Labels | None) -> A:
    """Aligned arguments with their assets' labels again, for a model in another order."""
    each = [
        n
        for n, v, spec in given(arguments)
        if spec.kinds == ("asset",) and assets and np.shape(v)[-1:] == (len(assets),)
    ]
    return replaced(arguments, labels=tuple((name, (("asset", -1, assets),)) for name in each))


def with_values(arguments: A, order: Mapping[str, Labels], **changes: Any) -> A:
    """With new values, each a number or a whole vector in this order."""
    labels = {name: axes for name, axes in arguments.__dict__["_labels"] if name not in changes}
    for name, value in changes.items():
        if np.ndim(value) and (kind := arguments._leaves[name].kinds[0]) in order:
            labels[name] = ((kind, -1, order[kind]),)
    return replaced(arguments, **changes, labels=tuple(labels.items()))


def batches_of(arguments: Arguments, sizes: Mapping[str, int]) -> dict[str, tuple[int, ...]]:
    """Checks each argument's shape and returns its batch shape."""
    return {
        name: check_shape(name, value, spec.kinds, sizes, spec.stretch)
        for name, value, spec in given(arguments)
    }
