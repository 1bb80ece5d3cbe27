"""Loads and calls the native CPU kernel. ``FACTORQP_KERNEL`` can name a build, or be ``none``."""

import ctypes
import functools
import importlib.metadata
import os
import threading
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from factorqp_jax.kernel.build_header import source_hash

_HERE = Path(__file__).parent
_JOBS = (
    *("solve", "tangent", "relax", "plan"),
    *("gram", "spectrum", "regress"),
    *("normals", "multiples", "moments"),
)
_VECTOR_BYTES = {"avx512": 64, "avx2": 32, "baseline": 16}


class Kernel(NamedTuple):
    build: str | None  # the instruction set, or None if there is no kernel
    reason: str


def _folder() -> Path | None:
    """Where the libraries are. A checkout hides the installed package, so look there too."""
    installed = importlib.metadata.distributions(name="factorqp_jax")
    folders = [_HERE, *(Path(str(d.locate_file("factorqp_jax/kernel"))) for d in installed)]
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
        return Kernel(
            None,
            "the kernel was not built, for want of GCC or Clang, or of a jaxlib for this Python to "
            "build against. `pip install -v` shows which",
        )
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
    if library.factorqp_sources() != source_hash().encode():
        return Kernel(
            None, "the installed kernel was built from other sources; reinstall the package"
        )
    try:
        cpu = jax.local_devices(backend="cpu")[0]  # with a backend up, errors come at once
    except RuntimeError:
        return Kernel(
            None,
            "JAX was started without its CPU backend, which the kernel needs. "
            "List it last in JAX_PLATFORMS, as in JAX_PLATFORMS=cuda,cpu",
        )
    if refusal := _register(library, cpu):
        return Kernel(
            None,
            f"jaxlib {importlib.metadata.version('jaxlib')} rejects the kernel ({refusal}); "
            "reinstall the package with --no-build-isolation, or upgrade JAX",
        )
    return Kernel(build, f"the {build} build of the kernel runs on this CPU")


def _register(library: ctypes.CDLL, cpu: Any) -> str | None:
    """Registers and tries the handlers, since some jaxlibs refuse one only when it is called."""
    errors = []

    def attempt() -> None:
        try:
            for name in (f"factorqp_{job}" for job in _JOBS):
                handler = jax.ffi.pycapsule(getattr(library, name))
                jax.ffi.register_ffi_target(name, handler, platform="cpu")
            nothing = jax.ShapeDtypeStruct((), np.float32)
            attributes: dict[str, Any] = {"rank": np.int32(-1), "operands": "", "results": ""}
            with jax.default_device(cpu):
                jax.ffi.ffi_call("factorqp_solve", nothing)(**attributes).block_until_ready()
        except Exception as error:
            errors.append(str(error).splitlines()[0])

    # JAX's traces, meshes and modes belong to a thread, so a new one is free of the caller's.
    thread = threading.Thread(target=attempt)
    thread.start()
    thread.join()
    return errors[0] if errors else None


def obstacle() -> str | None:
    """Why the kernel cannot serve, if it cannot."""
    return None if load().build else load().reason


def named(tree: Any, name: str = "") -> list[tuple[str, Any]]:
    """The arrays of a tree, under the names by which the kernel asks for them."""
    if tree is None or hasattr(tree, "shape"):
        return [] if tree is None else [(name, tree)]
    if not hasattr(tree, "_asdict"):  # the items of a plain tuple share its name
        return [(name, item) for item in tree]
    prefix = f"{name}." if name else ""
    return [pair for key, value in tree._asdict().items() for pair in named(value, prefix + key)]


def run(job: str, operands: Any, rank: int, shapes: Any) -> list[Array]:
    """Runs one of the kernel's jobs. Each operand has ``rank`` batch axes, of size 1 if shared."""
    return run_named(job, named(operands), rank, shapes)


def run_named(job: str, operands: list[tuple[str, Array]], rank: int, shapes: Any) -> list[Array]:
    """Like `run`, for operands that already have their names."""
    results = named(shapes)
    return list(
        jax.ffi.ffi_call(f"factorqp_{job}", [shape for _, shape in results])(
            *(array for _, array in operands),
            rank=np.int32(rank),
            operands="".join(f"{name} " for name, _ in operands),
            results="".join(f"{name} " for name, _ in results),
        )
    )
