"""Discrete and soft limits, beside SCIP and our own convex solves."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import factorqp_jax as fq
from benchmarks import families
from benchmarks.mandates import AVERSION, COSTS, LIMITS, P, Q
from benchmarks.peers import CORES
from benchmarks.speed import ROUNDS, installed
from benchmarks.timing import Contender, Time, goal, goals, race, seconds

FEW = {"upper": 0.2, "max_holdings": 20, "min_holding": 0.01}


def scip(
    arrays: Any, upper: float, max_holdings: int, min_holding: float, gap: float
) -> tuple[float, float]:
    """The least variance in perspective form, and the seconds of the solve alone."""
    import pyscipopt

    (loadings, v, d), model, total = arrays, pyscipopt.Model(), pyscipopt.quicksum
    model.hideOutput()
    model.setParams({"limits/gap": gap, "limits/time": 300})
    # In percent, so that its absolute tolerance of 1e-6 is well below the gap.
    x, squares = ([model.addVar(ub=(100 * upper) ** n) for _ in d] for n in (1, 2))
    held, y = [model.addVar(vtype="B") for _ in d], [model.addVar(lb=None) for _ in v]
    for weight, square, on in zip(x, squares, held, strict=True):
        model.addCons(weight * weight <= square * on)
        model.addCons(weight <= 100 * upper * on)
        model.addCons(weight >= 100 * min_holding * on)
    risks = [model.addVar() for _ in v]
    for exposure, risk, column in zip(y, risks, loadings.T, strict=True):
        model.addCons(exposure == total(b * weight for b, weight in zip(column, x, strict=True)))
        model.addCons(exposure * exposure <= risk)
    model.addCons(total(x) == 100)
    model.addCons(total(held) <= max_holdings)
    model.setObjective(total(c * t for c, t in zip([*v, *d], risks + squares, strict=True)))
    taken = seconds(model.optimize)[0]
    return model.getObjVal() / 1e4, taken


def _against_scip(count: int) -> list[str]:
    """Each problem by itself. The row is that of the median ratio."""
    limits, options, pairs = fq.Constraints(**FEW), fq.Options(gap=1e-4), []
    for seed in range(count):
        model = families.as_model(arrays := families.market(seed, (), P, Q))
        ours = Contender(lambda m=model: fq.min_variance(m, constraints=limits, options=options), 1)
        found, (value, taken) = ours.run(), scip(arrays, **FEW, gap=1e-4)
        assert (
            found.solved
            and found.bound <= value * (1 + 1e-5)
            and found.objective <= value * (1 + 1.1e-4)
        )
        pairs.append((race({"ours": ours}, ROUNDS)["ours"], taken.per(CORES)))
    ours_time, other = sorted(pairs, key=lambda pair: pair[1] / pair[0])[count // 2]
    return goal(
        f"20 of 1,000 names to 1e-4, against SCIP (median of {count})", ours_time, other, 200
    )


def _pairs(count: int) -> Iterator[tuple[str, Any, Any]]:
    """A case, its solve, and the convex or hard solve."""
    rng, model = np.random.default_rng(2), families.as_model(families.market(0, (count,), P, Q))
    mu, held = map(
        jax.numpy.asarray,
        (families.expected_returns(1, (count, P)), rng.dirichlet(np.ones(P), count)),
    )

    def least(model: Any, benchmark: Any = None, **limits: Any) -> Any:
        constraints = fq.Constraints(**limits)
        return lambda: fq.min_variance(model, constraints=constraints, benchmark=benchmark)

    def fund(limits: Any = None, **more: Any) -> Any:
        given = {
            "constraints": fq.Constraints(**LIMITS | (limits or {})),
            "trading": fq.Trading(held, **COSTS | more),
        }
        return lambda: fq.mean_variance(model, mu, AVERSION, **given)

    yield "20 of 1,000 names", least(model, **FEW), least(model, upper=0.2)
    index = jax.numpy.asarray(families.index_weights(3, (count, P)))
    yield (
        "tracking with 50 of 1,000",
        least(model, index, max_holdings=50),
        least(model, index),
    )
    if folder := families.data_folder():
        real = families.as_model(families.real_model(folder))
        index = jax.numpy.asarray(families.index_weights(3, (8, real.num_assets)))
        yield (
            "tracking with 100 of 6,307",
            least(real, index, max_holdings=100),
            least(real, index),
        )
    yield (
        "130/30 with 15 trades of at least 0.5%",
        fund(min_trade=0.005, max_trades=15),
        fund(),
    )
    price = 0.8 * fund()().multipliers.turnover
    yield (
        "130/30 with soft caps, against hard ones",
        fund({"leverage_penalty": 1.0}, turnover_penalty=price),
        fund(),
    )


def _rows(count: int) -> Iterator[list[str]]:
    if installed("pyscipopt"):
        yield _against_scip(7)
    for case, ours, other in _pairs(count):
        found = ours().check()
        other().check()
        size = found.status.size
        best = race({"ours": Contender(ours, size), "other": Contender(other, size)}, ROUNDS)
        case += f" ({np.count_nonzero(found.solved)} of {size} SOLVED)"
        yield goal(case, best["ours"], best["other"], most=True)

    _, *solves = next(_pairs(count))
    taken = [[], []]
    for _ in range(3):
        for times, solve in zip(taken, solves, strict=True):
            jax.clear_caches()
            first, later = seconds(solve)[0], seconds(solve)[0]
            times.append(Time(first - later, first.where))
    yield goal("compiling 20 of 1,000 names", *map(min, taken), most=True)


def show(count: int) -> None:
    goals(
        "Discrete and soft limits, own B. Unless it says, the other is our convex solve",
        _rows(count // 8),
    )
