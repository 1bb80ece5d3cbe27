"""Tells the user which periods a fit left out, why, and what would help."""

import numpy as np
from jax import Array

from factorqp_jax.inputs.conversion import warn
from factorqp_jax.inputs.labels import Labels
from factorqp_jax.status import Status
from factorqp_jax.training.periods import Fault

_REASONS: dict[int, str] = {
    Fault.FEATURES: (
        "a feature is NaN or infinite, and it reached the solve, the loss or the gradient. Fill it "
        "in, also for an asset that cannot be held"
    ),
    Fault.RETURNS: "a held asset's return is infinite. Correct it",
    Fault.LOSS: "the loss is NaN or infinite",
    Fault.GRADIENT: (
        "the gradient is NaN or infinite. A root, logarithm or division in predict or loss may "
        "have met zero, even in the unused branch of a `where`"
    ),
}


def name_the_left_out(purpose: str, faults: Array, labels: Labels | None) -> None:
    """Warns of the first period with each fault. ``purpose`` says what the periods were for."""
    codes = np.asarray(faults)
    if not (left_out := np.count_nonzero(codes)):
        return
    text = (
        f"fit left out {left_out:,} of the {len(codes):,} {purpose} periods, at one step or more."
    )
    for code, first, count in zip(
        *np.unique(codes, return_index=True, return_counts=True), strict=True
    ):
        if code:
            reason = _REASONS.get(int(code)) or (
                f"the solve was {Status(int(code)).name}. Solve that period alone, and check() "
                "gives the cause"
            )
            period = labels[first] if labels else first
            text += f" In {count:,}, of which the first is period {period}, {reason}."
    warn(text)
