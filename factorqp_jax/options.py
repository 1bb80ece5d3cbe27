"""Settings of the solver."""

from typing import Any, Literal

import numpy as np

from factorqp_jax.support.conversion import Data, as_array
from factorqp_jax.support.records import Record

Backend = Literal["auto", "jax", "native"]


class Options(Record):
    """Settings of the solver.

    Args:
        tol: the largest ``residual`` that counts as ``SOLVED``. The default is 1e-10 in float64
            and 1e-5 in float32.
        max_iter: the most Newton steps of one solve; 500 by default.
        smoothing: τ. If positive, ``-τ Σ log(distance to each finite bound)`` is added to the
            minimised objective, so that every weight has an informative derivative.
        backend: ``"auto"`` uses the native kernel where it can serve and the JAX engine
            elsewhere. ``"jax"`` and ``"native"`` insist on one of them.
    """

    _leaves = ("tol", "max_iter", "smoothing")
    _static = ("backend",)
    tol: Any
    max_iter: Any
    smoothing: Any  # None when it is the constant zero, which selects the exact solver
    backend: Backend

    def __init__(
        self,
        tol: Data = None,
        max_iter: Data = None,
        smoothing: Data = 0.0,
        backend: Backend = "auto",
    ) -> None:
        if backend not in ("auto", "jax", "native"):
            raise ValueError(f"backend is {backend!r}, but expected 'auto', 'jax' or 'native'")
        for name, value in (("tol", tol), ("max_iter", max_iter), ("smoothing", smoothing)):
            if isinstance(value, int | float) and not value >= 0:
                raise ValueError(f"{name} is {value}, but expected a number that is not negative")
            self.__dict__[name] = None if value is None else as_array(name, value)
        if isinstance(smoothing, int | float | np.number) and smoothing == 0:
            self.__dict__["smoothing"] = None
        self.__dict__["backend"] = backend
