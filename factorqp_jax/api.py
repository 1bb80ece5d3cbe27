"""The public names, which the package hands on."""

from factorqp_jax import plots, scenarios
from factorqp_jax.backtests.result import Backtest
from factorqp_jax.backtests.run import backtest
from factorqp_jax.constraints import Constraints, Trading
from factorqp_jax.cvar.call import mean_cvar
from factorqp_jax.engines import EngineInfo, engine_info
from factorqp_jax.estimators import estimate_fundamental, estimate_pca, estimate_regression
from factorqp_jax.explanation import Explanation, explain
from factorqp_jax.files.notes import FileWarning
from factorqp_jax.files.read import read_returns, read_risk_model
from factorqp_jax.model import FactorModel
from factorqp_jax.objectives import (
    efficient_frontier,
    max_sharpe,
    mean_variance,
    min_variance,
    risk_parity,
    solve_qp,
    target_return,
    target_volatility,
)
from factorqp_jax.options import Options
from factorqp_jax.paper import fixed_point, phi, psi
from factorqp_jax.performance import Attribution, attribution, factor_returns
from factorqp_jax.plans.call import plan
from factorqp_jax.plans.result import Plan
from factorqp_jax.relaxation import Remedy, relax
from factorqp_jax.risk import RiskReport, risk_report
from factorqp_jax.rows import factor_rows, group_rows
from factorqp_jax.sensitivity import Sensitivities, sensitivities
from factorqp_jax.shares.allocation import Allocation, allocate
from factorqp_jax.solution import FixedPoint, Multipliers, Solution
from factorqp_jax.status import SolveError, Status
from factorqp_jax.sweeps.run import sweep
from factorqp_jax.sweeps.store import load_sweep
from factorqp_jax.sweeps.summary import Sweep
from factorqp_jax.training import Fit, fit, utility_loss, variance_loss
from factorqp_jax.views import black_litterman, implied_returns

__all__ = [
    "Allocation",
    "Attribution",
    "Backtest",
    "Constraints",
    "EngineInfo",
    "Explanation",
    "FactorModel",
    "FileWarning",
    "Fit",
    "FixedPoint",
    "Multipliers",
    "Options",
    "Plan",
    "Remedy",
    "RiskReport",
    "Sensitivities",
    "Solution",
    "SolveError",
    "Status",
    "Sweep",
    "Trading",
    "allocate",
    "attribution",
    "backtest",
    "black_litterman",
    "efficient_frontier",
    "engine_info",
    "estimate_fundamental",
    "estimate_pca",
    "estimate_regression",
    "explain",
    "factor_returns",
    "factor_rows",
    "fit",
    "fixed_point",
    "group_rows",
    "implied_returns",
    "load_sweep",
    "max_sharpe",
    "mean_cvar",
    "mean_variance",
    "min_variance",
    "phi",
    "plan",
    "plots",
    "psi",
    "read_returns",
    "read_risk_model",
    "relax",
    "risk_parity",
    "risk_report",
    "scenarios",
    "sensitivities",
    "solve_qp",
    "sweep",
    "target_return",
    "target_volatility",
    "utility_loss",
    "variance_loss",
]
