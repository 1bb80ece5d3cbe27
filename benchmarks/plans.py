"""Plans, and a rebalance on the real model, beside sparse solvers on the factor form."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from scipy import sparse

import factorqp_jax as fq
from benchmarks import families, plan_reference
from benchmarks.peers import CORES
from benchmarks.plan_reference import PlanCase
from benchmarks.reference import Case
from benchmarks.speed import error, installed
from benchmarks.timing import Contender, goal, goals, race

AVERSION = 5.0


def simulated(count: int, periods: int, p: int, q: int, **terms: Any) -> list[PlanCase]:
    """Each scenario has its own B and random holdings, and a fast and a slow forecast."""
    rng, decay = np.random.default_rng(0), np.array([[0.5], [0.95]]) ** np.arange(periods)
    terms = {"lower": 0.0, "upper": 0.03, "linear_cost": 0.002, "quadratic_cost": 0.5} | terms
    terms = {name: np.full(p, value) for name, value in terms.items()}
    return [
        PlanCase(
            Case(
                "mean_variance", *arrays, 0, AVERSION, previous=rng.dirichlet(np.ones(p)), **terms
            ),
            0.06 + decay.T @ rng.normal(0, 0.02, (2, p)),
        )
        for arrays in zip(*families.market(0, (count,), p, q), strict=True)
    ]


def _ours(batch: list[PlanCase]) -> Contender:
    arguments = jax.device_put(plan_reference.arguments(batch))
    return Contender(lambda: fq.plan(**arguments).check().weights, len(batch))


def _piqp(programs: list[plan_reference.Program], read: Callable[[Any], Any]) -> Contender:
    """The symbolic factorisation is reused, and bounds on variables stay bounds."""
    import piqp

    def form(made: plan_reference.Program) -> dict[str, Any]:
        square, cost, matrix, row_low, row_high, low, high = made.arrays()
        equal = row_low == row_high
        rows = {"G": matrix[~equal].tocsc(), "h_l": row_low[~equal], "h_u": row_high[~equal]}
        given = {"P": square, "c": cost, "A": matrix[equal].tocsc(), "b": row_low[equal]}
        return given | (rows if (~equal).any() else {}) | {"x_l": low, "x_u": high}

    forms, solver = list(map(form, programs)), piqp.SparseSolver()
    solver.setup(**forms[0])

    def solve(form: dict[str, Any]) -> Any:
        solver.update(**form)
        solver.solve()
        return read(np.array(solver.result.x))

    return Contender(lambda: list(map(solve, forms)), len(forms), CORES)


def _clarabel(programs: list[plan_reference.Program], read: Callable[[Any], Any]) -> Contender:
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.direct_solve_method = "qdldl"
    solvers = [clarabel.DefaultSolver(*plan_reference.conic(made), settings) for made in programs]
    return Contender(lambda: [read(np.array(s.solve().x)) for s in solvers], len(solvers), CORES)


def _moreau(programs: list[plan_reference.Program], read: Callable[[Any], Any]) -> Contender:
    import moreau

    squares, costs, rows, bounds, cones = zip(*map(plan_reference.conic, programs), strict=True)
    squares, rows = ([sparse.csr_matrix(m) for m in part] for part in (squares, rows))
    sizes = moreau.Cones(num_zero_cones=cones[0][0].dim, num_nonneg_cones=cones[0][1].dim)
    pattern = squares[0].indptr, squares[0].indices, rows[0].indptr, rows[0].indices
    settings = moreau.Settings(batch_size=len(programs), solver="ipm")
    solver = moreau.CompiledSolver(*rows[0].shape[::-1], *pattern, sizes, settings)
    values = [np.array([m.data for m in part]) for part in (squares, rows)]

    def solve() -> Any:
        solver.setup(*values)
        return list(map(read, solver.solve(np.array(costs), np.array(bounds)).x))

    return Contender(solve, len(programs))


_PEERS = {"PIQP": (_piqp, 1), "Clarabel": (_clarabel, 1), "moreau": (_moreau, CORES)}


def _against(
    name: str, ours: Contender, batch: list[PlanCase], peers: list[str], form: Any, target: float
) -> Iterator[list[str]]:
    """``form(plan)`` gives a peer's program, and the function that reads its weights."""
    entries, wanted = {"ours": ours}, np.reshape(ours.run(), (int(ours.count), -1))
    for peer in filter(lambda peer: installed(peer.lower()), peers):
        make, count = _PEERS[peer]
        programs, reads = zip(*map(form, batch[:count]), strict=True)
        entries[peer] = make(list(programs), reads[0])
        assert error(entries[peer].run(), wanted) < 0.02
    best = race(entries, 2)
    for peer in list(entries)[1:]:
        yield goal(f"{name}, against {peer}", best["ours"], best[peer], target)


def _rebalance(count: int, real: families.Arrays) -> Iterator[list[str]]:
    """A long-only fund with fresh forecasts, a cost, a turnover cap and bands on its industries."""
    model, p = families.as_model(real), len(real[2])
    industries = real[0][:, 10:].T
    centre, old = industries.mean(axis=1), families.expected_returns(0, (p,))
    bands = {"rows": industries, "row_lower": centre - 0.02, "row_upper": centre + 0.02}
    limits = fq.Constraints(upper=0.01, **bands)
    held = np.asarray(
        fq.mean_variance(model, old, 4 * AVERSION, constraints=limits).check().weights
    )
    mu = old + np.random.default_rng(1).normal(0, 0.01, (count, p))
    costs = {"linear_cost": 0.002, "max_turnover": 0.2}
    given = {"constraints": limits, "trading": fq.Trading(held, **costs)}
    returns = jax.device_put(mu)
    ours = Contender(
        lambda: fq.mean_variance(model, returns, 4 * AVERSION, **given).check().weights, count
    )
    case = Case("mean_variance", *real, mu[0], 4 * AVERSION, 0 * held, 0.01 + 0 * held, **bands)
    case = dataclasses.replace(case, previous=held, **costs)
    name = f"a rebalance of {np.count_nonzero(held)} names on the real model"
    yield from _against(name, ours, [PlanCase(case, mu[:1])], ["PIQP"], _in_trades, 150)


def _in_trades(plan: PlanCase) -> tuple[plan_reference.Program, Callable[[Any], Any]]:
    """One long-only period in its purchases, the sales of what is held, and the exposures."""
    case, made = plan.case, plan_reference.Program()
    held, diagonal = case.previous, case.number * case.specific
    sold = np.flatnonzero(held)
    slope, exposures = diagonal * held - plan.mu[0], held @ case.loadings
    made.add("buy", len(held), 0, case.upper - held, slope + case.linear_cost, diagonal)
    made.add("sell", len(sold), 0, held[sold], case.linear_cost - slope[sold], diagonal[sold])
    free = np.full(len(exposures) - len(case.rows), np.inf)
    made.add("y", len(exposures), np.r_[-free, case.row_lower], np.r_[free, case.row_upper])
    made.add("whitened", len(exposures), -np.inf, np.inf, 0, case.number)
    one, ones = np.eye(len(exposures)), np.ones((1, len(held)))
    made.require(-exposures, -exposures, buy=case.loadings.T, sell=-case.loadings[sold].T, y=-one)
    made.require(0, 0, y=np.linalg.cholesky(case.cov).T, whitened=-one)
    made.require(0, 0, buy=ones, sell=-ones[:, sold])
    made.require(-np.inf, case.max_turnover, buy=ones, sell=ones[:, sold])

    def read(v: np.ndarray) -> np.ndarray:
        return held + v[: len(held)] - np.bincount(sold, v[len(held) :][: len(sold)], len(held))

    return made, read


def _rows(count: int) -> Iterator[list[str]]:
    def form(plan: PlanCase) -> tuple[plan_reference.Program, Callable[[Any], Any]]:
        return plan_reference.program(plan), lambda v: v[: plan.mu.size]

    for name, batch, peers, target in (
        ("5 periods, 1000×10", simulated(count, 5, 1000, 10), ["PIQP"], 50),
        ("10 periods", simulated(count, 10, 1000, 10), ["PIQP"], 50),
        ("the same with shorts", simulated(count, 10, 1000, 10, lower=-0.02), ["PIQP"], 50),
        ("10 periods with impact", simulated(count, 10, 1000, 10, impact=0.01), ["Clarabel"], 200),
        ("3 periods, 3000×50", simulated(count // 2, 3, 3000, 50), ["PIQP", "moreau"], 50),
    ):
        yield from _against(name, _ours(batch), batch, peers, form, target)
    if (folder := families.data_folder()) is not None:
        yield from _rebalance(8 * count, families.real_model(folder))


def show(count: int) -> None:
    goals("Plans and rebalances", _rows(max(count // 16, 4)))
