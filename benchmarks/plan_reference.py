"""A plan as a sparse conic program, for Clarabel and PIQP, and its value in NumPy."""

import dataclasses
from typing import Any

import numpy as np
from scipy import sparse

import factorqp_jax as fq
from benchmarks import families
from benchmarks.reference import Case

_LIMITS = (
    "lower", "upper", "budget", "budget_weights", "rows", "row_lower", "row_upper",
    "max_leverage", "row_penalty", "leverage_penalty",
)  # fmt: skip
_COSTS = (
    "previous", "linear_cost", "quadratic_cost", "sell_cost", "impact", "short_cost",
    "max_turnover", "turnover_penalty",
)  # fmt: skip


@dataclasses.dataclass
class PlanCase:
    """A mean-variance `Case` with trading, and what a plan adds to it."""

    case: Case
    mu: np.ndarray
    max_trade: np.ndarray | None = None
    final: np.ndarray | None = None

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """In each period. A bound that is out of reach is approached as fast as is allowed."""
        case, trades = self.case, np.arange(1, len(self.mu) + 1)[:, None]
        reach = trades * (np.inf if self.max_trade is None else self.max_trade)
        lower = np.minimum(case.lower, case.previous + reach)
        return lower, np.maximum(case.upper, case.previous - reach)

    def periods(self, x: np.ndarray) -> list[Case]:
        """Each period as a problem of its own, given the weights before it."""
        each = zip(self.mu, [self.case.previous, *x], *self.bounds(), strict=False)
        names = "returns", "previous", "lower", "upper"
        return [dataclasses.replace(self.case, **dict(zip(names, a, strict=True))) for a in each]

    def value(self, x: np.ndarray) -> tuple[float, float]:
        """The objective, and the size of its terms."""
        values = [case.value(v) for case, v in zip(self.periods(x), x, strict=True)]
        return tuple(np.sum(values, axis=0))

    def violation(self, x: np.ndarray) -> float:
        errors = [case.violation(v) for case, v in zip(self.periods(x), x, strict=True)]
        if self.max_trade is not None:
            trades = np.diff(x, axis=0, prepend=self.case.previous[None])
            errors.append(np.max(np.abs(trades) - self.max_trade))
        if self.final is not None:
            errors.append(np.abs(x[-1] - self.final).max())
        return max(errors)


def solve(batch: list[PlanCase], dtype: Any = np.float64, **options: Any) -> fq.Plan:
    return fq.plan(**arguments(batch, dtype), options=fq.Options(**options))


def arguments(batch: list[PlanCase], dtype: Any = np.float64) -> dict[str, Any]:
    """Those of `fq.plan`, for plans of one structure."""

    def stacked(owners: list[Any], *names: str) -> dict[str, np.ndarray]:
        present = (name for name in names if getattr(owners[0], name) is not None)
        return {name: np.array([getattr(o, name) for o in owners], dtype) for name in present}

    cases = [plan.case for plan in batch]
    return dict(
        model=families.as_model(tuple(stacked(cases, "loadings", "cov", "specific").values())),
        risk_aversion=stacked(cases, "number")["number"],
        constraints=fq.Constraints(**{"budget": None} | stacked(cases, *_LIMITS)),
        trading=fq.Trading(**stacked(cases, *_COSTS), **stacked(batch, "max_trade")),
        **stacked(batch, "mu", "final"),
        **stacked(cases, "benchmark"),
    )


class Program:
    """min ½ vᵀP v + cᵀv over bounded blocks of variables, with rows low ≤ A v ≤ high."""

    def __init__(self) -> None:
        self.blocks: dict[str, list[np.ndarray]] = {}
        self.rows: list[tuple[dict[str, Any], np.ndarray, np.ndarray]] = []
        self.powers: list[tuple[int, int]] = []  # pairs (i, j) with vᵢ ≥ vⱼ^1.5

    def add(
        self, name: str, shape: Any, low: Any, high: Any, cost: Any = 0, square: Any = 0
    ) -> None:
        self.blocks[name] = [np.broadcast_to(a, shape).ravel() for a in (low, high, cost, square)]

    def require(self, low: Any, high: Any, **terms: Any) -> None:
        size = next(iter(terms.values())).shape[0]
        self.rows.append((terms, *(np.resize(np.asarray(b, float), size) for b in (low, high))))

    def first(self, name: str) -> int:
        names = list(self.blocks)
        return sum(len(self.blocks[other][0]) for other in names[: names.index(name)])

    def arrays(self) -> tuple[Any, ...]:
        """P, c, A, the rows' two bounds and the variables' two."""
        low, high, cost, square = map(np.concatenate, zip(*self.blocks.values(), strict=True))
        matrix = [
            sparse.hstack(
                [
                    sparse.csr_matrix(terms.get(name, (len(bound), len(block[0]))))
                    for name, block in self.blocks.items()
                ]
            )
            for terms, bound, _ in self.rows
        ]
        bounds = (np.concatenate([row[side] for row in self.rows]) for side in (1, 2))
        return (
            sparse.diags(square, format="csc"),
            cost,
            sparse.vstack(matrix, "csr"),
            *bounds,
            low,
            high,
        )


def program(plan: PlanCase) -> Program:
    """The factor form. Its first variables are the weights."""
    case, (count, p) = plan.case, plan.mu.shape
    each, one = sparse.eye(count), sparse.eye(count * p)
    buying, selling, impact, shorting = case.rates()
    centre = np.zeros(p) if case.benchmark is None else case.benchmark
    values, vectors = np.linalg.eigh(case.cov if case.cov.ndim == 2 else np.diag(case.cov))
    whitened = (case.loadings @ (vectors * np.sqrt(values.clip(0)))).T
    most = np.inf if plan.max_trade is None else plan.max_trade
    made, diagonal = Program(), case.number * case.specific

    made.add("x", (count, p), *plan.bounds(), -plan.mu - diagonal * centre, diagonal)
    made.add("y", (count, len(whitened)), -np.inf, np.inf, 0, case.number)
    made.add("buy", (count, p), 0, most, buying, case.quadratic_cost)
    made.add("sell", (count, p), 0, most, selling, case.quadratic_cost)
    offset, first = whitened @ centre, np.r_[case.previous, np.zeros((count - 1) * p)]
    made.require(offset, offset, x=sparse.kron(each, whitened), y=-sparse.eye(count * len(offset)))
    made.require(first, first, x=one - sparse.eye(count * p, k=-p), buy=-one, sell=one)
    if plan.final is not None:
        made.require(plan.final, plan.final, x=one.tocsr()[-p:])
    rows, low, high = case.linear_limits()
    if len(rows) > 1:  # the first is empty
        made.require(low[1:], high[1:], x=sparse.kron(each, rows[1:]))

    def limit(name: str, low: float, high: float, price: float, **terms: Any) -> None:
        terms = {key: sparse.kron(each, row[None]) for key, row in terms.items()}
        if price < np.inf:
            made.add(name, (2, count), 0, np.inf, price)
            terms[name] = sparse.hstack([each, -each])
        made.require(low, high, **terms)

    for j, (row, low, high, price) in enumerate(case.soft_rows()):
        unit = np.abs(row).max() or 1
        limit(f"row {j}", low / unit, high / unit, price * unit, x=row / unit)
    ones = np.ones(p)
    if case.max_turnover is not None:
        limit("turnover", -np.inf, case.max_turnover, case.price("turnover"), buy=ones, sell=ones)
    if case.max_leverage is not None or np.any(shorting):
        made.add("short", (count, p), 0, np.inf, shorting)
        made.require(0, np.inf, x=one, short=one)
    if case.max_leverage is not None:
        limit(
            "leverage", -np.inf, case.max_leverage, case.price("leverage"), x=ones, short=2 * ones
        )
    if np.any(impact):
        made.add("size", (count, p), -np.inf, np.inf)
        made.add(
            "power",
            (count, p),
            np.where(impact > 0, -np.inf, 0),
            np.where(impact > 0, np.inf, 0),
            impact,
        )
        made.require(0, 0, size=one, buy=-one, sell=-one)
        places = np.flatnonzero(np.tile(impact > 0, count))
        made.powers = list(
            zip(made.first("power") + places, made.first("size") + places, strict=True)
        )
    return made


def conic(made: Program) -> tuple[Any, ...]:
    """P, c, A, b and the cones, as Clarabel takes them."""
    import clarabel

    square, cost, matrix, row_low, row_high, low, high = made.arrays()
    every = sparse.eye(len(cost), format="csr")
    matrix, low, high = (
        sparse.vstack([matrix, every], "csr"),
        np.r_[row_low, low],
        np.r_[row_high, high],
    )
    equal = low == high
    above, below = ~equal & np.isfinite(high), ~equal & np.isfinite(low)
    places = np.array(made.powers, int).reshape(-1, 2)
    powers = (
        -sparse.diags(np.resize([1.0, 0, 1], 3 * len(places))) @ every[places[:, [0, 0, 1]].ravel()]
    )
    powers.eliminate_zeros()
    rows = sparse.vstack([matrix[equal], matrix[above], -matrix[below], powers], "csc")
    bounds = np.r_[high[equal], high[above], -low[below], np.resize([0, 1, 0], 3 * len(places))]
    cones = [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(above.sum() + below.sum())]
    return square, cost, rows, bounds, cones + [clarabel.PowerConeT(2 / 3)] * len(places)


def clarabel(plan: PlanCase) -> tuple[str, np.ndarray]:
    """Clarabel's verdict (solved, infeasible, unbounded or unsure) and weights."""
    import clarabel as solver

    square, cost, *rest = conic(program(plan))
    size = plan.mu.size
    scale = np.median(square.diagonal()[:size]) + np.median(np.abs(cost[:size])) or 1.0
    settings = solver.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
    result = solver.DefaultSolver(square / scale, cost / scale, *rest, settings).solve()
    verdicts = {"Solved": "solved", "PrimalInfeasible": "infeasible", "DualInfeasible": "unbounded"}
    verdict = verdicts.get(str(result.status).removeprefix("Almost"), "unsure")
    return verdict, np.reshape(result.x[:size], plan.mu.shape)
