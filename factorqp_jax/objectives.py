"""The objectives. Each states one problem for the solver.

They share these keyword arguments, and leading axes of every array broadcast as in NumPy:

    constraints: a ``Constraints``; long-only and fully invested by default.
    trading: a ``Trading``, whose costs are added to the minimised form of the objective.
    benchmark: b, ``(..., p)``. Risk becomes ``(x - b)ᵀQ(x - b)``.
    init: an earlier ``Solution`` to start from. It changes the time, not the answer.
    options: an ``Options``.
"""

import dataclasses
import operator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from factorqp_jax import search
from factorqp_jax.arrays import Data, finite, is_traced
from factorqp_jax.call import ABSENT, call
from factorqp_jax.constraints import Constraints, Trading
from factorqp_jax.mandate import Goal, Mandate
from factorqp_jax.model import FactorModel
from factorqp_jax.options import Options
from factorqp_jax.solution import Solution
from factorqp_jax.status import MESSAGES, Cause, Status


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
    return call(
        _min_variance, model, ABSENT, ABSENT, constraints, trading, benchmark, init, options
    )


def _min_variance(mandate: Mandate, _: None) -> Solution:
    return mandate.solve(Goal(2.0))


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
    return call(
        _solve_qp, model, ("linear", linear), ABSENT, constraints, trading, benchmark, init, options
    )


def _solve_qp(mandate: Mandate, _: None) -> Solution:
    assert mandate.returns is not None
    solution = mandate._replace(returns=None).solve(Goal(1.0, -mandate.returns))
    return solution._with(_reward=-solution._reward)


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
    returns, aversion = ("expected_returns", expected_returns), ("risk_aversion", risk_aversion)
    return call(
        _mean_variance, model, returns, aversion, constraints, trading, benchmark, init, options
    )


def _mean_variance(mandate: Mandate, aversion: Array) -> Solution:
    return mandate.solve(Goal(aversion, mandate.returns))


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
    if isinstance(trading, Trading):
        costs = trading.linear_cost, trading.quadratic_cost
        if any(not is_traced(cost) and np.any(np.asarray(cost) > 0) for cost in costs):
            raise ValueError(f"max_sharpe: {MESSAGES[Cause.COSTS_IN_RATIO]}")
    returns, rate = ("expected_returns", expected_returns), ("risk_free_rate", risk_free_rate)
    return call(
        search.for_sharpe, model, returns, rate, constraints, trading, benchmark, init, options
    )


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
    returns = "expected_returns", expected_returns
    return call(
        _target_return,
        model,
        returns,
        ("target", target),
        constraints,
        trading,
        benchmark,
        init,
        options,
    )


def _target_return(mandate: Mandate, target: Array) -> Solution:
    return mandate.solve(Goal(2.0, least_return=target))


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
    returns = "expected_returns", expected_returns
    return call(
        search.for_volatility,
        model,
        returns,
        ("target", target),
        constraints,
        trading,
        benchmark,
        init,
        options,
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
    returns = "expected_returns", expected_returns
    if isinstance(init, Solution) and np.shape(init.status)[-1:] == (points,):
        init = init[..., 0]
    return call(
        _Frontier(points), model, returns, ABSENT, constraints, trading, benchmark, init, options
    )


@dataclasses.dataclass(frozen=True)
class _Frontier:
    points: int

    def __call__(self, mandate: Mandate, _: None) -> Solution:
        returns = mandate.returns
        assert returns is not None

        def end(is_top: Array) -> Solution:
            aversion, reward = jnp.where(is_top, 0, 2), jnp.where(is_top, returns, 0)
            return mandate.solve(Goal(aversion, reward, charged=~is_top))

        ends = jax.vmap(end)(jnp.array([False, True]))
        assert ends.expected_return is not None
        low, high = finite(ends.expected_return)
        endless = ends.status[1] == Status.UNBOUNDED
        high = jnp.where(endless, low + jnp.ptp(finite(returns)), high)
        cause = jnp.maximum(ends._cause[0], jnp.where(endless, 0, ends._cause[1]))
        warm = mandate._replace(init=ends[0])

        def point(share: Array) -> Solution:
            goal = Goal(2.0, least_return=low + share * (high - low))
            outcome = warm.run(goal, fault=jnp.where(cause // 10 >= Status.INFEASIBLE, cause, 0))
            # A point is only on the requested grid if both ends were solved.
            return mandate.solution(goal, outcome._replace(cause=jnp.maximum(outcome.cause, cause)))

        return jax.vmap(point)(jnp.linspace(0, 1, self.points, dtype=returns.dtype))
