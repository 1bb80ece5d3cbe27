"""The public call, `mean_cvar`."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from factorqp_jax.constraints import DISCRETE, Constraints, Trading, present
from factorqp_jax.cvar.iteration import iterate
from factorqp_jax.cvar.local import TailProblem
from factorqp_jax.cvar.reading import solution_of
from factorqp_jax.inputs.conversion import Data, as_array, convert, warn
from factorqp_jax.inputs.labels import is_pandas
from factorqp_jax.model import FactorModel, factor_covariance
from factorqp_jax.objectives.arguments import for_each_scenario
from factorqp_jax.objectives.mandate import Mandate
from factorqp_jax.objectives.statement import is_bad
from factorqp_jax.options import Options
from factorqp_jax.solution import Solution
from factorqp_jax.status import Cause
from factorqp_jax.support.arrays import divide, finite, first_true, is_traced, matmul

_FEW = 10  # A tail of fewer scenarios than this gets a warning.


def mean_cvar(
    model: FactorModel,
    mu: Data,
    factor_returns: Data,
    risk_aversion: Data = 1.0,
    *,
    level: Data = 0.95,
    constraints: Constraints | None = None,
    trading: Trading | None = None,
    benchmark: Data = None,
    init: Solution | None = None,
    options: Options | None = None,
) -> Solution:
    """Minimises ``γ·CVaR(loss) - μᵀx``, where CVaR is the mean loss in the worst ``1 - level``.

    The loss is ``-(Bᵀx)ᵀf - ε``. Here f is one of the equally likely ``factor_returns``, of shape
    ``(..., S, q)``, with their mean as it is given, and ε is normal with variance ``Σ d x²``. So f,
    d and μ must cover the same period. With a benchmark, x - b takes the place of x in the loss.
    A scenario that is all NaN, as `factor_returns` gives for a holiday, is left out.

    The solution also has ``cvar`` and ``value_at_risk``. The model's factor covariance counts only
    in ``variance`` and in a tracking cap. Discrete limits raise.

    >>> model = FactorModel([[1.0], [0.0]], factor_var=[1.0], specific_var=[1.0, 1.0])
    >>> crashes = np.repeat([[-9.0], [1.0]], [20, 180], axis=0)
    >>> round(float(mean_cvar(model, [0.0, 0.0], crashes).check().weights[0]), 3)
    0.064
    """
    for name in present(DISCRETE, constraints, trading):
        raise ValueError(
            f"mean_cvar takes no {name}, only convex limits and costs. Choose the names first, "
            "with mean_variance, and exclude the others with upper=0"
        )
    if is_pandas(factor_returns):  # Scenarios are in no order, and a resample repeats its dates.
        factor_returns = factor_returns.reset_index(drop=True)
        factor_returns = factor_returns.to_frame() if factor_returns.ndim == 1 else factor_returns
    shape = np.shape(factor_returns)
    if len(shape) < 2 or not shape[-2]:
        raise ValueError(f"factor_returns has shape {shape}, but expected (..., S, q) with S ≥ 1")
    if not is_traced(level):
        _check_level(level, _fewest(factor_returns))
    return for_each_scenario(
        _mean_cvar,
        model,
        expected_returns=mu,
        factor_returns=factor_returns,
        risk_aversion=risk_aversion,
        level=level,
        constraints=constraints,
        trading=trading,
        benchmark=benchmark,
        init=init,
        options=options,
    )


def _fewest(factor_returns: Data) -> int:
    """The least number of scenarios in any problem of the batch."""
    if is_traced(table := as_array("factor_returns", factor_returns)):
        return table.shape[-2]
    missing = np.isnan(np.asarray(table)).all(axis=-1) & (table.shape[-1] > 0)
    return table.shape[-2] - int(np.max(missing.sum(axis=-1), initial=0))


def _check_level(level: Data, count: int) -> None:
    levels = level if isinstance(level, list | tuple) else convert("level", level, ())[0]
    if is_traced(levels):
        return
    if not np.ndim(levels) and not 0 < np.asarray(levels) < 1:
        raise ValueError(f"level is {level}, but expected a number between 0 and 1, such as 0.95")
    shares = 1 - np.asarray(levels, float)
    share = np.min(shares, where=shares > 0, initial=1)
    if share * count < _FEW - 0.01:
        warn(
            f"At level {1 - share:.6g}, the tail has only {share * count:.3g} of the {count} "
            "factor_returns, so the weights will fit their noise. Give at least "
            f"{_FEW / share:,.0f} scenarios, or lower the level"
        )


def _mean_cvar(
    mandate: Mandate,
    expected_returns: Array,
    factor_returns: Array,
    risk_aversion: Array,
    level: Array,
) -> Solution:
    missing = jnp.all(jnp.isnan(factor_returns), axis=1) & (factor_returns.shape[1] > 0)
    factor_returns = jnp.where(missing[:, None], 0, factor_returns)
    chances = (~missing).astype(factor_returns.dtype)
    chances = divide(chances, jnp.sum(chances))
    checks = {
        Cause.BAD_PARAMETER: is_bad(risk_aversion, least=0),
        Cause.BAD_LEVEL: ~((level > 0) & (level < 1)),
        Cause.BAD_FACTOR_RETURNS: is_bad(factor_returns) | jnp.all(missing),
        Cause.BAD_SPECIFIC_VAR: is_bad(mandate.model.specific_var, least=0),
        Cause.BAD_FACTOR_COV: is_bad(factor_covariance(mandate.model)),
    }
    scenarios = finite(factor_returns).T
    mean = matmul(scenarios, chances)
    problem = TailProblem(
        mandate,
        expected_returns,
        finite(risk_aversion),
        jnp.where(checks[Cause.BAD_LEVEL], 0.5, 1 - level),
        scenarios - mean[:, None],
        chances,
        mean,
    )
    return solution_of(problem, iterate(lax.stop_gradient(problem), first_true(checks)))
