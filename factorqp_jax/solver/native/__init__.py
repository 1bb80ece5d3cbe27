"""Loads and calls the native CPU kernel. ``FACTORQP_KERNEL`` can name a build, or be ``none``."""

import ctypes
import functools
import hashlib
import importlib.metadata
import os
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from factorqp_jax.solver.problem import Control, Problem

_HERE = Path(__file__).parent
_VECTOR_BYTES = {"avx512": 64, "avx2": 32, "baseline": 16}


class Kernel(NamedTuple):
    build: str | None  # the instruction set, or None if there is no kernel
    reason: str


def _source_hash() -> bytes:
    sources = sorted(path for path in _HERE.iterdir() if path.suffix in (".cc", ".h"))
    hashes = "".join(hashlib.sha256(path.read_bytes()).hexdigest() for path in sources)
    return hashlib.sha256(hashes.encode()).hexdigest().encode()


def _folder() -> Path | None:
    """Where the libraries are. A checkout hides the installed package, so look there too."""
    installed = importlib.metadata.distributions(name="factorqp_jax")
    folders = [_HERE, *(Path(str(d.locate_file("factorqp_jax/solver/native"))) for d in installed)]
    return next((folder for folder in folders if (folder / "kernel_baseline.so").exists()), None)


@functools.cache
def load() -> Kernel:
    """Registers the best build that this processor runs."""
    wanted, folder = os.environ.get("FACTORQP_KERNEL") or None, _folder()
    if wanted == "none":
        return Kernel(None, "FACTORQP_KERNEL=none turns the kernel off")
    if wanted and wanted not in _VECTOR_BYTES:
        raise ValueError(
            f"FACTORQP_KERNEL is {wanted!r}, but expected none or one of {list(_VECTOR_BYTES)}"
        )
    if folder is None:
        return Kernel(None, "the kernel was not built; reinstall with GCC or Clang on the PATH")
    try:
        widest = ctypes.CDLL(str(folder / "kernel_baseline.so")).factorqp_vector_bytes()
        usable = [name for name, size in _VECTOR_BYTES.items() if size <= widest]
        if wanted and wanted not in usable:
            return Kernel(None, f"this processor cannot run FACTORQP_KERNEL={wanted}")
        build = wanted or usable[0]
        library = ctypes.CDLL(str(folder / f"kernel_{build}.so"))
    except OSError as error:
        return Kernel(None, f"the kernel did not load ({error}); reinstall the package")
    library.factorqp_sources.restype = ctypes.c_char_p
    if library.factorqp_sources() != _source_hash():
        return Kernel(
            None, "the installed kernel was built from other sources; reinstall the package"
        )
    for name in ("factorqp_solve", "factorqp_tangent"):
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(getattr(library, name)), platform="cpu")
    return Kernel(build, f"the {build} build of the kernel runs on this CPU")


def obstacle(smoothed: bool) -> str | None:
    """Why the kernel cannot serve, if it cannot."""
    if smoothed:
        return "the kernel does not do smoothing"
    return None if load().build else load().reason


def call(problem: Problem, given: Any, rank: int, results: list[Any]) -> list[Array]:
    """Runs the kernel. Each operand has ``rank`` batch axes, of size 1 where it is shared."""
    absent = jnp.zeros((1,) * rank + (0,), problem.gain.dtype)
    name = "factorqp_tangent"
    if isinstance(given, Control):
        name, start = "factorqp_solve", given.start
        warm = (absent,) * 3 if start is None else (start.values, start.prices, start.duals)
        given = given.tol, given.max_iter, given.fault, *warm
    operands = (
        problem.loadings, problem.factor_cov, problem.specific_var, problem.aversion,
        absent if problem.ridge is None else problem.ridge, problem.gain, problem.offset,
        problem.lower, problem.upper, problem.row_lower, problem.row_upper, *problem.rows, *given,
    )  # fmt: skip
    sizes = {"rank": np.int32(rank), "blocks": np.int32(len(problem.rows))}
    return list(jax.ffi.ffi_call(name, results)(*operands, **sizes))
