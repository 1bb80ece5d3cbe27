"""What ``factorqp solve`` and ``factorqp sweep`` do and print."""

import csv
import io
import sys
from argparse import Namespace

import jax
import numpy as np

import factorqp_jax as fq
from factorqp_jax.cli import inputs
from factorqp_jax.status import SolveError

__all__ = ["SolveError", "solve", "sweep"]


def _as_text(name: object) -> str:
    """A name that a spreadsheet will not take for a formula."""
    text = str(name)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _table(lines: dict[str, str]) -> str:
    return "\n".join(f"{name:<16} {text}" for name, text in lines.items())


def _about(args: Namespace, given: inputs.Inputs) -> dict[str, str]:
    model = f"{given.model.num_assets:,} assets, {given.model.num_factors} factors"
    if given.returns is not None:
        unit = "annualised" if args.periods_per_year else "figures are per period"
        model += f", from {len(given.returns):,} returns ({unit})"
    elif not args.files:
        model += ", simulated"
    engine = fq.engine_info(fq.Options(backend=args.backend))
    return {
        "model": model,
        "objective": args.objective,
        "engine": f"{engine}, float{32 if args.float32 else 64}",
    }


def solve(args: Namespace) -> None:
    given = inputs.load(args)
    solution = inputs.objective(args, given)(given.model).check()
    weights = solution.weights
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(["asset", "weight"])
    writer.writerows(zip(map(_as_text, weights.index), weights.to_numpy(), strict=True))
    lines = _about(args, given) | {
        "status": f"SOLVED in {solution.iterations} iterations, residual {solution.residual:.0e}",
        "volatility": f"{solution.volatility:.6g}",
        "held": f"{np.count_nonzero(weights):,}, led by {weights.idxmax()} at {weights.max():.2%}",
    }
    if solution.expected_return is not None:
        lines["expected return"] = f"{solution.expected_return:.6g}"
    print(_table(lines), file=sys.stderr)


def sweep(args: Namespace) -> None:
    given = inputs.load(args)
    objective, (generator, count) = inputs.objective(args, given), inputs.generator(args, given)
    result = fq.sweep(
        generator,
        objective,
        count=args.scenarios or count,
        key=args.seed,
        folder=args.out,
        progress=sys.stderr.isatty(),
    )
    failed = "".join(f", {n:,} {status.name}" for status, n in result.failures.items())
    lines = _about(args, given) | {
        "solved": f"{result.num_solved:,} of {result.count:,} scenarios ({args.generator}){failed}"
    }
    if result.rate:
        lines["speed"] = (
            f"{result.rate:,.0f} scenarios a second, generating included and compiling not"
        )
    if result.num_solved:
        for name in ("volatility", "true_volatility", "expected_return", "next_return", "held"):
            if name in result.figures:
                low, middle, high = (
                    f"{x:,.0f}" if name == "held" else f"{x:.4g}" for x in result.quantiles(name)
                )
                lines[name.replace("_", " ")] = f"median {middle}, 5% to 95%: {low} to {high}"
    print(_table(lines))
    if result.num_solved:
        columns = [
            np.asarray(a) for a in (result.mean_weights, result.std_weights, result.held_frequency)
        ]
        print(f"\n{'largest holdings':<16} {'mean':>8} {'spread':>8} {'held in':>8}")
        for i in np.argsort(-columns[0])[:5]:
            name = _as_text(result.assets[i]) if result.assets else f"asset {i}"
            print(f"{name:<16}", *(f"{column[i]:8.2%}" for column in columns))
    if result.failures:
        first = int(np.flatnonzero(result.status)[0])
        key = jax.random.fold_in(jax.random.key(args.seed), first)
        try:
            objective(generator(key, first)).check()
        except SolveError as error:
            failed = f". Scenario {first}: {error}"
        raise SolveError(f"{result.count - result.num_solved:,} scenarios were not solved{failed}")
