"""``factorqp sweep`` solves many scenarios, and prints a summary of them."""

import functools
import sys
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from factorqp_jax import plots
from factorqp_jax.cli import inputs
from factorqp_jax.cli.commands.shared import describe_problem, load_problem
from factorqp_jax.cli.output import picture, print_summary, printable, write_csv
from factorqp_jax.files.notes import note
from factorqp_jax.scenarios import Generator
from factorqp_jax.solution import Solution
from factorqp_jax.status import SolveError, Status, is_usable
from factorqp_jax.sweeps.run import sweep
from factorqp_jax.sweeps.summary import Sweep

_FIGURES = ("volatility", "true_volatility", "expected_return", "next_return", "held", "gap")


def run(args: Namespace) -> None:
    given, mandate, mean = load_problem(args)

    def attempt(resampled: bool) -> tuple[Callable[[Any], Solution], Generator, Sweep]:
        """Runs the sweep. With ``resampled``, a scenario is a model and its own mean returns."""

        def objective(scenario: Any) -> Solution:
            if not resampled:
                return mandate.solve(scenario, mean)
            return mandate.solve(scenario[0], scenario[1] * (args.periods_per_year or 1))

        generator, count = inputs.generator(args, given, resampled)
        settings = {"key": args.seed, "folder": args.out, "progress": sys.stderr.isatty()}
        result = sweep(generator, objective, count=args.scenarios or count, **settings)
        return objective, generator, result

    resampled = args.generator == "bootstrap" and mandate.uses_means
    try:
        objective, generator, result = attempt(resampled)
    except FileExistsError as error:
        # A folder may hold a sweep that was begun with the whole history's means in each resample.
        if not resampled:
            raise
        try:
            objective, generator, result = attempt(False)
        except FileExistsError:
            raise error from None
        note(f"{args.out} was begun with expected returns that are not resampled, and went on so")

    num_failed = sum(result.failures.values())
    benchmarked = "benchmark" in mandate.values
    lines = describe_problem(args, given, mandate) | _describe(result, args.generator, benchmarked)
    print_summary(lines, sys.stdout)
    if args.figures:
        table = result.to_frame()
        if benchmarked:  # The column `volatility` stays, for the programs that read it.
            table["tracking_error"] = table.volatility
        write_csv(table.assign(status=[Status(s).name for s in table.status]), args.figures)
    if num_failed < result.count:
        _print_largest_holdings(result)
        risk = "tracking error" if benchmarked else "volatility"
        picture(
            args.plot,
            lambda ax: plots.distribution(result, ax=ax, label=risk).set_xlabel(risk),
            functools.partial(plots.weights, result),
        )
    if num_failed:
        # The first failure is solved again, since a sweep keeps its status but not its cause.
        first = int(np.flatnonzero(~is_usable(result.status))[0])
        cause = _failures(result)
        try:
            objective(
                generator(jax.random.fold_in(jax.random.key(args.seed), first), first)
            ).check()
        except SolveError as error:
            cause = f". Scenario {first}: {error}"
        raise SolveError(f"{num_failed:,} scenarios were not solved{cause}")


def _failures(result: Sweep) -> str:
    return "".join(f", {n:,} {status.name}" for status, n in result.failures.items())


def _describe(result: Sweep, generator: str, benchmarked: bool) -> dict[str, str]:
    usable = result.count - sum(result.failures.values())
    solved = f"{result.num_solved:,} of {result.count:,} scenarios ({generator})"
    if usable > result.num_solved:
        solved += f", {usable - result.num_solved:,} FEASIBLE"
    lines = {"solved": solved + _failures(result)}
    if result.rate:
        lines["speed"] = (
            f"{result.rate:,.0f} scenarios a second, generating included and compiling not"
        )
    for name in _FIGURES:
        if usable and name in result.figures:
            form = ",.0f" if name == "held" else ".4g"
            low, middle, high = (format(x, form) for x in result.quantiles(name))
            # With a benchmark, a solution's volatility is measured against it.
            label = "tracking_error" if benchmarked and name == "volatility" else name
            lines[label.replace("_", " ")] = f"median {middle}, 5% to 95%: {low} to {high}"
    return lines


def _print_largest_holdings(result: Sweep) -> None:
    columns = [
        np.asarray(a) for a in (result.mean_weights, result.std_weights, result.held_frequency)
    ]
    print(f"\n{'largest holdings':<16} {'mean':>8} {'spread':>8} {'held in':>8}")
    for i in np.argsort(-columns[0])[:5]:
        name = printable(result.assets[i]) if result.assets else f"asset {i}"
        print(f"{name:<16}", *(f"{column[i]:8.2%}" for column in columns))
