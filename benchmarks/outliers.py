"""Adds assets that are far off in scale to the cross-check's problems.

The ordinary problem's answer, with zeros for the new assets, stays feasible. So it remains the
reference, and no other solver has to cope with such numbers.
"""

import dataclasses

import numpy as np

from benchmarks.reference import Case

Reference = tuple[str, np.ndarray]
KINDS = "banned", "tiny", "variance", "loading", "return", "cost", "coefficient", "factor", "bound"
_COSTS = "linear_cost", "quadratic_cost", "sell_cost", "impact", "short_cost"
_COPIED = "specific", "returns", "budget_weights", "rows", *_COSTS
_ZERO = "lower", "upper", "tracked", "previous", "benchmark"


def added(
    seed: int, batch: list[Case], references: list[Reference], kinds: tuple[str, ...] = KINDS
) -> tuple[list[Case], list[Reference]]:
    """The problems with one outlier, with three, or with three times as many as ordinary assets."""
    rng = np.random.default_rng([seed, 2])
    count = rng.choice([1, 3, 3 * len(batch[0].specific)])
    cases = []
    for case, (verdict, best) in zip(batch, references, strict=True):
        # An asset that may be held could mend an infeasible problem, and takes a share of risk.
        may_hold = verdict == "solved" and case.objective != "risk_parity"
        kind = rng.choice(kinds if may_hold else ["banned", "tiny"])
        cases.append(_with_outliers(rng, case, best, kind, count))
    return cases, [(verdict, np.pad(best, (0, count))) for verdict, best in references]


def without(case: Case, x: np.ndarray) -> tuple[Case, np.ndarray]:
    """The ordinary problem, and its part of the weights."""
    ordinary = slice(case.num_ordinary)
    arrays = {name: array[..., ordinary] for name, array in _arrays(case, *_COPIED, *_ZERO).items()}
    return dataclasses.replace(case, loadings=case.loadings[ordinary], **arrays), x[ordinary]


def _arrays(case: Case, *names: str) -> dict[str, np.ndarray]:
    return {name: getattr(case, name) for name in names if getattr(case, name) is not None}


def _with_outliers(
    rng: np.random.Generator, case: Case, best: np.ndarray, kind: str, count: int
) -> Case:
    """Each new asset begins as a copy of an old one, fixed at zero. A new factor has no risk."""
    p, q = case.loadings.shape
    source, new = np.r_[np.arange(p), rng.integers(p, size=count)], slice(p, None)
    arrays = {name: array[..., source] for name, array in _arrays(case, *_COPIED).items()}
    arrays |= {name: np.pad(array, (0, count)) for name, array in _arrays(case, *_ZERO).items()}
    loadings, cov = np.pad(case.loadings[source], ((0, 0), (0, 1))), np.pad(case.cov, (0, 1))
    exposures = (best if case.benchmark is None else best - case.benchmark) @ case.loadings
    variance = np.median(np.diag(case.matrix))
    price = np.abs(case.returns).max() + variance * max(abs(case.number), 1)
    far = 10 ** rng.uniform(4, 20) * rng.uniform(1, 3, count)

    # These kinds leave an asset free to be held. Where the problem has no such number, it is not.
    applies = {
        "variance": True,
        "factor": True,
        "loading": np.all(np.isfinite(exposures)) and np.any(exposures),
        "return": case.objective != "min_variance",
        "cost": case.previous is not None and case.objective != "max_sharpe",
        "coefficient": case.rows is not None,
    }
    if applies.get(kind):
        arrays["upper"][new] = rng.choice([0.1, np.inf])
    elif kind in applies:
        kind = "banned"

    if kind in ("banned", "tiny"):
        factor = far if kind == "banned" else 1 / far
        loadings[new] *= np.sqrt(factor)[:, None] if rng.random() < 0.5 else 1
        for name in sorted(arrays.keys() & set(_COPIED)):
            arrays[name][..., new] *= factor if rng.random() < 0.5 else 1
    elif kind == "variance":
        arrays["specific"][new] = variance * far
    elif kind == "loading":  # which adds to the portfolio's exposures
        loadings[new, :q] = np.outer(np.sqrt(far), exposures / np.abs(exposures).max())
    elif kind == "factor":
        loadings[new, q] = 1
        cov[(q,) * cov.ndim] = variance * far[0]
    elif kind == "return":
        arrays["returns"][new] = price * far * (1 if case.objective == "solve_qp" else -1)
    elif kind == "cost":
        arrays[rng.choice(["linear_cost", "quadratic_cost"])][new] = price * far
    elif kind == "coefficient":  # which pushes the row toward its nearer bound
        value = case.rows[0] @ best
        sign = 1 if case.row_upper[0] - value <= value - case.row_lower[0] else -1
        arrays["rows"][0, new] = sign * np.abs(case.rows[0]).max() * far
    elif kind == "bound":
        endless = np.flatnonzero(np.isinf(case.upper))
        arrays["upper"][endless[:count]] = 1e4 * far[0]
    return dataclasses.replace(case, loadings=loadings, cov=cov, num_ordinary=p, **arrays)
