"""Settings of the solver."""

from typing import Any, Literal

import numpy as np

from factorqp_jax.inputs.conversion import Data, as_array
from factorqp_jax.inputs.records import Record

Backend = Literal["auto", "jax", "native"]
_GAP, _MAX_NODES = 0.01, 1000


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
        gap: under discrete limits, the largest ``Solution.gap`` that counts as ``SOLVED``.
        max_nodes: the most nodes of their search. It limits the time, and is static.
    """

    _static = ("backend", "max_nodes")
    tol: Any
    max_iter: Any
    smoothing: Any  # None when it is the constant zero, which selects the exact solver
    gap: Any
    backend: Backend
    max_nodes: int

    def __init__(
        self,
        tol: Data = None,
        max_iter: Data = None,
        smoothing: Data = 0.0,
        backend: Backend = "auto",
        gap: Data = _GAP,
        max_nodes: int = _MAX_NODES,
    ) -> None:
        if backend not in ("auto", "jax", "native"):
            raise ValueError(f"backend is {backend!r}, but expected 'auto', 'jax' or 'native'")
        if not isinstance(max_nodes, int | np.integer) or not 1 <= max_nodes <= 2**22:
            raise ValueError(
                f"max_nodes is {max_nodes!r}, but expected a static integer from 1 to {2**22:,}"
            )
        numbers = tol, max_iter, smoothing, _GAP if gap is None else gap
        for name, value in zip(self._leaves, numbers, strict=True):
            if isinstance(value, int | float) and not value >= 0:
                raise ValueError(f"{name} is {value}, but expected a number that is not negative")
            self.__dict__[name] = None if value is None else as_array(name, value)
        if isinstance(smoothing, int | float | np.number) and smoothing == 0:
            self.__dict__["smoothing"] = None
        self.__dict__.update(backend=backend, max_nodes=int(max_nodes))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"gap": _GAP, "max_nodes": _MAX_NODES} | state)
