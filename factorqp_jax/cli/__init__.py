"""The ``factorqp`` command."""

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import jax

from factorqp_jax.cli import commands
from factorqp_jax.cli.arguments import UsageError, parser


def _say(kind: str, message: object) -> None:
    print(f"factorqp: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def _show_warning(message: Any, *_: Any) -> None:
    _say("note", message)


def main(argv: Sequence[str] | None = None) -> int:
    """Exits with 0 on success, 1 if a solve failed, and 2 for bad input."""
    try:
        args = parser().parse_args(argv)
        jax.config.update("jax_enable_x64", not args.float32)
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = _show_warning  # type: ignore[assignment]
            getattr(commands, args.command)(args)
        sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as `head`, has what it wanted
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        _say("error", "interrupted")
        return 130
    except OSError as error:
        _say(
            "error",
            f"{error.filename}: {error.strerror}" if error.filename else error.strerror or error,
        )
        return 2
    except (UsageError, ValueError, RuntimeError, MemoryError) as error:
        _say("error", error if str(error) else "out of memory")
        return 1 if isinstance(error, commands.SolveError) else 2
    return 0
