"""``factorqp frontier`` prints the efficient frontier and its weights."""

import functools
from argparse import Namespace

import pandas as pd

from factorqp_jax import plots
from factorqp_jax.cli.commands.shared import describe_problem, load_problem
from factorqp_jax.cli.output import picture, print_summary, write_csv
from factorqp_jax.files.notes import note


def run(args: Namespace) -> None:
    given, mandate, mean = load_problem(args)
    points = mandate.solve(given.model, mean, num_points=args.points).check()
    figures = pd.DataFrame(
        {"expected_return": points.expected_return, "volatility": points.volatility}
    )
    if "benchmark" in mandate.values:  # The column keeps its name, for programs that read it.
        note("With a benchmark, the column volatility is the tracking error")
    picture(args.plot, functools.partial(plots.frontier, points))
    write_csv(pd.concat([figures, points.weights], axis=1).rename_axis("point"))
    print_summary(describe_problem(args, given, mandate))
