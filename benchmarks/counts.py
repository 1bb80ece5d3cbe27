"""Counts what the JAX engine's program does on a GPU or a TPU, from XLA's compilers alone.

    pip install ".[cuda-compiler]"      # or .[tpu-compiler], in an environment of its own
    unshare -n python -m benchmarks.counts T4 [CASE ...]      # or v5e

No accelerator is used, so these are counts and not times. Each loop's passes are counted by
running the accelerator's program on the CPU. libtpu looks for a cloud metadata server, which
`unshare -n` keeps it from reaching.
"""

import argparse
import collections
import contextlib
import math
import os
import re
import time
import traceback
import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

os.environ |= {"JAX_PLATFORMS": "cpu", "TPU_SKIP_MDS_QUERY": "1", "TPU_WORKER_ID": "0"}
os.environ |= {"TPU_ACCELERATOR_TYPE": "v5litepod-4", "TPU_WORKER_HOSTNAMES": "localhost"}
os.environ |= {"ENABLE_RUNTIME_UPTIME_TELEMETRY": "0"}

import jax
import numpy as np
from jax.experimental import topologies

import factorqp_jax as fq
from benchmarks import baselines, families
from benchmarks.timing import table
from factorqp_jax.solver.xla.fused import FusedMatrix
from factorqp_jax.solver.xla.platforms import PLATFORMS

COUNT, JAX = 4096, fq.Options(backend="jax")
T4 = {
    "core_count": 40, "fpus_per_core": 64, "clock_rate_ghz": 1.59, "l2_cache_size": 2**22,
    "memory_bandwidth": 320 * 10**9, "device_memory_size": 158 * 10**8, "threads_per_warp": 32,
    "threads_per_block_limit": 1024, "threads_per_core_limit": 1024,
    "shared_memory_per_block": 48 * 1024, "shared_memory_per_block_optin": 2**16,
    "shared_memory_per_core": 2**16, "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16, "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1, "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 7 minor: 5 }",
}  # fmt: skip
NO_KERNEL = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}


def _device(name: str) -> Any:
    if name == "v5e":
        return topologies.get_topology_desc("v5e:2x2", "tpu").devices[0]
    from jax._src import xla_bridge  # the public way to a CUDA topology needs a GPU

    jax.devices()
    about = " ".join(f"{key}: {value}" for key, value in T4.items())
    versions = "dnn_version_info { major: 9 minor: 7 } runtime_version { major: 12 minor: 8 }"
    config = f"gpu_device_info {{ {about} }} {versions}"
    config += ' platform_name: "CUDA" device_description_str: "T4"'
    topology = xla_bridge._topology_factories["cuda"](name, target_config=config, topology="1x1x1")
    return topology._make_compile_only_devices()[0]


class Operation(NamedTuple):
    kind: str
    size: int  # the bytes of its result
    operands: set[str]
    details: str


def _computations(text: str) -> dict[str, dict[str, Operation]]:
    found: dict[str, dict[str, Operation]] = {}
    for line in text.splitlines():
        if opening := re.match(r"(ENTRY )?%(\S+) .*\{$", line):
            body = found.setdefault("ENTRY" if opening[1] else opening[2], {})
        elif parts := re.match(r" +(?:ROOT )?%(\S+) = (.+?) ([a-z][a-z\d-]*)\(([^)]*)\)(.*)", line):
            name, shape, kind, operands, details = parts.groups()
            arrays = re.findall(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]", shape)
            arrays = arrays[:1] if "cublas" in details else arrays  # the rest is workspace
            size = sum(
                int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", dims)))
                for bits, dims in arrays
            )
            body[name] = Operation(kind, size, set(re.findall(r"%([\w.-]+)", operands)), details)
    return found


def _totals(program: dict[str, Any], name: str, passes: dict[str, float]) -> np.ndarray:
    """Launches, bytes, host waits and the TPU compiler's cycles of one computation."""
    total, body = np.zeros(4), program[name]
    for kind, size, operands, details in body.values():
        inner = [n for n in re.findall(r"%([\w.-]+)", details) if n in program]
        if kind == "while":
            fixed = re.search(r'known_trip_count":\{"n":"(\d+)', details)
            site = re.search(r'(site\d+)\)*/while"', details)
            trips = int(fixed[1]) if fixed else passes.get(site[1] if site else "")
            if trips is None:
                print("A loop could not be matched with one on the CPU, and counts as one pass.")
                trips = 1
            total[2] += 0 if fixed else trips + 1
            total += sum(trips * _totals(program, n, passes) for n in inner if trips)
        elif kind == "conditional":  # the host reads the flag. An unknown branch counts as taken
            site = re.search(r'(site\d+)\)*/cond"', details)
            taken = passes.get(site[1] if site else "", 1)
            skipped, run = (_totals(program, n, passes) for n in inner)
            total += (1 - taken) * skipped + taken * run + (0, 0, 1, 0)
        elif kind == "call":
            total += sum(_totals(program, n, passes) for n in inner)
        elif kind not in NO_KERNEL and not kind.endswith("-done"):
            cycles = sum(map(int, re.findall(r'estimated_cycles":"(\d+)', details)))
            total += 1, size + sum(body[operand].size for operand in operands), 0, cycles
    return total


@contextlib.contextmanager
def _naming_loops(events: list[Any] | None = None) -> Iterator[None]:
    """Names each loop and branch by its callers, and may log its entries and passes."""
    outer = [""]

    def named(original: Any) -> Any:
        """Both `while_loop` and `cond` have the code to count as their second argument."""

        def call(first: Any, body: Any, *rest: Any) -> Any:
            stack = traceback.extract_stack()
            callers = [f for f in stack if f.filename != __file__ and "/jax/" not in f.filename]
            place = [outer[-1], *((f.filename, f.lineno) for f in callers[-3:])]
            site = f"site{zlib.crc32(str(place).encode())}"

            def log(event: str) -> None:
                if events is not None:
                    jax.debug.callback(lambda: events.append((site, event)))

            log("entry")
            outer.append(site)
            try:
                with jax.named_scope(site):
                    return original(first, lambda *a: (log("pass"), body(*a))[1], *rest)
            finally:
                outer.pop()

        return call

    jax.clear_caches()
    with mock.patch.multiple(
        jax.lax, while_loop=named(jax.lax.while_loop), cond=named(jax.lax.cond)
    ):
        yield


def _summing_in_turn() -> Any:
    """A CPU stores all the terms of a fused sum, so it takes one scenario's at a time."""
    usual = FusedMatrix._reduce

    def in_turn(matrix: FusedMatrix, *vectors: Any) -> Any:
        def one(columns: Any, others: Any, *vectors: Any) -> Any:
            return usual(matrix._replace(columns=columns, others=others), *vectors)

        return jax.custom_batching.sequential_vmap(one)(matrix.columns, matrix.others, *vectors)

    return mock.patch.object(FusedMatrix, "_reduce", in_turn)


# The CPU only counts the passes of each loop, so its program need not be fast.
_QUICK = {"xla_backend_optimization_level": 1}


def _row(device: str, function: Callable[..., Any], *arrays: Any) -> list[str]:
    arrays, events = [np.asarray(a, np.float32) for a in arrays], []
    where = jax.sharding.SingleDeviceSharding(_device(device))
    with _naming_loops():
        start = time.process_time()
        shapes = (jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=where) for a in arrays)
        compiled = jax.jit(function).lower(*shapes).compile()
        seconds = time.process_time() - start
    platform = PLATFORMS["tpu" if device == "v5e" else "cuda"]
    with _naming_loops(events), mock.patch.dict(PLATFORMS, cpu=platform), _summing_in_turn():
        jax.block_until_ready(jax.jit(function, compiler_options=_QUICK)(*arrays))
        jax.effects_barrier()
    seen = collections.Counter(events)
    passes = {site: seen[site, "pass"] / seen[site, "entry"] for site, _ in seen}
    launches, traffic, waits, cycles = _totals(_computations(compiled.as_text()), "ENTRY", passes)
    figures = (
        [f"{cycles / COUNT:,.0f}"]
        if device == "v5e"
        else [f"{launches:,.0f}", f"{traffic / COUNT / 1e6:.2f}", f"{waits:.0f}"]
    )
    return [
        *figures,
        f"{compiled.memory_analysis().temp_size_in_bytes / 1e6:,.0f}",
        f"{seconds:.1f}",
    ]


def _cases() -> Iterator[tuple[str, str, Callable[..., Any], tuple[Any, ...]]]:
    def solver(objective: Any, **keywords: Any) -> Any:
        return lambda *a: (
            objective(families.as_model(a[:3]), *a[3:], options=JAX, **keywords).weights
        )

    def fund(*arrays: Any) -> Any:
        trading = fq.Trading(arrays[4], 0.002, max_turnover=0.3)
        limits = fq.Constraints(-0.02, 0.03, max_leverage=1.6)
        return solver(fq.mean_variance, constraints=limits, trading=trading)(*arrays[:4], 5.0)

    own, bare = families.market(0, (COUNT,), 1000, 10), solver(fq.min_variance)
    shared = families.shocked(0, COUNT, families.market(0, (), 3000, 50))
    mu, held = (
        families.expected_returns(1, (COUNT, 1000)),
        np.random.default_rng(2).dirichlet(np.ones(1000), COUNT),
    )
    sectors = fq.Constraints(
        rows=fq.group_rows(np.arange(1000) % 10), row_lower=0.08, row_upper=0.12
    )
    mixed = [
        np.concatenate([[a], b[1:]])
        for a, b in zip(families.hard(0, (), 1000, 10), own, strict=True)
    ]
    mixed[2][1] = np.nan
    yield "own", "1000×10, own B", bare, own
    yield "plain", "the same, plain `vmap`", jax.vmap(baselines.algorithm_1), own
    yield "hard", "the same, with one hard and one failed scenario", bare, mixed
    yield (
        "gradient",
        "the same, with the gradient in B, V and Δ",
        jax.grad(lambda *a: (bare(*a) ** 2).sum(), (0, 1, 2)),
        own,
    )
    yield "sharpe", "Sharpe ratio", solver(fq.max_sharpe), (*own, mu)
    yield "sectors", "ten sector rows", solver(fq.min_variance, constraints=sectors), own
    yield "fund", "130/30 with costs", fund, (*own, mu, held)
    yield "shared", "3000×50, shared B", bare, shared


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("device", choices=["T4", "v5e"])
    parser.add_argument(
        "cases", nargs="*", help="own, plain, hard, gradient, sharpe, sectors, fund, shared"
    )
    args = parser.parse_args()
    figures = (
        ["Cycles a scenario"]
        if args.device == "v5e"
        else ["Launches", "MB a scenario", "Host waits"]
    )
    # The compiler's own start is no part of any case.
    where = jax.sharding.SingleDeviceSharding(_device(args.device))
    jax.jit(jax.numpy.sin).lower(jax.ShapeDtypeStruct((8,), "float32", sharding=where)).compile()
    rows = (
        [name, *_row(args.device, function, *arrays)]
        for key, name, function, arrays in _cases()
        if key in (args.cases or [key])
    )
    table(
        f"{args.device}, float32, {COUNT:,} scenarios",
        ["Case", *figures, "Temporary MB", "Compiling, CPU s"],
        rows,
    )


if __name__ == "__main__":
    main()
