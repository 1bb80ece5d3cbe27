"""Conversion and shape checks for array arguments, and the pytree base of the data types."""

import functools
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from factorqp_jax.labels import Aligner, AxisLabels, is_pandas, listing, read_labels

# A number, nested list, NumPy or JAX array, or pandas object.
Data = Any

# Accelerators round float32 products to fewer bits unless asked not to.
matmul = functools.partial(jnp.matmul, precision=jax.lax.Precision.HIGHEST)


def finite(x: Array) -> Array:
    """``x`` with zeros for NaN and infinity, so that a zero cotangent times it stays zero."""
    return jnp.where(jnp.isfinite(x), x, 0)


def divide(x: Array | float, y: Array) -> Array:
    """``x / y``, but zero with a finite derivative where ``y`` is zero."""
    return jnp.where(y != 0, x / jnp.where(y != 0, y, 1), 0)


def root(x: Array) -> Array:
    """The square root, with a zero derivative at zero and at NaN."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), jax.lax.stop_gradient(x) * 0)


def varying_like(tree: Any, sources: Any) -> Any:
    """``tree``, typed under `shard_map` as varying across devices wherever a source does."""

    def axes(leaf: Any) -> frozenset[Any]:
        kind: Any = jax.typeof(leaf)
        return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma

    def cast(leaf: Any) -> Any:
        if not (missing := tuple(wanted - axes(leaf))):
            return leaf
        lax: Any = jax.lax  # JAX 0.7 has pvary, and later ones have pcast
        return (
            lax.pcast(leaf, missing, to="varying")
            if hasattr(lax, "pcast")
            else lax.pvary(leaf, missing)
        )

    wanted = frozenset[Any]().union(*map(axes, jax.tree.leaves(sources)))
    return jax.tree.map(cast, tree)


def is_traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def as_array(name: str, value: Data) -> Any:
    """A JAX array, or a Python float, which takes its precision from the other arguments."""
    if isinstance(value, int | float):
        return float(value)
    if is_pandas(value):
        try:
            single = np.all(value.dtypes == np.float32)
            value = value.to_numpy(np.float32 if single else np.float64, na_value=np.nan)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must hold numbers only: {error}") from None
    elif isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(np.result_type(value, np.float32)), np.nan)
    try:
        array = value if isinstance(value, jax.Array) else jnp.asarray(value)
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} must be a number or a rectangular array of real numbers, "
            f"but got {type(value).__name__} {value!r:.60}"
        ) from None
    if array.dtype.kind not in "fiub" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise TypeError(f"{name} must hold real numbers, but has dtype {array.dtype}")
    return array


def convert(name: str, value: Data, kinds: tuple[str, ...]) -> tuple[Any, AxisLabels]:
    """An argument as an array, and its labels. ``kinds`` says what its last axes count."""
    return as_array(name, value), read_labels(name, value, kinds) if is_pandas(value) else ()


def common_dtype(tree: Any) -> Any:
    """The widest float type among the arrays, at least float32; JAX's default if there is none."""
    types = [jax.typeof(leaf) for leaf in jax.tree.leaves(tree)]
    sizes = [
        t.dtype.itemsize for t in types if jnp.issubdtype(t.dtype, jnp.floating) and not t.weak_type
    ]
    if not sizes:
        return jnp.result_type(float)
    return np.dtype(np.float64 if max(sizes) == 8 else np.float32)


def check_shape(
    name: str, value: Any, kinds: tuple[str, ...], sizes: Mapping[str, int], stretch: bool = False
) -> tuple[int, ...]:
    """Raises unless the last axes have the sizes of ``kinds``, and returns the batch shape.

    With ``stretch``, one number may stand for a whole axis.
    """
    shape, core = np.shape(value), tuple(sizes[kind] for kind in kinds)
    split = max(len(shape) - len(core), 0)
    if shape[split:] != core and not (stretch and shape[split:] in ((), (1,))):
        expected = (
            f"(..., {', '.join(map(str, core))}), that is {' × '.join(k + 's' for k in kinds)}"
        )
        if stretch:
            expected += ", or one number. One number per scenario has shape (..., 1)"
        raise ValueError(f"{name} has shape {shape}, but expected {expected}")
    return shape[:split]


def broadcast_batches(batches: Mapping[str, tuple[int, ...]]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*batches.values())
    except ValueError:
        found = ", ".join(f"{name} {shape}" for name, shape in batches.items() if shape)
        raise ValueError(f"The leading (batch) axes do not broadcast: {found}") from None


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

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable: make a new one")

    def _with(self, **fields: Any) -> Self:
        copy = object.__new__(type(self))
        copy.__dict__.update(self.__dict__, **fields)
        return copy

    def __repr__(self) -> str:
        def brief(value: Any) -> str:
            if np.ndim(value) and hasattr(value, "dtype"):
                return f"{value.dtype}{list(value.shape)}"
            return str(value)

        shown = ((n, self.__dict__[n]) for n in (*self._leaves, *self._static) if n[0] != "_")
        fields = ", ".join(f"{name}={brief(value)}" for name, value in shown if value is not None)
        return f"{type(self).__name__}({fields})"


class Arguments(Record):
    """A record of array arguments, each of which keeps its labels until it is aligned."""

    _leaves: ClassVar[Mapping[str, tuple[str, ...]]] = {}  # what each one's last axes count
    _optional: ClassVar[tuple[str, ...]] = ()  # those that may be None
    _stretch: ClassVar[tuple[str, ...]] = ()  # those where one number may stand for the axis
    _static = ("_labels",)
    _labels: tuple[tuple[str, AxisLabels], ...]

    def _fill(self, **values: Data) -> None:
        labels = []
        for name, value in values.items():
            if value is not None or name not in self._optional:
                if isinstance(value, Mapping):
                    raise TypeError(
                        f"{name} is a mapping with keys {listing(value)}, but expected an array. "
                        "Wrap it in pandas.Series to align it by label"
                    )
                value, axes = convert(name, value, self._leaves[name])
                if axes:
                    labels.append((name, axes))
            self.__dict__[name] = value
        self.__dict__["_labels"] = tuple(labels)

    def _aligned(self, aligner: Aligner) -> Self:
        """The same arguments in the aligner's order, without labels."""
        if not self._labels:
            return self
        moved = {n: aligner.align(n, self.__dict__[n], axes) for n, axes in self._labels}
        return self._with(**moved, _labels=())

    def _batches(self, sizes: Mapping[str, int]) -> dict[str, tuple[int, ...]]:
        """Checks each argument's shape and returns its batch shape."""
        return {
            name: check_shape(name, self.__dict__[name], kinds, sizes, name in self._stretch)
            for name, kinds in self._leaves.items()
            if self.__dict__[name] is not None
        }
