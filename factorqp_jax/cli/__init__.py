"""The ``factorqp`` command. JAX is imported only once the flags have been read."""

import contextlib
import importlib
import io
import os
import re
import signal
import sys
import threading
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from factorqp_jax.cli.arguments import UsageError, parser

_DAMAGED_ENTRY = re.compile(r"Error reading persistent compilation cache entry for '(\w+)'")
_own_cache: list[Path] = []  # This holds the folder of compiled programs if the command chose it.


def _say(kind: str, message: object) -> None:
    print(f"factorqp: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def _show_warning(message: Any, *_: Any) -> None:
    # JAX never replaces an entry that was cut short. It writes a new one if the old has gone.
    damaged = _DAMAGED_ENTRY.match(str(message))
    if damaged and _own_cache:
        for entry in _own_cache[0].glob(f"{damaged[1]}-*"):
            entry.unlink(missing_ok=True)
    else:
        _say("note", message)


def _write_utf8() -> None:
    """Sets the streams to UTF-8, since Windows writes to files and pipes in its own code page."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")


@contextlib.contextmanager
def _exit_on_interrupt() -> Iterator[None]:
    """Exits at once on Ctrl-C, since imports swallow KeyboardInterrupt or raise other errors."""

    def leave(*_: Any) -> None:
        _say("error", "interrupted")
        os._exit(130)

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGINT, leave)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)


def _configure(args: Namespace, own_process: bool) -> None:
    import jax

    args.float32 |= jax.default_backend() == "tpu"  # A TPU has no float64.
    jax.config.update("jax_enable_x64", not args.float32)
    if not own_process or args.no_cache or jax.config.values["jax_compilation_cache_dir"]:
        return
    with contextlib.suppress(OSError, RuntimeError):
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "factorqp"
        folder.mkdir(0o700, parents=True, exist_ok=True)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        _own_cache.append(folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def main(argv: Sequence[str] | None = None) -> int:
    """Exits with 0 on success, 1 if a solve failed, and 2 for bad input."""
    _write_utf8()
    try:
        args = parser().parse_args(argv)
        with _exit_on_interrupt():
            command = importlib.import_module(f"factorqp_jax.cli.commands.{args.command}")
            _configure(args, own_process=argv is None)
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = _show_warning  # type: ignore[assignment]
            command.run(args)
        sys.stdout.flush()
    except BrokenPipeError:  # The next program, such as `head`, has read what it wanted.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        _say("error", "interrupted")
        return 130
    except OSError as error:
        cause = error.strerror or error
        _say("error", f"{error.filename}: {cause}" if error.filename else cause)
        return 2
    except UsageError as error:
        _say("error", error)
        return 2
    except (ValueError, RuntimeError, MemoryError) as error:
        from factorqp_jax.status import SolveError

        _say("error", error if str(error) else "out of memory")
        return 1 if isinstance(error, SolveError) else 2
    return 0
