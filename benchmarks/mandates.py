"""Trading mandates, searches and risk parity, beside conic solvers and our own simpler solves."""

import functools
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import sparse

import factorqp_jax as fq
from benchmarks import families, reference
from benchmarks.peers import CORES
from benchmarks.speed import ROUNDS, error, installed
from benchmarks.timing import Contender, goal, goals, race

P, Q, AVERSION, IMPACT = 1000, 10, 5.0, 0.01
LIMITS = {"lower": -0.02, "upper": 0.03, "max_leverage": 1.6}
COSTS = {"linear_cost": 0.002, "max_turnover": 0.3}


def _fund(loadings: Any, v: Any, d: Any, mu: Any, held: Any) -> tuple[Any, ...]:
    """P, c, A, b, G, h and bounds, in the factor exposures and the purchases, sales and shorts.

    Holdings are long, so x = held + buy - sell - short with sell ≤ held, and no row is per asset.
    """
    spread, one = sparse.hstack([sparse.eye(P), -sparse.eye(P), -sparse.eye(P)]), np.ones(P)
    # Each of the three is charged as if the others were zero, or used up, as at an optimum.
    hessian = sparse.diags(AVERSION * np.r_[d, d, d, v], format="csc")
    slope, cost = AVERSION * d * held - mu, COSTS["linear_cost"]
    linear = np.r_[slope + cost, cost - slope, mu + cost, np.zeros(Q)]
    equal = sparse.bmat([[loadings.T @ spread, -sparse.eye(Q)], [one[None] @ spread, None]], "csc")
    caps = sparse.csc_matrix(
        [np.r_[one, -one, one, np.zeros(Q)], np.r_[one, one, one, np.zeros(Q)]]
    )
    room = np.array([LIMITS["max_leverage"] - 1, COSTS["max_turnover"]])
    lower = np.r_[np.zeros(3 * P), np.full(Q, -np.inf)]
    upper = np.r_[LIMITS["upper"] - held, held, -LIMITS["lower"] * one, np.full(Q, np.inf)]
    return hessian, linear, equal, np.r_[-held @ loadings, 0], caps, room, lower, upper


def _weights(z: Any, held: np.ndarray) -> np.ndarray:
    buy, sell, short = np.reshape(np.asarray(z)[: 3 * P], (3, P))
    return held + buy - sell - short


def _piqp(scenarios: list[Any]) -> Contender:
    import piqp

    forms, solver = [_fund(*scenario) for scenario in scenarios], piqp.SparseSolver()
    *first, room, lower, upper = forms[0]
    solver.setup(*first, h_u=room, x_l=lower, x_u=upper)

    def solve(form: Any, held: np.ndarray) -> np.ndarray:
        solver.update(P=form[0], c=form[1], A=form[2], b=form[3], x_u=form[7])
        solver.solve()
        return _weights(solver.result.x, held)

    return Contender(
        lambda: [solve(f, s[4]) for f, s in zip(forms, scenarios, strict=True)], len(forms), CORES
    )


def _clarabel(problems: list[Any], cones: list[Any], reads: list[Any]) -> Contender:
    """Problems (P, c, A, b) of one sparsity, with the symbolic factorisation reused."""
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose = settings.presolve_enable = settings.chordal_decomposition_enable = False
    settings.direct_solve_method = "qdldl"
    solver = clarabel.DefaultSolver(*problems[0], cones, settings)

    def solve(problem: Any, read: Any) -> np.ndarray:
        solver.update(P=problem[0].data, q=problem[1], A=problem[2].data, b=problem[3])
        return read(np.array(solver.solve().x))

    return Contender(lambda: list(map(solve, problems, reads)), len(problems), CORES)


def _in_cones(first: Any, last: Any) -> tuple[Any, np.ndarray]:
    """A and b that put (first·z, 1, last·z) of each row into a cone."""
    order = np.arange(3 * P).reshape(3, P).T.ravel()
    rows = sparse.vstack([-first, sparse.csr_matrix(first.shape), -last], "csr")[order]
    return rows, np.tile([0.0, 1, 0], P)


def _clarabel_impact(scenarios: list[Any]) -> Contender:
    import clarabel

    def problem(*scenario: Any) -> Any:
        hessian, linear, equal, values, caps, room, _, upper = _fund(*scenario)
        every = sparse.eye(4 * P + Q, format="csr")
        own, parts = every[: 3 * P + Q], every[: 3 * P]
        powers, ones = _in_cones(every[-P:], every[:P] + every[P : 2 * P] + every[2 * P : 3 * P])
        rows = sparse.vstack([equal @ own, caps @ own, -parts, parts, powers], "csc")
        bounds = np.r_[values, room, np.zeros(3 * P), upper[: 3 * P], ones]
        return (own.T @ hessian @ own).tocsc(), np.r_[linear, np.full(P, IMPACT)], rows, bounds

    cones = [
        clarabel.ZeroConeT(Q + 1),
        clarabel.NonnegativeConeT(6 * P + 2),
        *[clarabel.PowerConeT(2 / 3)] * P,
    ]
    return _clarabel(
        [problem(*s) for s in scenarios],
        cones,
        [functools.partial(_weights, held=s[4]) for s in scenarios],
    )


def _clarabel_parity(scenarios: list[Any]) -> Contender:
    """One solve, scaled to the budget afterwards."""
    import clarabel

    def problem(loadings: Any, v: Any, d: Any, *_: Any) -> Any:
        every = sparse.eye(2 * P + Q, format="csr")
        logs, ones = _in_cones(every[-P:], every[:P])
        rows = sparse.vstack(
            [sparse.csr_matrix(loadings.T) @ every[:P] - every[P : P + Q], logs], "csc"
        )
        hessian = sparse.diags(np.r_[d, v, np.zeros(P)]).tocsc()
        hessian.eliminate_zeros()
        return hessian, np.r_[np.zeros(P + Q), -np.ones(P)], rows, np.r_[np.zeros(Q), ones]

    cones = [clarabel.ZeroConeT(Q), *[clarabel.ExponentialConeT()] * P]
    return _clarabel(
        [problem(*s) for s in scenarios], cones, [lambda z: z[:P] / z[:P].sum()] * len(scenarios)
    )


def _rows(count: int) -> Iterator[list[str]]:
    arrays, mu = families.market(0, (count,), P, Q), families.expected_returns(1, (count, P))
    held = np.random.default_rng(2).dirichlet(np.ones(P), count)
    model, returns, limits = families.as_model(arrays), jnp.asarray(mu), fq.Constraints(**LIMITS)
    fund = {"constraints": limits, "trading": fq.Trading(held, **COSTS)}
    with_impact = {"constraints": limits, "trading": fq.Trading(held, **COSTS, impact=IMPACT)}
    volatility = fq.mean_variance(model, returns, AVERSION, **fund).volatility
    solves = {
        "bare": lambda: fq.min_variance(model),
        "box": lambda: fq.mean_variance(
            model, returns, AVERSION, constraints=fq.Constraints(-0.02, 0.03)
        ),
        "fund": lambda: fq.mean_variance(model, returns, AVERSION, **fund),
        "impact": lambda: fq.mean_variance(model, returns, AVERSION, **with_impact),
        "target": lambda: fq.target_volatility(model, returns, volatility, **fund),
        "sharpe": lambda: fq.max_sharpe(model, returns),
        "smoothed": lambda: fq.min_variance(model, options=fq.Options(smoothing=1e-6)),
        "parity": lambda: fq.risk_parity(model),
    }
    found = {name: solve().check() for name, solve in solves.items()}
    slack = np.finfo(returns.dtype).eps ** 0.5
    for name, more in (("fund", {}), ("impact", {"impact": IMPACT})):
        terms = LIMITS | COSTS | more | {"previous": held}
        assert reference.fund_error(arrays, AVERSION, mu, terms, found[name]).max() < slack
    shares = found["parity"].weights * reference.gradient(
        *arrays, np.asarray(found["parity"].weights)
    )
    assert np.max(np.ptp(shares, axis=1) / shares.mean(axis=1)) < slack
    assert error(found["target"].weights, found["fund"].weights) < 100 * slack

    entries = {name: Contender(solve, count) for name, solve in solves.items()}
    scenarios = list(zip(*arrays, mu, held, strict=True))
    peers = {
        "fund": ("piqp", _piqp, 8),
        "impact": ("clarabel", _clarabel_impact, 2),
        "parity": ("clarabel", _clarabel_parity, 2),
    }
    for name, (module, make, some) in peers.items():
        if installed(module):
            entries[f"peer {name}"] = make(scenarios[:some])
            assert error(entries[f"peer {name}"].run(), found[name].weights) < 0.05
    best = race(entries, ROUNDS)
    for case, ours, other, target in (
        ("130/30, against PIQP", "fund", "peer fund", 100),
        ("130/30, against our solve with its bounds alone", "fund", "box", None),
        ("130/30 with impact, against Clarabel", "impact", "peer impact", 100),
        ("130/30 at a volatility target, against a fixed aversion", "target", "fund", None),
        ("long-only Sharpe ratio, against minimum variance", "sharpe", "bare", None),
        ("smoothed minimum variance, against unsmoothed", "smoothed", "bare", None),
        ("risk parity, against Clarabel", "parity", "peer parity", 100),
    ):
        if other in best:
            yield goal(case, best[ours], best[other], target, most="peer" not in other)


def mandates(count: int) -> None:
    goals("Mandates at 1000×10, own B", _rows(count // 2))
