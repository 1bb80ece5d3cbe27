"""Records of array arguments, such as `Constraints`, which keep their labels until they are used.

Each argument is declared once, as an `Argument`. That gives the constructor's parameter, the
attribute, the pytree's leaf and the shape that is checked.
"""

from collections.abc import Iterable, Mapping
from inspect import Parameter, Signature
from typing import TYPE_CHECKING, Any, ClassVar, Generic, NamedTuple, TypeVar, dataclass_transform

import numpy as np
from jax import Array

from factorqp_jax.inputs.conversion import Data, check_shape, convert, lost_digits
from factorqp_jax.inputs.labels import Aligner, AxisLabels, Labels
from factorqp_jax.inputs.records import Record, replaced

T = TypeVar("T")


class Spec(NamedTuple):
    """What an array argument may look like."""

    kinds: tuple[str, ...] = ()  # what its last axes count
    optional: bool = False  # whether it may be None
    stretch: bool = False  # whether one number may stand for the axis
    unnamed: float | None = None  # the value for labels that it leaves out, if it may


class Omitted(float):
    """A default of zero that, unlike a zero that is passed, leaves its term out of the problem."""


OMITTED = Omitted()


class Argument(Generic[T]):
    """Declares one argument: its default, whether it is keyword-only, and its `Spec`."""

    def __init__(
        self,
        *kinds: str,
        default: Any = Parameter.empty,
        kw_only: bool = False,
        optional: bool = False,
        stretch: bool = False,
        unnamed: float | None = None,
    ) -> None:
        optional = optional or default is None or default is OMITTED
        self.spec = Spec(kinds, optional, stretch, unnamed)
        self.default = default
        self.kw_only = kw_only

    def parameter(self, name: str) -> Parameter:
        kind = Parameter.KEYWORD_ONLY if self.kw_only else Parameter.POSITIONAL_OR_KEYWORD
        return Parameter(name, kind, default=self.default)

    if TYPE_CHECKING:  # The constructor takes any data, and the attribute is an array.

        def __get__(self, record: object, owner: type | None = None) -> T: ...
        def __set__(self, record: object, value: Data) -> None: ...


Maybe = Argument[Array | None]


@dataclass_transform(field_specifiers=(Argument,), eq_default=False)
class Arguments(Record):
    """A record whose constructor is made from the `Argument`s that it declares."""

    _static = ("_labels",)
    _keeps_digits = False  # see `widened`
    if TYPE_CHECKING:
        _specs: ClassVar[dict[str, Spec]]
        __signature__: ClassVar[Signature]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        declared = {name: getattr(cls, name) for name in cls._leaves}
        cls._specs = {name: argument.spec for name, argument in declared.items()}
        cls.__signature__ = Signature([a.parameter(n) for n, a in declared.items()])

    def __init__(self, *args: Data, **kwargs: Data) -> None:
        try:
            bound = self.__signature__.bind(*args, **kwargs)
        except TypeError as error:
            raise TypeError(f"{type(self).__name__}() {error}") from None
        bound.apply_defaults()
        self._fill(bound.arguments)
        self._finish()

    def _fill(self, values: Mapping[str, Data]) -> None:
        """Stores each argument as an array, and notes its labels."""
        digits = {}
        labels: list[tuple[str, AxisLabels]] = []
        for name, spec in self._specs.items():
            value = None if values[name] is OMITTED else values[name]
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

    def _finish(self) -> None:
        """Checks how the arguments go together."""


A = TypeVar("A", bound=Arguments)


def widened(arguments: A) -> A:
    """A copy with the numbers in float64 as they were given, even if JAX was set to float32."""
    return replaced(arguments, **arguments.__dict__.get("_digits", {}))


def without_labels(arguments: A, kind: str, kept: Iterable[Any]) -> A:
    """A copy that has only the entries whose label of this kind is among those ``kept``."""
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
    return [(n, values[n], spec) for n, spec in arguments._specs.items() if values[n] is not None]


def aligned(arguments: A, aligner: Aligner) -> A:
    """The same arguments in the aligner's order, without labels."""
    if not (labels := arguments.__dict__["_labels"]):
        return arguments
    moved = {
        name: aligner.align(name, arguments.__dict__[name], axes, arguments._specs[name].unnamed)
        for name, axes in labels
    }
    return replaced(arguments, **moved, labels=())


def with_values(arguments: A, order: Mapping[str, Labels], **changes: Any) -> A:
    """A copy with new values, each a number or a whole vector in this order."""
    labels = {name: axes for name, axes in arguments.__dict__["_labels"] if name not in changes}
    for name, value in changes.items():
        if np.ndim(value) and (kind := arguments._specs[name].kinds[0]) in order:
            labels[name] = ((kind, -1, order[kind]),)
    return replaced(arguments, **changes, labels=tuple(labels.items()))


def batches_of(arguments: Arguments, sizes: Mapping[str, int]) -> dict[str, tuple[int, ...]]:
    """Checks each argument's shape and returns its batch shape."""
    return {
        name: check_shape(name, value, spec.kinds, sizes, spec.stretch)
        for name, value, spec in given(arguments)
    }
