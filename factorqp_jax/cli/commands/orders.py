"""``factorqp orders`` prints the orders in shares that take an account to its portfolio."""

import functools
from argparse import Namespace

import numpy as np

from factorqp_jax import plots
from factorqp_jax.cli import inputs
from factorqp_jax.cli.account import Fund
from factorqp_jax.cli.commands.shared import describe_problem, describe_solution
from factorqp_jax.cli.mandate import Request
from factorqp_jax.cli.output import picture, print_summary, write_csv
from factorqp_jax.shares.allocation import allocate


def run(args: Namespace) -> None:
    given = inputs.load(args)
    fund = Fund(args, given)
    mandate = Request(args, given.model, fund.open)
    wealth = fund.wealth
    solution = mandate.solve(given.model, inputs.mean_returns(args, given)).check()
    # An asset that is not traded keeps its exact weight, which a solve in float32 has rounded.
    before = mandate.values["holdings"]
    untraded = solution.weights == np.asarray(before, solution.weights.dtype)
    weights = solution.weights.astype(float).mask(untraded, before)
    found = allocate(
        given.model, weights, fund.prices, wealth, lot=mandate.values.get("lot", 1), held=fund.held
    )
    trades = (found.shares - fund.held) * fund.prices
    lines = {
        "orders": f"{np.sum(trades < 0):,} sales of {abs(trades.clip(upper=0).sum()):,.2f}, "
        f"{np.sum(trades > 0):,} purchases of {trades.clip(lower=0).sum():,.2f}",
        "cash left": f"{found.cash:,.2f} of {wealth:,.2f}, before costs",
        "rounding": f"a tracking error of {found.tracking_error:.3g} against the weights",
    }
    described = describe_solution(solution)
    described.setdefault("gap", "none: the weights are optimal")
    picture(args.plot, functools.partial(plots.weights, solution))
    write_csv(fund.orders(found))
    print_summary(describe_problem(args, given, mandate) | described | lines)
