"""``factorqp solve`` prints one portfolio, and the trades that lead to it."""

import functools
from argparse import Namespace

import numpy as np

from factorqp_jax import plots
from factorqp_jax.cli.arguments import UsageError
from factorqp_jax.cli.commands.shared import describe_problem, describe_solution, load_problem
from factorqp_jax.cli.output import picture, print_summary, write_csv


def run(args: Namespace) -> None:
    given, mandate, mean = load_problem(args)
    if args.trades and "holdings" not in mandate.values:
        raise UsageError("--trades needs --holdings")
    solution = mandate.solve(given.model, mean).check()
    table = solution.weights.to_frame("weight")
    lines = describe_problem(args, given, mandate) | describe_solution(solution)
    if "holdings" in mandate.values:
        table["previous"] = np.asarray(mandate.values["holdings"], table.weight.dtype)
        table["trade"] = table.weight - table.previous
        lines["turnover"] = (
            f"{table.trade.abs().sum():.2%} in {np.count_nonzero(table.trade):,} trades"
        )
    if args.trades:
        trades = table[table.trade != 0].sort_values("trade")
        write_csv(trades[["trade", "previous", "weight"]], args.trades)
    picture(args.plot, functools.partial(plots.weights, solution))
    write_csv(table)
    print_summary(lines)
