"""How a solve ended, and why."""

import enum
import functools
import operator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array


class Status(enum.IntEnum):
    """The outcome of one scenario. Only ``SOLVED`` is a certificate of optimality."""

    SOLVED = 0
    INACCURATE = 1
    MAX_ITER = 2
    INFEASIBLE = 3
    INVALID_INPUT = 4
    UNBOUNDED = 5
    RUINED = 6  # only in a backtest: wealth has reached zero
    FEASIBLE = 7  # every limit holds, but the search over discrete choices ran out of nodes


class SolveError(ValueError):
    """Raised by ``check()`` when a scenario is not ``SOLVED``."""


class Cause(enum.IntEnum):
    """The reason behind a status. Pickles hold the numbers, and the kernel's build reads them."""

    status: Status
    message: str

    def __new__(cls, number: int, status: Status = Status.SOLVED, message: str = "") -> "Cause":
        cause = int.__new__(cls, number)
        cause._value_, cause.status, cause.message = number, status, message
        return cause

    # fmt: off
    NONE = 0, Status.SOLVED
    STALLED = 10, Status.INACCURATE, (
        "rounding error stopped the residual at {residual:.1e}, above the tolerance. {precision}")
    OUT_OF_ITERATIONS = 20, Status.MAX_ITER, (
        "the residual was {residual:.1e} when the iterations ran out. Raise Options(max_iter=...)")
    CONFLICT = 30, Status.INFEASIBLE, (
        "no portfolio meets {limits} within the bounds")
    CROSSED_BOUNDS = 31, Status.INFEASIBLE, (
        "no weight lies between the lower and upper bound of the asset {asset}. Correct its bounds")
    CROSSED_ROW = 32, Status.INFEASIBLE, (
        "no value lies between row_lower and row_upper of the row {row}. Correct its bounds")
    ROW_TOO_HIGH = 33, Status.INFEASIBLE, (
        "the bounds keep {limits} above its upper limit, by at least {detail:.6g}")
    ROW_TOO_LOW = 34, Status.INFEASIBLE, (
        "the bounds keep {limits} below its lower limit, by at least {detail:.6g}")
    BUDGET_EXCEEDED = 35, Status.INFEASIBLE, (
        "the lower bounds add up to more than the budget, by {detail:.6g}. Reduce them, or raise "
        "the budget or any max_trade")
    BUDGET_UNREACHED = 36, Status.INFEASIBLE, (
        "the upper bounds add up to less than the budget, by {detail:.6g}. Raise those of "
        "investable assets or any max_trade, or reduce the budget")
    RETURN_UNREACHED = 37, Status.INFEASIBLE, (
        "the target return is above what the constraints allow. Lower the target; "
        "efficient_frontier shows the range")
    VOLATILITY_UNREACHED = 38, Status.INFEASIBLE, (
        "the target volatility is below the least attainable, {detail:.6g}. Raise the target")
    NO_EXCESS_RETURN = 39, Status.INFEASIBLE, (
        "no allowed portfolio has an expected return above the risk-free rate. Check that both "
        "cover the same period and that the bounds allow a position, or use min_variance")
    BAD_LOADINGS = 40, Status.INVALID_INPUT, (
        "loadings has a NaN or infinite entry. Fill it in; investable=0 then keeps a doubtful "
        "asset out of the portfolio")
    BAD_FACTOR_COV = 41, Status.INVALID_INPUT, (
        "factor_var or factor_cov is NaN, infinite, negative, asymmetric or indefinite{least}. "
        "Pass a positive semidefinite covariance: estimate every entry from the same dates, or "
        "set its negative eigenvalues to zero")
    BAD_SPECIFIC_VAR = 42, Status.INVALID_INPUT, (
        "specific_var has a NaN, infinite or negative entry. Correct it; investable=0 then keeps "
        "a doubtful asset out of the portfolio")
    BAD_RETURNS = 43, Status.INVALID_INPUT, (
        "mu, expected_returns or linear has a NaN or infinite entry. Fill it in; investable=0 "
        "then keeps a doubtful asset out of the portfolio")
    BAD_CONSTRAINTS = 44, Status.INVALID_INPUT, (
        "a bound or cap is NaN, or budget, budget_weights or rows is not finite. Write no upper "
        "limit as inf, no lower limit as -inf, and no short sales as lower=0")
    BAD_TRADING = 45, Status.INVALID_INPUT, (
        "previous or a trading cost is NaN or infinite, or a cost or max_trade is negative. "
        "Correct it")
    BAD_BENCHMARK = 46, Status.INVALID_INPUT, (
        "benchmark or tracked has a NaN or infinite entry. Write 0 for an asset that it lacks")
    BAD_PARAMETER = 47, Status.INVALID_INPUT, (
        "risk_aversion, target or risk_free_rate is NaN or out of range. risk_aversion must be "
        "finite and not negative")
    BAD_OPTIONS = 48, Status.INVALID_INPUT, (
        "tol, max_iter, smoothing or gap is NaN or negative. Correct the Options")
    COSTS_IN_RATIO = 49, Status.INVALID_INPUT, (
        "trading costs have no agreed place in a Sharpe ratio. Use max_turnover, or "
        "mean_variance with the costs")
    FREE_LUNCH = 50, Status.UNBOUNDED, (
        "a riskless position improves the objective without limit. Add bounds or max_leverage")
    RATIO_UNATTAINED = 51, Status.UNBOUNDED, (
        "the Sharpe ratio has no maximum: a riskless portfolio beats the risk-free rate, or the "
        "ratio rises for ever with leverage. Use target_volatility; if leverage is the cause, "
        "bounds or max_leverage also help")
    NO_FIXED_POINT = 52, Status.UNBOUNDED, (
        "a riskless portfolio exists, so the paper's w is infinite. Use min_variance, which "
        "allows that")
    TRACKING_UNREACHED = 53, Status.INFEASIBLE, (
        "max_tracking_error is below the least that the other limits allow, {detail:.6g}")
    BAD_INVESTABLE = 54, Status.INVALID_INPUT, (
        "investable has an entry that is not 0 or 1. Correct it")
    BAD_RISK_BUDGETS = 55, Status.INVALID_INPUT, (
        "risk_budgets has a NaN, infinite or negative entry, or none that is positive for an "
        "asset that may be held. Correct it")
    NO_PARITY = 56, Status.INFEASIBLE, (
        "no risk-parity portfolio within the limits meets the budget: the nearest has "
        "{detail:.6g}. Relax the limits, or change the budget")
    RISKLESS_PARITY = 57, Status.UNBOUNDED, (
        "a riskless asset or hedge has a risk budget, which no position can use up. Give it a "
        "risk budget of 0 and fix its weight with the bounds")
    PARITY_UNFOUND = 58, Status.INACCURATE, (
        "the limits allow the budget, but no risk-parity portfolio was found that meets it: the "
        "last that was tried has {detail:.6g}. Relax the limits, or change the budget")
    SKIPPED = 59, Status.INVALID_INPUT, "a search no longer needs this solve"
    BAD_PENALTY = 60, Status.INVALID_INPUT, (
        "a penalty is NaN or negative. Write a hard limit's as inf")
    PENALTY_IN_RATIO = 61, Status.INVALID_INPUT, (
        "a penalty, like any cost, has no agreed place in a Sharpe ratio or in risk parity. Keep "
        "the limits hard, or use mean_variance")
    BAD_DISCRETE = 62, Status.INVALID_INPUT, (
        "max_holdings or max_trades is negative, NaN or not a whole number, or min_holding or "
        "min_trade is negative or NaN. Correct it")
    GAP_OPEN = 63, Status.FEASIBLE, (
        "every limit holds, but the nodes ran out at a gap of {detail:.3g}. Raise "
        "Options(max_nodes=...), or accept it with Options(gap=...)")
    NODES_SPENT = 64, Status.MAX_ITER, (
        "the search found no portfolio that meets {limits}, and no proof that there is none. "
        "Raise Options(max_nodes=...), or loosen them")
    DISCRETE_CONFLICT = 65, Status.INFEASIBLE, (
        "the other limits can be met, but not together with {limits}. Allow more names or trades, "
        "or smaller ones")
    TOO_FEW_HOLDINGS = 66, Status.INFEASIBLE, (
        "max_holdings is too few to meet the budget within the bounds, which takes at least "
        "{detail:.0f} names. Raise it, or the upper bounds")
    BAD_FINAL = 67, Status.INVALID_INPUT, (
        "final has a NaN or infinite entry. Write 0 for an asset that is to be sold")
    FINAL_OUT_OF_BOUNDS = 68, Status.INFEASIBLE, (
        "final is outside the bounds of the asset {asset}. Correct one of them")
    FINAL_UNREACHED = 69, Status.INFEASIBLE, (
        "max_trade is too small for the asset {asset} to reach final by the last period. Plan more "
        "periods, or raise max_trade")
    BAD_FACTOR_RETURNS = 80, Status.INVALID_INPUT, (
        "factor_returns has a NaN or infinite entry. Leave that scenario out, as dropna() does")
    BAD_LEVEL = 81, Status.INVALID_INPUT, "level is not between 0 and 1. Write 95% as 0.95"
    TAIL_UNSETTLED = 82, Status.INACCURATE, (
        "the steps on CVaR ended at a residual of {residual:.1e}, above the tolerance, as they can "
        "where the holdings have next to no specific risk. {precision}")
    TAIL_RUNAWAY = 83, Status.INACCURATE, (
        "the positions kept growing, so the reward probably outweighs CVaR at any size. Raise "
        "risk_aversion, or add bounds or max_leverage")
    # fmt: on


_STATUS = np.zeros(max(Cause) + 1, np.int32)
_STATUS[list(Cause)] = [cause.status for cause in Cause]


def status_of(cause: Any) -> Array:
    return jnp.asarray(_STATUS).at[cause].get(mode="clip")


def is_usable(status: Any) -> Any:
    """Whether the weights meet every limit, and are optimal for their own holdings and trades."""
    return (status == int(Status.SOLVED)) | (status == int(Status.FEASIBLE))


def has_failed(status: Any) -> Any:
    """Whether there is no result to use. A backtest that is ``RUINED`` has one: it lost all."""
    return ~is_usable(status) & (status != int(Status.RUINED))


def has_no_answer(cause: Any) -> Array:
    """Whether the cause leaves no weights to return."""
    unfinished = Cause.STALLED, Cause.OUT_OF_ITERATIONS, Cause.PARITY_UNFOUND, Cause.GAP_OPEN
    return functools.reduce(operator.and_, (cause != c for c in (Cause.NONE, *unfinished)))


def graver(first: Array, second: Array) -> Array:
    """Of two causes, the one whose status is further from SOLVED."""
    ranks = [jnp.where(c == Cause.GAP_OPEN, 1, 2 * status_of(c)) for c in (first, second)]
    return jnp.where(ranks[1] > ranks[0], second, first)
