"""How a solve ended, and why."""

import enum


class Status(enum.IntEnum):
    """The outcome of one scenario. Only ``SOLVED`` is a certificate of optimality."""

    SOLVED = 0
    INACCURATE = 1
    MAX_ITER = 2
    INFEASIBLE = 3
    INVALID_INPUT = 4
    UNBOUNDED = 5


class Cause(enum.IntEnum):
    """The reason behind a status, which is its tens digit. ``native/problem.h`` mirrors it."""

    NONE = 0
    STALLED = 10
    OUT_OF_ITERATIONS = 20
    CONFLICT = 30
    CROSSED_BOUNDS = 31
    CROSSED_ROW = 32
    ROW_TOO_HIGH = 33
    ROW_TOO_LOW = 34
    BUDGET_EXCEEDED = 35
    BUDGET_UNREACHED = 36
    RETURN_UNREACHED = 37
    VOLATILITY_UNREACHED = 38
    NO_EXCESS_RETURN = 39
    BAD_LOADINGS = 40
    BAD_FACTOR_COV = 41
    BAD_SPECIFIC_VAR = 42
    BAD_RETURNS = 43
    BAD_CONSTRAINTS = 44
    BAD_TRADING = 45
    BAD_BENCHMARK = 46
    BAD_PARAMETER = 47
    BAD_OPTIONS = 48
    COSTS_IN_RATIO = 49
    FREE_LUNCH = 50
    RATIO_UNATTAINED = 51
    NO_FIXED_POINT = 52


MESSAGES = {
    Cause.STALLED: "rounding error stopped the residual at {residual:.1e}, above the tolerance. "
    "Use float64, or accept less with Options(tol=...)",
    Cause.OUT_OF_ITERATIONS: "the residual was {residual:.1e} when the iterations ran out. "
    "Raise Options(max_iter=...)",
    Cause.CONFLICT: "no portfolio meets the bounds, budget, rows, caps and target together. "
    "Relax one of them",
    Cause.CROSSED_BOUNDS: "no weight lies between the lower and upper bound of the asset at "
    "position {detail:.0f}. Correct its bounds",
    Cause.CROSSED_ROW: "no value lies between row_lower and row_upper of the row at position "
    "{detail:.0f}. Correct its bounds",
    Cause.ROW_TOO_HIGH: "the bounds keep a row, the leverage or the turnover above its upper "
    "limit, by at least {detail:.6g}. Raise that limit or widen the bounds",
    Cause.ROW_TOO_LOW: "the bounds keep a row below its lower limit, by at least {detail:.6g}. "
    "Lower that limit or widen the bounds",
    Cause.BUDGET_EXCEEDED: "the lower bounds add up to more than the budget, by {detail:.6g}. "
    "Reduce them or raise the budget",
    Cause.BUDGET_UNREACHED: "the upper bounds add up to less than the budget, by {detail:.6g}. "
    "Raise them or reduce the budget",
    Cause.RETURN_UNREACHED: "the target return is above what the constraints allow. Lower the "
    "target; efficient_frontier shows the range",
    Cause.VOLATILITY_UNREACHED: "the target volatility is below the least attainable, "
    "{detail:.6g}. Raise the target",
    Cause.NO_EXCESS_RETURN: "no allowed portfolio has an expected return above the risk-free "
    "rate. Check that both cover the same period, or use min_variance",
    Cause.BAD_LOADINGS: "loadings has a NaN or infinite entry. Fill it or drop the asset",
    Cause.BAD_FACTOR_COV: "factor_var or factor_cov is NaN, infinite, negative, asymmetric or "
    "indefinite. Pass a positive semidefinite factor covariance",
    Cause.BAD_SPECIFIC_VAR: "specific_var has a NaN, infinite or negative entry. Correct it or "
    "drop the asset",
    Cause.BAD_RETURNS: "expected_returns or linear has a NaN or infinite entry. Fill it or drop "
    "the asset",
    Cause.BAD_CONSTRAINTS: "a bound or cap is NaN, or budget, budget_weights or rows is not "
    "finite. Write an absent bound as inf",
    Cause.BAD_TRADING: "previous or a trading cost is NaN or infinite, or a cost is negative. "
    "Correct it",
    Cause.BAD_BENCHMARK: "benchmark has a NaN or infinite entry. Write 0 for an asset it lacks",
    Cause.BAD_PARAMETER: "risk_aversion, target or risk_free_rate is NaN or out of range. "
    "risk_aversion must be finite and not negative",
    Cause.BAD_OPTIONS: "tol, max_iter or smoothing is NaN or negative. Correct the Options",
    Cause.COSTS_IN_RATIO: "trading costs have no agreed place in a Sharpe ratio. Use "
    "max_turnover, or mean_variance with the costs",
    Cause.FREE_LUNCH: "a riskless position improves the objective without limit. Add bounds or "
    "max_leverage",
    Cause.RATIO_UNATTAINED: "the Sharpe ratio has no maximum: a riskless portfolio beats the "
    "risk-free rate, or the ratio rises for ever with leverage. Add bounds or max_leverage, or "
    "use target_volatility",
    Cause.NO_FIXED_POINT: "a riskless portfolio exists, so the paper's w is infinite. Use "
    "min_variance, which allows that",
}


class SolveError(ValueError):
    """Raised by ``check()`` when a scenario is not ``SOLVED``."""
