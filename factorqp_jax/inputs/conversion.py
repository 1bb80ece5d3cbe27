"""From what users pass to arrays and labels, without changing any value beyond rounding."""

import os
import sys
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from factorqp_jax.inputs.labels import AxisLabels, is_pandas, listing, read_labels

# A number, nested list, dict, NumPy or JAX array, or pandas object.
Data = Any

_PACKAGE = os.path.dirname(os.path.dirname(__file__))


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warns from the caller's line outside this package."""
    frame: Any = sys._getframe()  # noqa: SLF001
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def _representable(name: str, value: Any) -> Any:
    """Whole numbers that JAX's integers would wrap become floats."""
    if isinstance(value, int):
        return value if abs(value) < 2**31 else float(value)
    from_numpy = bool(isinstance(value, np.ndarray | np.generic))
    if not from_numpy or not value.size:
        return value
    kept = jax.dtypes.canonicalize_dtype(value.dtype) if value.dtype.kind in "iuf" else value.dtype
    if kept == value.dtype:
        return value
    if value.dtype.kind in "iu":
        limits = np.iinfo(kept)
        fits = limits.min <= value.min() and value.max() <= limits.max
        return value if fits else value.astype(np.float64)
    tiny = np.finfo(kept).tiny
    if abs(value.flat[0]) < tiny and 0 < max(value.max(), -value.min()) < tiny:
        warn(
            f"{name} is too small for {kept} and becomes zero. Change its units, or call "
            "jax.config.update('jax_enable_x64', True)"
        )
    return value


def _from_pandas(name: str, value: Any) -> np.ndarray:
    dtypes = {value.dtype} if value.ndim == 1 else set(value.dtypes)
    if wrong := [dtype for dtype in dtypes if dtype.kind in "cmM"]:
        raise TypeError(f"{name} must hold real numbers, but has dtype {wrong[0]}")
    try:
        single = all(dtype == np.float32 for dtype in dtypes)
        return value.to_numpy(np.float32 if single else np.float64, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold numbers only: {error}") from None


def as_array(name: str, value: Data) -> Any:
    """A JAX array, or a Python float, which takes its precision from the other arguments."""
    if isinstance(value, int | float):
        return float(value)
    if is_pandas(value):
        value = _from_pandas(name, value)
    elif isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(np.result_type(value, np.float32)), np.nan)
    array = value
    try:
        if isinstance(value, list | tuple):
            array = jnp.asarray(jax.tree.map(lambda leaf: _representable(name, leaf), value))
        elif not isinstance(value, jax.Array):
            array = jnp.asarray(_representable(name, np.asarray(value)))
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
    if not isinstance(value, Mapping):
        return as_array(name, value), read_labels(name, value, kinds) if is_pandas(value) else ()
    if len(kinds) > 1 or any(np.ndim(entry) for entry in value.values()):
        raise TypeError(
            f"{name} is a dict with keys {listing(value)}, but a dict stands for a Series: one "
            "number for each label. Pass a DataFrame for a table"
        )
    entries = [np.nan if entry is None else entry for entry in value.values()]  # as in a Series
    return as_array(name, entries), (((*kinds, "scenario")[0], -1, tuple(value)),)


def lost_digits(value: Data, array: Any) -> np.ndarray | None:
    """The numbers in float64, if they are few, and ``array`` has them rounded to float32."""
    if getattr(array, "dtype", None) != np.float32 or array.size > 10**6:
        return None
    if isinstance(array, jax.core.Tracer) or isinstance(value, jax.Array):
        return None
    wide = np.array(list(value.values()) if isinstance(value, Mapping) else value, np.float64)
    return None if np.array_equal(wide, wide.astype(np.float32), equal_nan=True) else wide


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
