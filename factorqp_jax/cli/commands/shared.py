"""What the subcommands share: loading the problem, and the lines of their summaries."""

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from factorqp_jax.cli import inputs
from factorqp_jax.cli.mandate import Request
from factorqp_jax.cli.output import printable
from factorqp_jax.engines import engine_info
from factorqp_jax.inputs.records import fields
from factorqp_jax.options import Options
from factorqp_jax.solution import Solution
from factorqp_jax.status import Status


def load_problem(args: Namespace) -> tuple[inputs.Inputs, Request, Any]:
    """The model and its history, the mandate, and the default expected returns."""
    given = inputs.load(args)
    return given, Request(args, given), inputs.mean_returns(args, given)


def describe_problem(args: Namespace, given: inputs.Inputs, mandate: Request) -> dict[str, str]:
    model = f"{given.model.num_assets:,} assets, {given.model.num_factors} factors"
    if given.returns is not None:
        unit = "annualised" if args.periods_per_year else "figures are per period"
        model += f", from {len(given.returns):,} returns ({unit})"
    elif not args.files:
        model += ", simulated"
    engine = engine_info(Options(backend=args.backend))
    return {
        "model": model,
        "objective": mandate.objective,
        "engine": f"{engine}, float{32 if args.float32 else 64}",
    } | mandate.trade_off()


def describe_solution(solution: Solution) -> dict[str, str]:
    weights, breaches = pd.Series(solution.weights), pd.DataFrame(solution.breaches)
    risk = "volatility" if fields(solution).benchmarked is None else "tracking error"
    lines = {
        "status": f"{Status(int(solution.status)).name} in {solution.iterations} iterations, "
        f"residual {float(solution.residual):.0e}",
        risk: f"{float(solution.variance) ** 0.5:.6g}",
        "held": f"{np.count_nonzero(weights):,}, led by {printable(weights.idxmax())} at "
        f"{weights.max():.2%}",
    }
    if fields(solution).bound is not None:
        lines["gap"] = f"{float(solution.gap):.2%} from the proven bound"
    if len(passed := breaches.amount):
        lines["breaches"] = ", ".join(f"{printable(name)} by {x:.4g}" for name, x in passed.items())
    if solution.expected_return is not None:
        lines["expected return"] = f"{solution.expected_return:.6g}"
    if solution.cvar is not None:
        lines["cvar"] = f"{solution.cvar:.6g}, beyond a loss of {solution.value_at_risk:.6g}"
    if (weights < 0).any():
        lines["long, short"] = (
            f"{weights.clip(lower=0).sum():.2%}, {weights.clip(upper=0).sum():.2%}"
        )
    return lines
