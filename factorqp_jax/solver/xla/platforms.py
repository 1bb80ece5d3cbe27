"""Where the program differs between a CPU and an accelerator."""

from typing import NamedTuple

import jax

_UNKNOWN_MEMORY = 2**33  # assumed when compiling for a device that is not attached


class Platform(NamedTuple):
    cache_bytes: int | None  # what a chunk should fit in; None for a share of the device's memory
    fused_gram: int  # up to this size a Gram matrix is one reduction, not a matrix product
    transposed_copy: bool  # whether a Gram product is faster with a copy in the other layout
    eliminate: int  # up to this size, elimination is faster than a call of Cholesky's routine
    sorts: bool  # whether sorting is the fast way to the smallest entries
    straggler_share: int  # a loop need not wait for one scenario in this many
    working_share: float  # of the assets; a larger set leaves fewer scenarios to careful steps
    gathers: bool = True  # whether each scenario can pick a working set of its own

    def chunk_bytes(self) -> int:
        if self.cache_bytes is not None:
            return self.cache_bytes
        statistics = jax.local_devices()[0].memory_stats() or {}
        return statistics.get("bytes_limit", _UNKNOWN_MEMORY) // 4


PLATFORMS = {
    "cpu": Platform(6 * 2**20, 0, True, 16, False, 8, 0.25),
    "accelerator": Platform(None, 24, False, 0, True, 32, 0.3),
}
# On a TPU those gathers are most of the time to compile, and it is built for dense passes.
PLATFORMS["tpu"] = PLATFORMS["accelerator"]._replace(gathers=False)
