"""Runs one part, and writes each row to a file as soon as it is known."""

import argparse
import importlib
import json
import os
import time

import jax

from benchmarks.device import PARTS, checks
from benchmarks.device.checks import MACHINE, Row
from benchmarks.device.machine import Machine, stand_in


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("file")
    parser.add_argument("--small", action="store_true")
    args = parser.parse_args()
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # PyTorch shares the device
    jax.config.update("jax_enable_compilation_cache", False)  # so that a first call compiles
    jax.config.update("jax_enable_x64", False)
    jax.config.update("jax_num_cpu_devices", 2)  # for the stand-in, if it is needed
    machine = stand_in() if jax.default_backend() == "cpu" else Machine.here(args.small)
    module, *arguments = PARTS[args.part]
    chosen = importlib.import_module(f"benchmarks.device.{module}").checks(machine, *arguments)
    start = time.monotonic()
    with open(args.file, "w", buffering=1) as file:
        print(json.dumps(Row(machine.describe(), MACHINE)), file=file)
        for row in checks.run(chosen):
            print(json.dumps(row), file=file)
            line = f"{row.verdict}: {row.name}: {row.times or row.detail}"
            print(f"[{args.part}, {time.monotonic() - start:.0f} s] {line}", flush=True)


if __name__ == "__main__":
    main()
