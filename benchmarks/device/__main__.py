"""Tests and times the library on JAX's accelerator, and prints a table of what it found."""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.device import PARTS, report
from benchmarks.device.checks import FAILED, Row

PART_SECONDS = 8 * 60
ALL_SECONDS = 18 * 60  # which leaves two minutes of twenty for building the kernel


def run_part(part: str, small: bool, limit: float) -> list[Row]:
    """Each part has its own process, so that a crash or a hang costs only the rest of that part."""
    with tempfile.NamedTemporaryFile() as file:
        command = [sys.executable, "-m", "benchmarks.device.worker", part, file.name]
        try:
            status = subprocess.run(command + ["--small"] * small, timeout=limit).returncode
            fault = f"its process ended with status {status}" if status else None
        except subprocess.TimeoutExpired:
            fault = f"it was stopped after {limit:.0f} s"
        rows = [Row(*json.loads(line)) for line in Path(file.name).read_text().splitlines()]
    return [*rows, Row("the rest of the part", FAILED, fault)] if fault else rows


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog=".ci/gpu", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"all by default: {', '.join(PARTS)}")
    parser.add_argument("--small", action="store_true", help="as is the default on a CPU")
    args = parser.parse_args(arguments)
    if unknown := [part for part in args.parts if part not in PARTS]:
        parser.error(f"no part {', '.join(unknown)}. The parts are {', '.join(PARTS)}")
    deadline = time.monotonic() + ALL_SECONDS
    results = {}
    for part in args.parts or PARTS:
        start = time.monotonic()
        rows = run_part(part, args.small, min(PART_SECONDS, max(deadline - start, 0)))
        results[part] = report.Part(rows, time.monotonic() - start)
    report.show(results)
    return int(any(row.verdict == FAILED for part in results.values() for row in part.rows))


if __name__ == "__main__":
    sys.exit(main())
