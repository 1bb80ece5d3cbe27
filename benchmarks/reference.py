"""Independent answers, in NumPy and from Clarabel. Nothing here uses the library."""

import dataclasses
from collections.abc import Callable
from types import SimpleNamespace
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
        np.where(floor == cap, 0, unbalanced) / np.abs(own).max(axis=1, keepdims=True),
        np.where((x < floor) | (x > cap), np.inf, 0),
    ]
    return np.max([error.max(axis=1) for error in errors], axis=0)


def fund_error(
    arrays: Any, aversion: Any, returns: Any, terms: dict[str, Any], solution: Any
) -> np.ndarray:
    """`mandate_error` with leverage, turnover, and linear, impact and shorting costs."""
    x, prices = np.atleast_2d(np.asarray(solution.weights)), solution.multipliers
    ulps = 8 * np.finfo(x.dtype).eps * np.abs(x).max()
    at_lower, at_upper, x = x <= terms["lower"], x >= terms["upper"], x.astype(float)
    trade = x - terms["previous"]
    leverage, turnover = (
        np.asarray(price).reshape(-1, 1) for price in (prices.leverage, prices.turnover)
    )
    own = np.reshape(aversion, (-1, 1)) * gradient(*arrays, x) - returns
    slope = own + np.reshape(prices.budget, (-1, 1))
    limits = [(x.sum(1, keepdims=True), 1, 1, 0 * leverage)]
    limits += [(np.abs(x).sum(1, keepdims=True), -np.inf, terms["max_leverage"], leverage)]
    limits += [(np.abs(trade).sum(1, keepdims=True), -np.inf, terms["max_turnover"], turnover)]
    if "rows" in terms:
        slope += np.atleast_2d(prices.rows) @ terms["rows"]
        limits += [
            (
                x @ terms["rows"].T,
                terms["row_lower"],
                terms["row_upper"],
                np.atleast_2d(prices.rows),
            )
        ]

    def marginal(step: float) -> np.ndarray:
        impact = 1.5 * terms.get("impact", 0) * np.abs(trade + step) ** 0.5
        trading = np.sign(trade + step) * (terms["linear_cost"] + turnover + impact)
        return (
            slope
            + trading
            + np.where(x + step < 0, -leverage - terms.get("short_cost", 0), leverage)
        )

    moves = np.maximum(
        np.where(at_lower, 0, marginal(-ulps)), np.where(at_upper, 0, -marginal(ulps))
    )
    errors = [
        moves / np.abs(own).max(axis=1, keepdims=True),
        terms["lower"] - x,
        x - terms["upper"],
    ]
    for value, low, high, price in limits:
        errors += [
            np.where(price > 0, np.abs(value - high), value - high),
            np.where(price < 0, np.abs(low - value), low - value),
        ]
    return np.max([error.max(axis=1) for error in errors], axis=0)


def backtest_loop(
    policy: Callable[[Any], np.ndarray],
    returns: np.ndarray,
    window: int,
    every: int,
    **rates: float,
) -> np.ndarray:
    """Each date's return, by the definition in docs/backtests.md."""
    weights, found = np.zeros(returns.shape[1]), []
    for t in range(window, len(returns)):
        now, today = (
            SimpleNamespace(history=returns[t - window : t], weights=weights),
            np.nan_to_num(returns[t]),
        )
        held = weights if (t - window) % every else policy(now)
        trade = np.abs(held - weights)
        costs = (
            rates["linear_cost"] * trade
            + rates["impact"] * trade**1.5
            + rates["short_cost"] * (-held).clip(0)
        )
        found.append(held @ today + (1 - held.sum()) * rates["cash_return"] - costs.sum())
        weights = held * (1 + today) / (1 + found[-1])
    return np.array(found)


@dataclasses.dataclass
class Case:
    """One small problem, in the terms of the public interface. Absent parts are ``None``."""

    objective: str
    loadings: np.ndarray
    cov: np.ndarray  # a matrix, or its diagonal
    specific: np.ndarray
    returns: np.ndarray  # `linear` for solve_qp, and the budgets for risk_parity
    number: Any  # the risk aversion, risk-free rate or target
    lower: np.ndarray
    upper: np.ndarray
    budget: Any = 1.0
    budget_weights: Any = None
    rows: Any = None
    row_lower: Any = None
    row_upper: Any = None
    max_leverage: Any = None
    tracked: Any = None
    max_tracking_error: Any = None
    row_penalty: Any = None
    leverage_penalty: Any = None
    tracking_penalty: Any = None
    max_holdings: Any = None
    min_holding: Any = None
    previous: Any = None
    linear_cost: Any = None
    quadratic_cost: Any = None
    max_turnover: Any = None
    sell_cost: Any = None
    impact: Any = None
    short_cost: Any = None
    turnover_penalty: Any = None
    max_trades: Any = None
    min_trade: Any = None
    fixed_cost: Any = None
    benchmark: Any = None
    num_ordinary: int | None = None  # the assets after these are outliers, which set no scale here

    def price(self, limit: str) -> Any:
        price = getattr(self, f"{limit}_penalty")
        return np.inf if price is None else price

    def soft_rows(self) -> list[Any]:
        """Each one with its bounds and its penalty."""
        if self.row_penalty is None:
            return []
        rows = zip(self.rows, self.row_lower, self.row_upper, self.row_penalty, strict=True)
        return [row for row in rows if row[-1] < np.inf]

    def fines(self, x: np.ndarray) -> float:
        found = [w * max(c @ x - high, low - c @ x, 0) for c, low, high, w in self.soft_rows()]
        if (price := self.price("leverage")) < np.inf:
            found.append(price * max(np.abs(x).sum() - self.max_leverage, 0))
        if (price := self.price("turnover")) < np.inf:
            found.append(price * max(np.abs(x - self.previous).sum() - self.max_turnover, 0))
        if (price := self.price("tracking")) < np.inf:
            found.append(
                price * max(self.risk(x, self.tracked) ** 0.5 - self.max_tracking_error, 0)
            )
        return float(sum(found))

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
        return 0.5 if self.objective == "risk_parity" else 1.0, 0 * self.returns

    def linear_limits(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The budget, hard rows and target return as lower ≤ A x ≤ upper, each row of unit size."""
        p = len(self.specific)
        found: list[Any] = [(np.zeros(p), -np.inf, np.inf)]
        if self.budget is not None:
            a = np.ones(p) if self.budget_weights is None else self.budget_weights
            found.append((a, self.budget, self.budget))
        if self.rows is not None:
            hard = np.broadcast_to(self.price("row") == np.inf, len(self.rows))
            found += zip(self.rows[hard], self.row_lower[hard], self.row_upper[hard], strict=True)
        if self.objective == "target_return":
            found.append((self.returns, self.number, np.inf))
        rows, lower, upper = (np.array(part, dtype=float) for part in zip(*found, strict=True))
        size = np.abs(rows[:, : self.num_ordinary]).max(axis=1)
        size[size == 0] = 1
        return rows / size[:, None], lower / size, upper / size

    def rates(self) -> list[np.ndarray]:
        """The costs of buying, selling, impact and shorting."""
        zero = 0 * self.specific
        selling = self.linear_cost if self.sell_cost is None else self.sell_cost
        rates = self.linear_cost, selling, self.impact, self.short_cost
        return [zero if rate is None else zero + rate for rate in rates]

    def costs(self, x: np.ndarray) -> float:
        if self.previous is None:
            return 0.0
        trade, (buying, selling, impact, shorting) = x - self.previous, self.rates()
        linear = buying @ trade.clip(0) + selling @ (-trade).clip(0) + shorting @ (-x).clip(0)
        return float(
            linear + np.sum(self.quadratic_cost * trade**2) / 2 + impact @ abs(trade) ** 1.5
        )

    def risk(self, x: np.ndarray, against: Any = None) -> float:
        against = self.benchmark if against is None else against
        active = x if against is None else x - against
        return max(float(active @ self.matrix @ active), 0.0)

    def value(self, x: np.ndarray) -> tuple[float, float]:
        """The minimised objective, and the size of its terms."""
        ordinary = slice(self.num_ordinary)
        typical = np.median(np.diag(self.matrix)[ordinary]) * max(np.abs(x).sum(), 1) ** 2
        if self.objective == "max_sharpe":
            excess, vol = self.returns - self.number, np.sqrt(self.risk(x) + 1e-30 * typical)
            return -float(excess @ x) / vol, float(np.abs(excess) @ np.abs(x)) / vol
        a, c = self.weighting
        costs = self.costs(x) + self.fines(x)
        size = a * self.risk(x) + np.abs(c) @ np.abs(x) + costs
        floor = 1e-3 * (a * typical + np.median(np.abs(c[ordinary])))
        return float(a * self.risk(x) + c @ x + costs), float(size + floor)

    def violation(self, x: np.ndarray) -> float:
        """The largest breach of a constraint, relative to the size of the portfolio."""
        rows, lower, upper = self.linear_limits()
        found = [*(self.lower - x), *(x - self.upper), *(lower - rows @ x), *(rows @ x - upper), 0]
        if self.max_leverage is not None and self.price("leverage") == np.inf:
            found.append(np.abs(x).sum() - self.max_leverage)
        if self.max_turnover is not None and self.price("turnover") == np.inf:
            found.append(np.abs(x - self.previous).sum() - self.max_turnover)
        worst = max(found) / max(np.abs(x).sum(), 1)
        if self.objective == "target_volatility":
            worst = max(worst, np.sqrt(self.risk(x)) / self.number - 1)
        if self.tracked is not None and self.price("tracking") == np.inf:
            worst = max(worst, np.sqrt(self.risk(x, self.tracked)) / self.max_tracking_error - 1)
        return float(worst)


def clarabel(case: Case) -> tuple[str, np.ndarray]:
    """Clarabel's verdict (solved, infeasible, unbounded or unsure) and weights."""
    if case.objective != "risk_parity":
        return _conic(case)
    from scipy.optimize import brentq

    verdict, x = _conic(
        dataclasses.replace(case, objective="min_variance", lower=_parity_floor(case))
    )
    if verdict != "solved":
        return verdict, x
    a = np.ones(len(x)) if case.budget_weights is None else case.budget_weights
    free, typical = dataclasses.replace(case, budget=None), np.median(np.diag(case.matrix))

    def excess(root: float) -> float:
        verdict, x[:] = _conic(free, typical * root**2)
        if verdict != "solved":
            raise ValueError(verdict)
        return float(a @ x - case.budget)

    try:
        excess(brentq(excess, 1e-3, 30, xtol=1e-11, maxiter=25))
    except (ValueError, RuntimeError):
        return "unsure", x
    return "solved", x


def _parity_floor(case: Case) -> np.ndarray:
    return np.where((case.returns > 0) & (case.upper > 0), case.lower.clip(0), case.lower)


def _conic(case: Case, level: float = 0.0) -> tuple[str, np.ndarray]:
    """One call of Clarabel. For risk parity, ``level`` is λ.

    The variables are x; bounds on |x|, on |x - previous| and on each weight's power or logarithm;
    the breaches of soft limits; and a scale that multiplies every constant. That is 1, except for
    the Sharpe ratio, where the excess return is fixed instead.
    """
    import clarabel as solver
    from scipy import sparse

    p, q_matrix = len(case.specific), case.matrix
    caps = [name for name in ("leverage", "turnover", "tracking") if case.price(name) < np.inf]
    every = np.eye(4 * p + len(caps) + len(case.soft_rows()) + 1)
    x, size, trade, curve, spare, (one,) = np.split(every, [p, 2 * p, 3 * p, 4 * p, -1])
    slack = dict(zip(caps, spare, strict=False))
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
    moved, (buying, selling, impact, shorting) = x, case.rates()
    if case.previous is not None:
        moved = x - np.outer(case.previous, one)
        quadratic += moved.T @ (case.quadratic_cost[:, None] * moved)
        linear += (buying @ (trade + moved) + selling @ (trade - moved) + shorting @ (size - x)) / 2
    below += list(-spare)
    linear += sum(case.price(name) * breach for name, breach in slack.items())
    for (row, low, high, price), breach in zip(case.soft_rows(), spare[len(caps) :], strict=True):
        unit = np.abs(row).max() or 1
        sides = [(s, b) for s, b in ((1, high), (-1, low)) if np.isfinite(b)]
        below += [s * (row @ x - b * one) / unit - breach for s, b in sides]
        linear += price * unit * breach
    for name, bound, inner in (("leverage", size, x), ("turnover", trade, moved)):
        cap = getattr(case, f"max_{name}")
        capped = cap is not None and bool(np.isfinite(cap))
        if capped or (linear @ bound.T).any():
            below += [*(inner - bound), *(-inner - bound)]
            below += [bound.sum(0) - cap * one - slack.get(name, 0)] if capped else []
        else:
            equal += list(bound)
    shares = np.where(case.upper > 0, case.returns, 0) if level else 0 * case.returns
    linear += (impact - level * shares / (shares.sum() or 1)) @ curve
    equal += list(curve[(impact == 0) & (shares == 0)])
    anchor = one
    if case.objective == "max_sharpe":
        anchor = (case.returns - case.number) @ x / np.abs(case.returns - case.number).mean()

    blocks = [anchor, *equal, *below]
    cones = [solver.ZeroConeT(1 + len(equal)), solver.NonnegativeConeT(len(below))]
    values, vectors = np.linalg.eigh(q_matrix)
    root = (vectors * np.sqrt(values.clip(0))).T
    if case.objective == "target_volatility":
        blocks += [-one, *(root @ centre / case.number)]
        cones.append(solver.SecondOrderConeT(p + 1))
    if case.tracked is not None and np.isfinite(case.max_tracking_error):
        allowed = one + slack.get("tracking", 0) / case.max_tracking_error
        blocks += [-allowed, *(root @ (x - np.outer(case.tracked, one)) / case.max_tracking_error)]
        cones.append(solver.SecondOrderConeT(p + 1))
    for i in np.flatnonzero(impact):
        blocks += [-curve[i], -one, -moved[i]]
        cones.append(solver.PowerConeT(2 / 3))
    for i in np.flatnonzero(shares):
        blocks += [-curve[i], -one, -x[i]]
        cones.append(solver.ExponentialConeT())
    scale = np.median(np.diag(quadratic)[:p]) + np.median(np.abs(linear[:p])) + level or 1.0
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


def parity_error(case: Case, x: np.ndarray) -> float:
    """How far x is from constrained risk parity, by a linear program for its multipliers.

    That is the least relative residual of Qx - λb/x + multipliers = 0, over all λ ≥ 0 and all
    multipliers of the right sign for the limits that bind.
    """
    from scipy.optimize import linprog

    shares = np.where(case.upper > 0, case.returns, 0)
    if np.any(x[shares > 0] <= 0):
        return np.inf
    near = 1e-8 if x.dtype == np.float64 else 1e-4
    at_lower, at_upper, x = (
        x <= case.lower.astype(x.dtype),
        x >= case.upper.astype(x.dtype),
        x.astype(float),
    )
    rows, lower, upper = dataclasses.replace(case, budget=None).linear_limits()
    pushes = [*rows[rows @ x >= upper - near], *-rows[rows @ x <= lower + near]]
    pushes += [*np.eye(len(x))[at_upper], *-np.eye(len(x))[at_lower]]
    pushes.append(-shares / np.where(shares > 0, x, 1))
    if case.tracked is not None and np.sqrt(
        case.risk(x, case.tracked)
    ) >= case.max_tracking_error * (1 - near):
        pushes.append(case.matrix @ (x - case.tracked))
    if case.max_leverage is not None and np.abs(x).sum() >= case.max_leverage - near:
        pushes += [np.sign(x), *np.eye(len(x))[x == 0], *-np.eye(len(x))[x == 0]]
    size = np.abs(case.matrix) @ np.abs(x)
    size += size.mean() * 1e-3 or 1
    columns = np.array(pushes).T / size[:, None]
    columns /= np.abs(columns).max(axis=0).clip(1e-300)
    slope, ones = case.matrix @ x / size, np.ones((len(x), 1))
    both = np.block([[columns, -ones], [-columns, -ones]])
    return float(linprog(np.eye(both.shape[1])[-1], both, np.r_[-slope, slope]).fun)
