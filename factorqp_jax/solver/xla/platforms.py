"""Where the program differs between a CPU and an accelerator."""

from typing import NamedTuple

import jax

_UNKNOWN_MEMORY = 2**33  # assumed when compiling for a device that is not attached


class Platform(NamedTuple):
    cache_bytes: int | None  # what a chunk should fit in; None for a share of the device's memory
    fused_gram: int  # up to this many factors and rows, the matrix is a `FusedMatrix`
    eliminate: int  # up to this size, elimination is faster than a call of Cholesky's routine
    working_share: float  # The share of the assets in a working set, or 0 if no set would pay.
    host: bool  # whether it is the CPU, where a branch is free

    def chunk_bytes(self) -> int:
        if self.cache_bytes is not None:
            return self.cache_bytes
        statistics = jax.local_devices()[0].memory_stats() or {}
        return statistics.get("bytes_limit", _UNKNOWN_MEMORY) // 4


PLATFORMS = {
    "cpu": Platform(6 * 2**20, 0, 16, 0, True),
    "cuda": Platform(None, 24, 0, 0.3, False),
    "accelerator": Platform(None, 0, 0, 0.3, False),  # any other
    "tpu": Platform(None, 0, 64, 0, False),
}
