"""A sweep's folder: ``sweep.json`` and one ``.npz`` file for each part. See docs/sweeps.md.

Each file is written under a temporary name and then given its own, so a file that has its name is
whole. No part is ever changed. The manifest is replaced only to raise its count.
"""

import collections
import contextlib
import itertools
import json
import os
import time
import uuid
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from factorqp_jax.sweeps.summary import Moments, Part, Sweep, add_part

FORMAT, VERSION = "factorqp-sweep", 1
MANIFEST = "sweep.json"
_TEMPORARY = ".factorqp-partial-"
_ABANDONED = 3600  # After this many seconds, nobody is still writing a temporary file.
# Operating systems and drives put these names in a new folder.
_CLUTTER = {
    "desktop.ini",
    "thumbs.db",
    "lost+found",
    "$recycle.bin",
    "system volume information",
    "icon\r",
    "@eadir",
    "#recycle",
}


def _publish(path: Path, write: Callable[[BinaryIO], object], replace: bool = False) -> None:
    temporary = path.with_name(_TEMPORARY + uuid.uuid4().hex)
    try:
        with temporary.open("xb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        if replace:
            temporary.replace(path)
            return
        try:
            os.link(temporary, path)  # Unlike a rename, a link never replaces a file.
        except OSError:
            if path.exists():
                raise FileExistsError(
                    f"{path} appeared meanwhile. Is another sweep writing there?"
                ) from None
            temporary.rename(path)  # This file system has no links.
    except OSError as error:
        if error.errno is None:
            raise
        advice = "The parts so far are safe: run the same sweep again to resume"
        raise OSError(error.errno, f"Could not write {path}: {error.strerror}. {advice}") from error
    finally:
        temporary.unlink(missing_ok=True)


def read_manifest(folder: Path) -> dict[str, Any]:
    path = folder / MANIFEST
    if not path.is_file():
        raise FileNotFoundError(f"{folder} is not a sweep's folder: it has no {MANIFEST}")
    try:
        manifest = json.loads(path.read_text(encoding="utf-8"))
    except ValueError:
        manifest = None
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise ValueError(f"{path} is damaged, or was not written by a sweep")
    if manifest.get("version") != VERSION:
        raise ValueError(
            f"{path} has format version {manifest.get('version')}, but this release reads "
            f"{VERSION}. Upgrade factorqp_jax"
        )
    return manifest


def open_folder(folder: Path, description: dict[str, Any]) -> dict[str, Any]:
    """The manifest of the folder, which is made from ``description`` if the folder is new."""
    folder.mkdir(parents=True, exist_ok=True)
    if not (folder / MANIFEST).exists():
        if any(p.name[0] != "." and p.name.lower() not in _CLUTTER for p in folder.iterdir()):
            raise FileExistsError(
                f"{folder} holds other files and no {MANIFEST}. Choose a new or empty folder"
            )
        _write_manifest(folder, {"format": FORMAT, "version": VERSION, **description})
    return read_manifest(folder)


def _write_manifest(folder: Path, manifest: dict[str, Any], replace: bool = False) -> None:
    text = json.dumps(manifest, indent=1)
    _publish(folder / MANIFEST, lambda file: file.write(text.encode()), replace)


def extended(folder: Path, count: int) -> Sweep:
    """The folder's results, as the beginning of a sweep of ``count`` scenarios."""
    manifest = read_manifest(folder)
    result = _loaded(folder, manifest, count)
    if count > manifest["count"]:
        _write_manifest(folder, manifest | {"count": count}, replace=True)
    return result


def remove_leftovers(folder: Path, finished: bool) -> None:
    """Deletes temporary files. Until the sweep ends, recent ones may belong to a live run."""
    for path in folder.glob(_TEMPORARY + "*"):
        with contextlib.suppress(OSError):
            if finished or time.time() - path.stat().st_mtime > _ABANDONED:
                path.unlink()


def _path(folder: Path, start: int) -> Path:
    return folder / f"part-{start:010d}.npz"


def write_part(folder: Path, part: Part) -> None:
    arrays: dict[str, Any] = {f"figure_{name}": values for name, values in part.figures.items()}
    arrays |= {f"weights_{name}": values for name, values in part.moments._asdict().items()}
    _publish(_path(folder, part.start), lambda file: np.savez(file, **arrays))


def read_parts(folder: Path) -> Iterator[Part]:
    start = 0
    while (path := _path(folder, start)).exists():
        try:
            with path.open("rb") as file, np.load(file) as data:
                figures = {
                    n.removeprefix("figure_"): data[n] for n in data if n.startswith("figure_")
                }
                part = Part(
                    start, figures, Moments(*(data[f"weights_{n}"] for n in Moments._fields))
                )
            start = part.stop
        except (ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise ValueError(
                f"{path} is damaged ({error}). Delete it and the later parts, and resume"
            ) from None
        yield part
    if later := [other for other in folder.glob("part-*.npz") if other.name > path.name]:
        raise ValueError(
            f"{path} is missing, though {min(later).name} is there. Delete the later parts, and "
            "resume"
        )


def end_parts(folder: Path) -> list[Part]:
    """The first and the last part, if there are any."""
    parts = read_parts(folder)
    return [*itertools.islice(parts, 1), *collections.deque(parts, maxlen=1)]


def load_sweep(folder: str | os.PathLike[str]) -> Sweep:
    """The results that a sweep has written to ``folder`` so far."""
    manifest = read_manifest(Path(folder))
    return _loaded(Path(folder), manifest, manifest["count"])


def _loaded(folder: Path, manifest: dict[str, Any], count: int) -> Sweep:
    assets = manifest["assets"] and tuple(
        tuple(a) if isinstance(a, list) else a for a in manifest["assets"]
    )
    result = Sweep(count, assets)
    for part in read_parts(folder):
        if part.stop > count:
            raise FileExistsError(
                f"{folder} holds a different sweep (other count), with more than {count:,} "
                f"scenarios, and was left as it is. Ask for {manifest['count']:,} or more, or "
                "choose another folder"
            )
        add_part(result, part)
    return result
