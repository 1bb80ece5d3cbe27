"""The objective ``mean-cvar``, whose scenarios are the factors' returns in the history."""

from argparse import Namespace
from typing import Any

from factorqp_jax.cli.arguments import UsageError
from factorqp_jax.cvar.call import mean_cvar
from factorqp_jax.model import FactorModel
from factorqp_jax.performance import factor_returns
from factorqp_jax.solution import Solution


def solve(
    args: Namespace, model: FactorModel, history: Any, expected_returns: Any, **keywords: Any
) -> Solution:
    if args.command in ("explain", "sweep"):
        raise UsageError(f"{args.command} does not take mean-cvar")
    if history is None:
        raise UsageError("mean-cvar needs a FILE of prices or returns, for its scenarios")
    if args.periods_per_year not in (None, 1):
        raise UsageError(
            "--periods-per-year has no meaning for mean-cvar, whose losses are those of one row of "
            "FILE. Leave it out, and give expected returns for one row"
        )
    return mean_cvar(model, expected_returns, factor_returns(model, history), **keywords)
