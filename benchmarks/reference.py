"""Independent answers, in NumPy and from Clarabel. Nothing here uses the library."""

import dataclasses
from typing import Any

import numpy as np


def gradient(
    loadings: np.ndarray, cov: np.ndarray, specific: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """Q x for a batch, without forming Q."""
    y = (x[..., None, :] @ loadings)[..., 0, :]
    risk = (cov @ y[..., None])[..., 0] if cov.ndim > specific.ndim else cov * y
    return (loadings @ risk[..., None])[..., 0] + specific * x


def optimality_error(
    loadings: np.ndarray, cov: np.ndarray, specific: np.ndarray, x: Any
) -> np.ndarray:
    """How far x is from the conditions of the paper's problem: Qx ≥ xᵀQx, equal where held."""
    x = np.asarray(x, np.float64)
    slope = gradient(loadings, cov, specific, x)
    excess = slope / np.sum(x * slope, axis=-1, keepdims=True) - 1
    stationarity = np.where(x > 0, np.abs(excess), -excess).max(axis=-1)
    return np.maximum.reduce([stationarity, np.abs(x.sum(axis=-1) - 1), -x.min(axis=-1)])


def mandate_error(
    arrays: Any,
    aversion: Any,
    returns: Any,
    limits: dict[str, Any],
    x: Any,
    budget: Any,
    prices: Any,
) -> np.ndarray:
    """How far x and its multipliers are from optimal for mean-variance, in a batch.

    ``limits`` may have ``lower``, ``upper``, and ``rows`` with ``row_lower`` and ``row_upper``.
    """
    x, floor, cap = np.asarray(x, np.float64), limits.get("lower", 0), limits.get("upper", np.inf)
    own = np.reshape(aversion, (-1, 1)) * gradient(*arrays, x) - returns
    slope, errors = own + np.asarray(budget)[:, None], [np.abs(x.sum(axis=1, keepdims=True) - 1)]
    if "rows" in limits:
        values, prices = x @ limits["rows"].T, np.asarray(prices)
        above, below = values - limits["row_upper"], limits["row_lower"] - values
        errors += [
            np.where(prices > 0, np.abs(above), above),
            np.where(prices < 0, np.abs(below), below),
        ]
        slope += prices @ limits["rows"]
    unbalanced = np.where(x == floor, -slope, np.where(x == cap, slope, np.abs(slope)))
    errors += [
        unbalanced / np.abs(own).max(axis=1, keepdims=True),
        np.where((x < floor) | (x > cap), np.inf, 0),
    ]
    return np.max([error.max(axis=1) for error in errors], axis=0)


@dataclasses.dataclass
class Case:
    """One small problem, in the terms of the public interface. Absent parts are ``None``."""

    objective: str
    loadings: np.ndarray
    cov: np.ndarray  # a matrix, or its diagonal
    specific: np.ndarray
    returns: np.ndarray  # `linear` for solve_qp
    number: Any  # the risk aversion, risk-free rate or target
    lower: np.ndarray
    upper: np.ndarray
    budget: Any = 1.0
    budget_weights: Any = None
    rows: Any = None
    row_lower: Any = None
    row_upper: Any = None
    max_leverage: Any = None
    previous: Any = None
    linear_cost: Any = None
    quadratic_cost: Any = None
    max_turnover: Any = None
    benchmark: Any = None

    @property
    def matrix(self) -> np.ndarray:
        cov = self.cov if self.cov.ndim == 2 else np.diag(self.cov)
        return self.loadings @ cov @ self.loadings.T + np.diag(self.specific)

    @property
    def weighting(self) -> tuple[float, np.ndarray]:
        """(a, c) of the minimised a·risk + cᵀx + costs."""
        if self.objective == "solve_qp":
            return 0.5, self.returns
        if self.objective == "mean_variance":
            return self.number / 2, -self.returns
        if self.objective == "target_volatility":
            return 0.0, -self.returns
        return 1.0, 0 * self.returns

    def linear_limits(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The budget, rows and target return as lower ≤ A x ≤ upper, each row of unit size."""
        p = len(self.specific)
        found: list[Any] = [(np.zeros(p), -np.inf, np.inf)]
        if self.budget is not None:
            a = np.ones(p) if self.budget_weights is None else self.budget_weights
            found.append((a, self.budget, self.budget))
        if self.rows is not None:
            found += zip(self.rows, self.row_lower, self.row_upper, strict=True)
        if self.objective == "target_return":
            found.append((self.returns, self.number, np.inf))
        rows, lower, upper = (np.array(part, dtype=float) for part in zip(*found, strict=True))
        size = np.abs(rows).max(axis=1)
        size[size == 0] = 1
        return rows / size[:, None], lower / size, upper / size

    def risk(self, x: np.ndarray) -> float:
        active = x if self.benchmark is None else x - self.benchmark
        return max(float(active @ self.matrix @ active), 0.0)

    def value(self, x: np.ndarray) -> tuple[float, float]:
        """The minimised objective, and the size of its terms."""
        typical = np.median(np.diag(self.matrix)) * max(np.abs(x).sum(), 1) ** 2
        if self.objective == "max_sharpe":
            excess, vol = self.returns - self.number, np.sqrt(self.risk(x) + 1e-30 * typical)
            return -float(excess @ x) / vol, float(np.abs(excess) @ np.abs(x)) / vol
        a, c = self.weighting
        costs = 0.0
        if self.previous is not None:
            trade = np.abs(x - self.previous)
            costs = self.linear_cost @ trade + self.quadratic_cost @ trade**2 / 2
        size = a * self.risk(x) + np.abs(c) @ np.abs(x) + costs
        floor = 1e-3 * (a * typical + np.median(np.abs(c)))
        return float(a * self.risk(x) + c @ x + costs), float(size + floor)

    def violation(self, x: np.ndarray) -> float:
        """The largest breach of a constraint, relative to the size of the portfolio."""
        rows, lower, upper = self.linear_limits()
        found = [*(self.lower - x), *(x - self.upper), *(lower - rows @ x), *(rows @ x - upper), 0]
        if self.max_leverage is not None:
            found.append(np.abs(x).sum() - self.max_leverage)
        if self.max_turnover is not None:
            found.append(np.abs(x - self.previous).sum() - self.max_turnover)
        worst = max(found) / max(np.abs(x).sum(), 1)
        if self.objective == "target_volatility":
            worst = max(worst, np.sqrt(self.risk(x)) / self.number - 1)
        return float(worst)


def clarabel(case: Case) -> tuple[str, np.ndarray]:
    """Clarabel's verdict (solved, infeasible, unbounded or unsure) and weights.

    The variables are x, bounds on |x| and on |x - previous|, and a scale that multiplies every
    constant. It is 1, except for the Sharpe ratio, where the excess return is fixed instead.
    """
    import clarabel as solver
    from scipy import sparse

    p, q_matrix = len(case.specific), case.matrix
    x, size, trade, (one,) = np.split(np.eye(3 * p + 1), [p, 2 * p, 3 * p])
    centre = x - np.outer(0 * case.specific if case.benchmark is None else case.benchmark, one)
    rows, lower, upper = case.linear_limits()
    rows, lower, upper = np.r_[rows @ x, x], np.r_[lower, case.lower], np.r_[upper, case.upper]
    equal, below = [], [-one]  # each is ≤ 0
    for row, low, high in zip(rows, lower, upper, strict=True):
        if low == high:
            equal.append(row - high * one)
        else:
            below += [s * (row - b * one) for s, b in ((1, high), (-1, low)) if np.isfinite(b)]

    a, c = case.weighting
    quadratic, linear = 2 * a * centre.T @ q_matrix @ centre, c @ x
    moved = x
    if case.previous is not None:
        moved = x - np.outer(case.previous, one)
        quadratic += moved.T @ (case.quadratic_cost[:, None] * moved)
        linear += case.linear_cost @ trade
    for bound, inner, cap in ((size, x, case.max_leverage), (trade, moved, case.max_turnover)):
        capped = cap is not None and bool(np.isfinite(cap))
        if capped or (linear @ bound.T).any():
            below += [*(inner - bound), *(-inner - bound)]
            below += [bound.sum(0) - cap * one] if capped else []
        else:
            equal += list(bound)
    anchor = one
    if case.objective == "max_sharpe":
        anchor = (case.returns - case.number) @ x / np.abs(case.returns - case.number).mean()

    blocks = [anchor, *equal, *below]
    cones = [solver.ZeroConeT(1 + len(equal)), solver.NonnegativeConeT(len(below))]
    if case.objective == "target_volatility":
        values, vectors = np.linalg.eigh(q_matrix)
        blocks += [-one, *((vectors * np.sqrt(values.clip(0))).T @ centre / case.number)]
        cones.append(solver.SecondOrderConeT(p + 1))
    scale = np.median(np.diag(quadratic)[:p]) + np.median(np.abs(linear[:p])) or 1.0
    settings = solver.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
    result = solver.DefaultSolver(
        sparse.csc_matrix(np.triu(quadratic / scale)),
        linear / scale,
        sparse.csc_matrix(np.array(blocks)),
        np.eye(1, len(blocks))[0],
        cones,
        settings,
    ).solve()
    verdicts = {"Solved": "solved", "PrimalInfeasible": "infeasible", "DualInfeasible": "unbounded"}
    verdict = verdicts.get(str(result.status).removeprefix("Almost"), "unsure")
    point = np.array(result.x)
    if verdict == "solved" and case.objective == "max_sharpe":
        riskless = case.risk(point[:p]) < 1e-9 * scale * np.abs(point[:p]).sum() ** 2
        # A ratio that only creeps up with leverage has a scale of zero, which Clarabel nears
        # slowly.
        if riskless or point[-1] < 1e-3 * np.abs(point[:p]).sum():
            verdict = "unbounded"
    return verdict, point[:p] / (point[-1] or 1)
