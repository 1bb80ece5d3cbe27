"""Declares the flags of ``factorqp estimate``, which states no problem and so shares few."""

import argparse
from typing import Any

_ABOUT = "Estimate a fundamental risk model, and write it as a folder that the others read."


def declare(commands: Any, positive: Any) -> None:
    command = commands.add_parser("estimate", help=_ABOUT, description=_ABOUT, allow_abbrev=False)
    command.set_defaults(float32=False)
    add = command.add_argument
    add("file", metavar="FILE", help="prices or returns, as for the other commands")
    kind = command.add_mutually_exclusive_group(required=True).add_argument
    kind("--prices", action="store_true", help="FILE holds prices")
    kind("--returns", action="store_true", help="FILE holds returns")
    add(
        "--exposures",
        required=True,
        metavar="CSV",
        help="a long table of date, asset and characteristics. A date's rows explain the returns "
        "after it, until the table's next date",
    )
    add("--industry", metavar="NAME", help="its column of industries")
    add("--weight", metavar="NAME", help="its column of weights for the regressions")
    add("--out", required=True, metavar="FOLDER", help="write the model there")
    add("--half-life", type=positive, metavar="DATES", help="give older dates less weight")
    add("--periods-per-year", type=positive, metavar="N", help="annualise")
    add("--percent", action=argparse.BooleanOptionalAction, help="whether returns are in percent")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="whether 01/02 is in February")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, . or ,")
    add("--encoding", help="such as cp1252")
    add("--no-cache", action="store_true", help="keep no compiled programs between runs")
