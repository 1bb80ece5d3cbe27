"""The public calls. Each hands its arguments, by name, to a function of one scenario."""

import operator
from collections.abc import Callable

import numpy as np
from jax import Array

from factorqp_jax.certified import advised
from factorqp_jax.constraints import DISCRETE, PENALTIES, Constraints, Trading, costs_of, present
from factorqp_jax.inputs.conversion import Data
from factorqp_jax.inputs.records import fields, replaced
from factorqp_jax.model import FactorModel
from factorqp_jax.objectives import parity
from factorqp_jax.objectives.arguments import for_each_scenario
from factorqp_jax.objectives.choices import least_variance, solve
from factorqp_jax.objectives.conflicts import advice
from factorqp_jax.objectives.frontier import Frontier
from factorqp_jax.objectives.mandate import Goal, Mandate
from factorqp_jax.objectives.task import Task
from factorqp_jax.options import Options
from factorqp_jax.solution import Solution
from factorqp_jax.status import Cause
from factorqp_jax.support.arrays import is_traced


def _each(function: Callable[..., Solution], model: FactorModel, **arguments: Data) -> Solution:
    solution = for_each_scenario(function, model, **arguments)
    limits, trading = arguments["constraints"], arguments.get("trading")
    if not present(PENALTIES.values(), limits, trading) or is_traced(solution.status):
        return solution
    rank = solution.status.ndim - isinstance(function, Frontier)
    return advised(
        solution, lambda index: advice(model, limits or Constraints(), trading, index[:rank])
    )


def min_variance(
    model: FactorModel,
    *,
    constraints: Constraints | None = None,
    trading: Trading | None = None,
    benchmark: Data = None,
    init: Solution | None = None,
    options: Options | None = None,
) -> Solution:
    """Minimises ``xᵀQx``. With the default constraints this is the paper's problem (1).

    >>> model = FactorModel([[1.0], [1.0], [3.0]], factor_var=[1.0], specific_var=[1.0, 3.0, 1.0])
    >>> [round(float(x), 4) for x in min_variance(model).check().weights]
    [0.75, 0.25, 0.0]
    """
    return _each(
        least_variance,
        model,
        constraints=constraints,
        trading=trading,
        benchmark=benchmark,
        init=init,
        options=options,
    )


def solve_qp(
    model: FactorModel,
    linear: Data,
    *,
    constraints: Constraints | None = None,
    trading: Trading | None = None,
    benchmark: Data = None,
    init: Solution | None = None,
    options: Options | None = None,
) -> Solution:
    """Minimises ``½ xᵀQx + linearᵀx``, for ``linear`` of shape ``(..., p)``.

    The default constraints are those of the other objectives: x ≥ 0 and Σx = 1.
    """
    return _each(
        _solve_qp,
        model,
        linear=linear,
        constraints=constraints,
        trading=trading,
        benchmark=benchmark,
        init=init,
        options=options,
    )


def _solve_qp(mandate: Mandate, linear: Array) -> Solution:
    solution = solve(mandate, Task(Goal(1.0, -linear)))
    return replaced(solution, reward=-fields(solution).reward)


def mean_variance(
    model: FactorModel,
    expected_returns: Data,
    risk_aversion: Data = 1.0,
    *,
    constraints: Constraints | None = None,
    trading: Trading | None = None,
    benchmark: Data = None,
    init: Solution | None = None,
    options: Options | None = None,
) -> Solution:
    """Maximises ``μᵀx - (γ/2) xᵀQx``, for μ of shape ``(..., p)`` and γ ≥ 0 of shape ``(...)``."""
    return _each(
        _mean_variance,
        model,
        expected_returns=expected_returns,
        risk_aversion=risk_aversion,
        constraints=constraints,
        trading=trading,
        benchmark=benchmark,
        init=init,
        options=options,
    )


def _mean_variance(mandate: Mandate, expected_returns: Array, risk_aversion: Array) -> Solution:
    return solve(mandate, Task(Goal(risk_aversion, expected_returns, expected_returns)))


def max_sharpe(
    model: FactorModel,
    expected_returns: Data,
    risk_free_rate: Data = 0.0,
    *,
    constraints: Constraints | None = None,
    trading: Trading | None = None,
    benchmark: Data = None,
    init: Solution | None = None,
    options: Options | None = None,
) -> Solution:
    """Maximises ``(μ - risk_free_rate)ᵀx / √(xᵀQx)``.

    The status is ``INFEASIBLE`` if no allowed portfolio beats the risk-free rate, and
    ``UNBOUNDED`` if the ratio has no maximum. A benchmark or trading costs raise; a turnover cap
    is fine. Where scaling a portfolio keeps its ratio, as with a zero budget or with cash at the
    risk-free rate, the size returned is arbitrary: ``target_volatility`` chooses one.
    """
    if benchmark is not None:
        raise ValueError(
            "max_sharpe takes no benchmark: its ratio would be infinite at the benchmark itself, "
            "and an information ratio leaves the size of the active position open. "
            "Use target_volatility with the benchmark and a tracking-error target"
        )
    if isinstance(trading, Trading) and any(
        not is_traced(cost) and np.any(np.asarray(cost) > 0) for cost in costs_of(trading)
    ):
        raise ValueError(f"max_sharpe: {Cause.COSTS_IN_RATIO.message}")
    _require_hard("max_sharpe", constraints, trading)
    return _each(
        _max_sharpe,
        model,
        expected_returns=expected_returns,
        risk_free_rate=risk_free_rate,
        constraints=constraints,
        trading=trading,
        benchmark=benchmark,
        init=init,
        options=options,
    )


def _max_sharpe(mandate: Mandate, expected_returns: Array, risk_free_rate: Array) -> Solution:
    return solve(mandate, Task(Goal(1.0, expected_returns, expected_returns), rate=risk_free_rate))


def _require_hard(objective: str, *records: object) -> None:
    for name, price in present(PENALTIES, *records).items():
        if not is_traced(price) and np.any(np.asarray(price) < np.inf):
            raise ValueError(f"{objective} takes no {name}: {Cause.PENALTY_IN_RATIO.message}")


def target_return(
    model: FactorModel,
    expected_returns: Data,
    target: Data,
    *,
    constraints: Constraints | None = None,
    trading: Trading | None = None,
    benchmark: Data = None,
    init: Solution | None = None,
    options: Options | None = None,
) -> Solution:
    """Minimises ``xᵀQx`` subject to ``μᵀx ≥ target``. The return is before trading costs."""
    return _each(
        _target_return,
        model,
        expected_returns=expected_returns,
        target=target,
        constraints=constraints,
        trading=trading,
        benchmark=benchmark,
        init=init,
        options=options,
    )


def _target_return(mandate: Mandate, expected_returns: Array, target: Array) -> Solution:
    return solve(mandate, Task(Goal(2.0, returns=expected_returns, least_return=target)))


def target_volatility(
    model: FactorModel,
    expected_returns: Data,
    target: Data,
    *,
    constraints: Constraints | None = None,
    trading: Trading | None = None,
    benchmark: Data = None,
    init: Solution | None = None,
    options: Options | None = None,
) -> Solution:
    """Maximises ``μᵀx`` subject to ``√(xᵀQx) ≤ target``.

    A target below the least attainable volatility is ``INFEASIBLE``; ``check()`` gives that value.
    """
    return _each(
        _target_volatility,
        model,
        expected_returns=expected_returns,
        target=target,
        constraints=constraints,
        trading=trading,
        benchmark=benchmark,
        init=init,
        options=options,
    )


def _target_volatility(mandate: Mandate, expected_returns: Array, target: Array) -> Solution:
    return solve(mandate, Task(Goal(1.0, expected_returns, expected_returns), target=target))


def risk_parity(
    model: FactorModel,
    risk_budgets: Data = None,
    *,
    constraints: Constraints | None = None,
    init: Solution | None = None,
    options: Options | None = None,
) -> Solution:
    """Weights whose contributions to risk, ``xᵢ(Qx)ᵢ``, are proportional to ``risk_budgets``.

    The budgets b are ``(..., p)``, not negative, and equal by default. Within other limits this is
    Richard and Roncalli's portfolio: it minimises ``½xᵀQx - λ Σ bᵢ log xᵢ``, for the λ at which it
    meets the budget. An asset that may not be held long has no risk budget.

    >>> model = FactorModel([[0.0], [0.0]], factor_var=[1.0], specific_var=[1.0, 9.0])
    >>> [round(float(x), 4) for x in risk_parity(model).check().weights]
    [0.75, 0.25]
    """
    if isinstance(constraints, Constraints) and constraints.budget is None:
        raise ValueError(
            "risk_parity needs a budget: shares of risk do not depend on a portfolio's size, so "
            "with budget=None nothing would set it"
        )
    for name in present(DISCRETE, constraints):
        raise ValueError(
            f"risk_parity takes no {name}: it holds every asset that has a risk budget. Choose the "
            "assets with risk_budgets, and their least sizes with lower"
        )
    _require_hard("risk_parity", constraints)
    return _each(
        parity.solve,
        model,
        risk_budgets=risk_budgets,
        constraints=constraints,
        init=init,
        options=options,
    )


def efficient_frontier(
    model: FactorModel,
    expected_returns: Data,
    num_points: int = 50,
    *,
    constraints: Constraints | None = None,
    trading: Trading | None = None,
    benchmark: Data = None,
    init: Solution | None = None,
    options: Options | None = None,
) -> Solution:
    """``target_return`` at evenly spaced targets, along a new last batch axis.

    The targets run from the return of ``min_variance`` to the greatest that the constraints
    allow. If there is no greatest, they end above the first by the range of μ.
    """
    try:
        points = operator.index(num_points)
    except TypeError:
        raise TypeError(f"num_points must be a static integer, but got {num_points!r}") from None
    if points < 1:
        raise ValueError(f"num_points is {points}, but expected at least 1")
    if isinstance(init, Solution) and np.shape(init.status)[-1:] == (points,):
        init = init[..., 0]
    return _each(
        Frontier(points),
        model,
        expected_returns=expected_returns,
        constraints=constraints,
        trading=trading,
        benchmark=benchmark,
        init=init,
        options=options,
    )
