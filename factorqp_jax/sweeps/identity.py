"""Whether a folder holds the sweep that is being asked for."""

import hashlib
import importlib.metadata
import json
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from factorqp_jax.engines import engine_info
from factorqp_jax.labels import Labels
from factorqp_jax.sweeps.summary import Part


def _constants(program: Any) -> Iterator[Any]:
    """The numbers inside a traced program, at any depth."""
    yield from getattr(program, "consts", ())
    for equation in program.eqns:
        yield from (operand.val for operand in equation.invars if hasattr(operand, "val"))
        for inner in jax.tree.leaves(list(equation.params.values())):
            if hasattr(inner, "eqns"):
                yield from _constants(inner)


def _digest(program: Any) -> str:
    digest = hashlib.sha256(re.sub(r"0x[0-9a-f]+", "", str(program)).encode())
    for constant in _constants(program):
        if jax.dtypes.issubdtype(jax.typeof(constant).dtype, jax.dtypes.prng_key):
            constant = jax.random.key_data(constant)
        digest.update(np.asarray(constant).tobytes())
    return digest.hexdigest()


def _release() -> str:
    """A hash of this package's code, which shapes the traced program."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]


def describe(
    program: Any, key: jax.Array, count: int, figures: dict[str, Any], assets: Labels | None
) -> dict[str, Any]:
    """The manifest's fields, as they read back from JSON."""
    description = {
        "count": count,
        "key": np.asarray(jax.random.key_data(key)).tolist(),
        "figures": {
            name: [figure.dtype.name, figure.shape[1:]] for name, figure in figures.items()
        },
        "assets": assets,
        "program": _digest(program),
        "software": {
            "factorqp_jax": _release(),
            "jax": importlib.metadata.version("jax"),
            "engine": engine_info().name,
        },
    }
    return json.loads(json.dumps(description, default=str))


def require_same(
    folder: Path,
    stored: dict[str, Any],
    wanted: dict[str, Any],
    ends: Callable[[], list[Part]],
    run: Callable[[int], Part],
) -> None:
    """Raises unless the folder's sweep is the wanted one.

    ``ends()`` reads its first and last parts, and ``run(start)`` computes a part.
    """
    differences = [
        name for name in ("count", "key", "figures", "assets") if stored[name] != wanted[name]
    ]
    if not differences and stored["program"] != wanted["program"]:
        # Other software traces the same sweep differently, so there the results have to decide.
        parts = [] if stored["software"] == wanted["software"] else ends()
        if not parts or not all(_agree(part, run(part.start)) for part in parts):
            differences = ["scenarios or solve"]
    if differences:
        raise FileExistsError(
            f"{folder} holds a different sweep (other {' and '.join(differences)}), and was "
            "left as it is. Choose another folder"
        )


def _agree(stored: Part, fresh: Part) -> bool:
    size = min(stored.stop, fresh.stop) - stored.start
    for name, values in stored.figures.items():
        if values.dtype.kind == "f":
            old, new = values[:size], fresh.figures[name][:size]
            slack = np.finfo(values.dtype).eps ** 0.5 * np.nanmax(np.abs(old), initial=0)
            if not np.allclose(old, new, rtol=0, atol=slack, equal_nan=True):
                return False
    return True
