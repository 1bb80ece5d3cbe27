"""Decides whether a folder holds the sweep that is being asked for."""

import base64
import hashlib
import importlib.metadata
import json
import re
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from factorqp_jax.engines import engine_info
from factorqp_jax.inputs.labels import Labels
from factorqp_jax.support.programs import calls_out, contents, is_program
from factorqp_jax.sweeps.summary import Part

_BLOCKS = 256  # An array of floats is represented by at most this many sums.
# These objects say where a program runs, which does not change its results.
_PLACES = jax.sharding.Mesh, jax.sharding.AbstractMesh, jax.sharding.Sharding


def _portable(program: Any) -> Iterator[np.ndarray | str]:
    """The contents of a program and those inside it, as another process would also find them."""
    for item in contents(program):
        if is_program(item):
            yield from _portable(item)
        elif isinstance(item, np.ndarray | str):
            yield item
        elif isinstance(item, jax.core.ShapedArray):
            yield f"{item.dtype}{item.shape}"
        elif isinstance(item, frozenset):
            yield str(sorted(map(str, item)))
        elif not isinstance(item, _PLACES):
            yield re.sub(r"(?i)0x[0-9a-f]+", "", repr(item))


class Fingerprint:
    """What a traced program does, in a form that survives another machine's rounding.

    ``structure`` is a hash of everything but the program's floats. ``sums`` are weighted sums of
    the floats, and rounding may move each sum by its entry in ``slack``.
    """

    def __init__(self, program: Any) -> None:
        structure = hashlib.sha256()
        sums, slack = [np.zeros(0)], [np.zeros(0)]
        for constant in _portable(program):
            if isinstance(constant, str):
                structure.update(f"{constant}\n".encode())
                continue
            if constant.dtype.kind != "f" or not constant.size:
                structure.update(constant.tobytes())
                continue
            flat = constant.ravel().astype(np.float64)
            usual = np.abs(flat) < 1e150
            structure.update(np.where(usual, 0, np.nan_to_num(flat, nan=1)).tobytes())
            flat, size = np.where(usual, flat, 0), -(-flat.size // _BLOCKS)
            blocks = np.pad(flat, (0, -flat.size % size)).reshape(-1, size)
            sums.append(np.sum(blocks * (1.5 + np.cos(np.arange(size)) / 2), axis=1))
            share = 2e-11 if constant.itemsize == 8 else 1e-4 if flat.size > 1 else 2e-6
            typical = np.median(np.abs(flat[flat != 0])) if flat.any() else 0
            slack.append(share * (np.linalg.norm(blocks, axis=1) + typical))
        self.structure = structure.hexdigest()
        self.sums, self.slack = np.concatenate(sums), np.concatenate(slack)
        self.opaque = calls_out(program)

    def encoded(self) -> str:
        return base64.b64encode(zlib.compress(self.sums.astype("<f8").tobytes())).decode()

    def matches(self, description: dict[str, Any]) -> bool:
        if description["program"] != self.structure or "constants" not in description:
            return False
        sums = np.frombuffer(zlib.decompress(base64.b64decode(description["constants"])), "<f8")
        return sums.shape == self.sums.shape and bool(np.all(abs(sums - self.sums) <= self.slack))


def _release() -> str:
    """A hash of this package's code, which shapes the traced program."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]


def describe(
    program: Fingerprint, key: jax.Array, count: int, figures: dict[str, Any], assets: Labels | None
) -> dict[str, Any]:
    """The manifest's fields, as they read back from JSON."""
    description = {
        "count": count,
        "key": np.asarray(jax.random.key_data(key)).tolist(),
        "figures": {
            name: [figure.dtype.name, figure.shape[1:]] for name, figure in figures.items()
        },
        "assets": assets,
        # Settings such as jax_threefry_partitionable change what a key draws.
        "draws": np.asarray(jax.random.bits(jax.random.split(key)[1], (3,), np.uint32)).tolist(),
        "program": program.structure,
        "constants": program.encoded(),
        "software": {
            "factorqp_jax": _release(),
            "jax": importlib.metadata.version("jax"),
            "engine": engine_info().name,
        },
    }
    return json.loads(json.dumps(description, default=str))


def differences(stored: dict[str, Any], wanted: dict[str, Any]) -> list[str]:
    """What two descriptions differ in, other than their programs and their counts."""
    found = [name for name in ("key", "figures", "assets") if stored[name] != wanted[name]]
    if not found and stored.get("draws", wanted["draws"]) != wanted["draws"]:
        return ["random draws, as from another jax_threefry_partitionable or kind of key"]
    return found


def compare(
    stored: dict[str, Any], wanted: dict[str, Any], program: Fingerprint
) -> tuple[list[str], bool]:
    """The differences, and whether the descriptions are enough to decide."""
    if found := differences(stored, wanted):
        return found, True
    if program.matches(stored):
        return [], not program.opaque
    # Other software traces the same sweep differently, so there the results have to decide.
    if stored["software"] != wanted["software"]:
        return [], False
    return ["scenarios or solve"], True


def require_same(
    folder: Path,
    found: list[str],
    decided: bool,
    ends: Callable[[], list[Part]],
    run: Callable[[int], Part],
) -> None:
    """Raises if the folder holds another sweep.

    ``found`` lists the differences between the descriptions. Where those have not ``decided`` the
    matter, ``ends()`` reads the folder's first and last parts, and ``run(start)`` recomputes them.
    """
    if not found and not decided and not all(_agree(part, run(part.start)) for part in ends()):
        found = ["scenarios or solve"]
    if found:
        raise FileExistsError(
            f"{folder} holds a different sweep (other {' and '.join(found)}), and was "
            "left as it is. Choose another folder"
        )


def _agree(stored: Part, fresh: Part) -> bool:
    size = min(stored.stop, fresh.stop) - stored.start
    for name, values in stored.figures.items():
        old, new = values[:size], fresh.figures[name][:size]
        if values.dtype.kind == "f":
            slack = np.finfo(values.dtype).eps ** 0.5 * np.nanmax(np.abs(old), initial=0)
            if not np.allclose(old, new, rtol=0, atol=slack, equal_nan=True):
                return False
        elif name not in ("status", "iterations", "held") and np.mean(old == new) < 0.9:
            return False  # Rounding may change a few whole numbers, but not many.
    return True
