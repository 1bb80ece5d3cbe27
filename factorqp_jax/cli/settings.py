"""Merges a mandate's TOML file with the flags that override it."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from factorqp_jax.cli import keys
from factorqp_jax.cli.arguments import OBJECTIVES, UsageError

# These flags say how to read the file of a key, and have these names beside its `file`.
_FILE_FLAGS = {
    "holdings": {
        "holdings_column": "column",
        "holdings_table": "table",
        "account_column": "account_column",
        "account": "account",
        "pool": "pool",
        "treat": "treat",
        "rate": "rates",
    },
    "expected_returns": {"expected_returns_column": "column"},
    "final": {"final_column": "column"},
}


def merged(args: Namespace) -> tuple[str, dict[str, Any]]:
    """The objective, and every key that the file or a flag gives."""
    given = keys.read(args.mandate)
    objective = args.objective or given.get("objective", OBJECTIVES[0])
    if args.command == "plan":
        if given.get("objective", "mean-variance") != "mean-variance":
            raise UsageError(
                f"A plan is mean-variance, but the mandate's objective is {objective!r}"
            )
        objective = "mean-variance"
    if objective not in OBJECTIVES:
        raise UsageError(f"objective is {objective!r}, but expected one of {', '.join(OBJECTIVES)}")
    flags = {name: getattr(args, name, None) for name in keys.FLAGS}
    flags["upper"] = args.max_weight
    flags |= {name: Path(path) for name in _FILE_FLAGS if (path := getattr(args, name))}
    given |= {name: value for name, value in flags.items() if value is not None}
    for name, settings in _FILE_FLAGS.items():
        for flag, setting in settings.items():
            if (value := getattr(args, flag)) is None:
                continue
            if (own := file_entry(given.get(name))) is None:
                raise UsageError(f"--{flag.replace('_', '-')} needs a file of {name}")
            if isinstance(value, list):  # A flag that may be repeated gives a table each time.
                earlier = own[setting] if isinstance(own.get(setting), dict) else {}
                value = {k: v for table in (earlier, *value) for k, v in table.items()}
            given[name] = own | {setting: value}
    return objective, given


def file_entry(value: Any) -> dict[str, Any] | None:
    """A key's value as a table with ``file``, or None if it names no file."""
    if isinstance(value, dict):
        return value if isinstance(value.get("file"), str | Path) else None
    is_path = isinstance(value, Path) or (isinstance(value, str) and not keys.is_percent(value))
    return {"file": value} if is_path else None
