"""The batches that are timed, this library's way of solving them, and the check of its answers."""

import dataclasses
from typing import Any

import jax
import numpy as np

import factorqp_jax as fq
from benchmarks import families, reference
from benchmarks.timing import Contender


def require_optimal(name: str, errors: np.ndarray, weights: Any) -> None:
    """Raises unless the errors in the optimality conditions suit the weights' precision."""
    if not errors.max() < (1e-9 if weights.dtype == np.float64 else 1e-3):
        raise AssertionError(f"{name}: the optimality conditions are off by {errors.max()}")


@dataclasses.dataclass
class Workload:
    """Minimise ½xᵀQx - μᵀx, long-only and fully invested. Without μ it is minimum variance."""

    name: str
    arrays: families.Arrays
    returns: Any = None
    limits: dict[str, Any] = dataclasses.field(default_factory=dict)

    @property
    def count(self) -> int:
        return len(self.arrays[2])

    def scenario(self, i: int) -> tuple[np.ndarray, ...]:
        """Loadings, factor covariance as a matrix, specific variances and μ."""
        loadings, cov, specific = self.arrays
        cov = cov[i] if cov.ndim == 3 else np.diag(cov[i])
        returns = 0 * specific[i] if self.returns is None else self.returns[i]
        return loadings if loadings.ndim == 2 else loadings[i], cov, specific[i], returns

    def ours(self, dtype: Any = np.float64, backend: str = "auto") -> Contender:
        """An eager call that returns the whole certified solution. Its answers are checked here."""
        model = families.as_model(self.arrays, dtype)
        limits = {
            name: np.asarray(value, model.loadings.dtype) for name, value in self.limits.items()
        }
        given: Any = {
            "constraints": fq.Constraints(**limits),
            "options": fq.Options(backend=backend),
        }
        returns = None if self.returns is None else jax.numpy.asarray(self.returns, dtype)

        def solve() -> fq.Solution:
            if returns is None:
                return fq.min_variance(model, **given)
            return fq.mean_variance(model, returns, **given)

        solution = solve().check()
        aversion, mu = (2.0, 0.0) if returns is None else (1.0, self.returns)
        prices = solution.multipliers
        error = reference.mandate_error(
            self.arrays, aversion, mu, limits, solution.weights, prices.budget, prices.rows
        )
        require_optimal(self.name, error, solution.weights)
        return Contender(lambda: solve().weights, self.count)


def market(p: int, q: int, count: int, shared: bool = False) -> Workload:
    return Workload(
        f"{p}×{q}, {'shared' if shared else 'own'} B", families.market(0, (count,), p, q, shared)
    )


def shocks(count: int) -> Workload:
    arrays = families.shocked(0, count, families.market(0, (), 1000, 10))
    return Workload(f"{count:,} shocks to a 1000×10 model", arrays)


def capped(count: int) -> Workload:
    arrays, returns = (
        families.market(0, (count,), 1000, 10),
        families.expected_returns(1, (count, 1000)),
    )
    return Workload("mean-variance, 2% cap, 1000×10", arrays, returns, {"upper": 0.02})


def real(count: int, rows: bool) -> Workload | None:
    if (folder := families.data_folder()) is None:
        return None
    arrays = families.shocked(0, count, families.real_model(folder))
    if rows:
        return Workload(
            "real model, 1% cap, 39 rows", arrays, limits=families.real_limits(arrays[0])
        )
    return Workload(f"{count:,} shocks to the real model", arrays)
