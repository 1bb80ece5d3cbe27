"""Other solvers, each in the best form found for it.

Those that take sparse matrices get the factor form, in x and y = Bᵀx, with the matrices built
outside the timing and the symbolic factorisation reused where they allow it.
"""

import os
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from benchmarks.timing import Contender
from benchmarks.workloads import Workload

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class FactorForm(NamedTuple):
    """Minimise ½zᵀPz + cᵀz subject to A z = b and lower ≤ z ≤ upper."""

    P: Any
    c: np.ndarray
    A: Any
    b: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def conic(self) -> tuple[Any, np.ndarray]:
        """A and b of A z + s = b, with the equalities first."""
        identity, low, high = (
            sparse.eye(len(self.c), format="csr"),
            np.isfinite(self.lower),
            np.isfinite(self.upper),
        )
        return sparse.vstack([self.A, -identity[low], identity[high]], "csc"), np.r_[
            self.b, -self.lower[low], self.upper[high]
        ]


def factor_forms(work: Workload, count: int) -> list[FactorForm]:
    def form(
        loadings: np.ndarray, cov: np.ndarray, d: np.ndarray, returns: np.ndarray
    ) -> FactorForm:
        p, q = loadings.shape
        lower, upper = np.r_[np.zeros(p), np.full(q, -np.inf)], np.full(p + q, np.inf)
        upper[:p] = work.limits.get("upper", np.inf)
        if "rows" in work.limits:  # they are exposures, which are bounds in this form
            lower[p + 1 :], upper[p + 1 :] = work.limits["row_lower"], work.limits["row_upper"]
        P = sparse.block_diag([sparse.diags(d), sparse.csc_matrix(np.triu(cov))], "csc")
        A = sparse.bmat(
            [[sparse.csc_matrix(loadings.T), -sparse.eye(q)], [np.ones((1, p)), None]], "csc"
        )
        return FactorForm(P, np.r_[-returns, np.zeros(q)], A, np.r_[np.zeros(q), 1], lower, upper)

    return [form(*work.scenario(i)) for i in range(count)]


def _each(work: Workload, solve: Any, problems: list[Any], cores: int = CORES) -> Contender:
    p = work.arrays[2].shape[-1]
    return Contender(
        lambda: [np.array(solve(problem)[:p]) for problem in problems], len(problems), cores
    )


def piqp(work: Workload, count: int, cores: int = CORES) -> Contender:
    import piqp

    forms, solver = factor_forms(work, count), piqp.SparseSolver()
    first = forms[0]
    solver.setup(first.P, first.c, first.A, first.b, x_l=first.lower, x_u=first.upper)

    def solve(form: FactorForm) -> Any:
        solver.update(P=form.P, c=form.c, A=form.A if work.arrays[0].ndim == 3 else None)
        solver.solve()
        return solver.result.x

    return _each(work, solve, forms, cores)


def osqp(work: Workload, count: int) -> Contender:
    import osqp

    forms, solver = factor_forms(work, count), osqp.OSQP()
    stacked = [(f, sparse.vstack([f.A, sparse.eye(len(f.c))], "csc")) for f in forms]
    first, rows = stacked[0]
    bounds = np.r_[first.b, first.lower], np.r_[first.b, first.upper]
    solver.setup(
        first.P.copy(),
        first.c,
        rows.copy(),
        *bounds,
        verbose=False,
        eps_abs=1e-6,
        eps_rel=1e-6,
        warm_starting=False,
    )

    def solve(problem: Any) -> Any:
        solver.update(q=problem[0].c, Px=problem[0].P.data, Ax=problem[1].data)
        return solver.solve(raise_error=False).x

    return _each(work, solve, stacked)


def clarabel(work: Workload, count: int) -> Contender:
    import clarabel

    problems = [(form, *form.conic()) for form in factor_forms(work, count)]
    settings, (first, rows, bounds) = clarabel.DefaultSettings(), problems[0]
    settings.verbose = settings.presolve_enable = settings.chordal_decomposition_enable = False
    settings.direct_solve_method = "qdldl"
    cones = [
        clarabel.ZeroConeT(len(first.b)),
        clarabel.NonnegativeConeT(len(bounds) - len(first.b)),
    ]
    solver = clarabel.DefaultSolver(first.P, first.c, rows, bounds, cones, settings)

    def solve(problem: Any) -> Any:
        solver.update(P=problem[0].P.data, q=problem[0].c, A=problem[1].data)
        return solver.solve().x

    return _each(work, solve, problems)


def moreau(work: Workload, count: int) -> Contender:
    import moreau

    forms = factor_forms(work, count)
    full = [(f.P + sparse.triu(f.P, 1).T).tocsr() for f in forms]
    rows, bounds = [f.conic()[0].tocsr() for f in forms], np.array([f.conic()[1] for f in forms])
    cones = moreau.Cones(
        num_zero_cones=len(forms[0].b), num_nonneg_cones=bounds.shape[1] - len(forms[0].b)
    )
    pattern = full[0].indptr, full[0].indices, rows[0].indptr, rows[0].indices
    solver = moreau.CompiledSolver(
        *rows[0].shape[::-1], *pattern, cones, moreau.Settings(batch_size=count, solver="ipm")
    )
    values, linear = (
        [np.array([m.data for m in part]) for part in (full, rows)],
        np.array([f.c for f in forms]),
    )

    def solve() -> Any:
        solver.setup(*values)
        return solver.solve(linear, bounds).x[:, : work.arrays[2].shape[-1]]

    return Contender(solve, count)


def cvxpy(work: Workload, count: int) -> Contender:
    import cvxpy as cp

    def solve(scenario: Any) -> Any:
        loadings, cov, d, _ = scenario
        x = cp.Variable(len(d), nonneg=True)
        risk = cp.sum_squares((loadings * np.diagonal(cov) ** 0.5).T @ x) + d @ cp.square(x)
        cp.Problem(cp.Minimize(risk), [cp.sum(x) == 1]).solve(solver="PIQP")
        return x.value

    return _each(work, solve, [work.scenario(i) for i in range(count)])


def _dense(work: Workload, count: int) -> list[np.ndarray]:
    return [b @ cov @ b.T + np.diag(d) for b, cov, d, _ in map(work.scenario, range(count))]


def pyportfolioopt(work: Workload, count: int) -> Contender:
    from pypfopt import EfficientFrontier

    return _each(
        work,
        lambda q: list(EfficientFrontier(None, q).min_volatility().values()),
        _dense(work, count),
    )


def qpax_weights(matrix: Any) -> Any:
    import qpax

    p = len(matrix)
    return qpax.solve_qp_primal(
        matrix,
        jnp.zeros(p),
        jnp.ones((1, p)),
        jnp.ones(1),
        -jnp.eye(p),
        jnp.zeros(p),
        solver_tol=1e-8,
        target_kappa=1e-8,
    )


def qpax(work: Workload, count: int) -> Contender:
    solve = jax.jit(qpax_weights)
    return _each(work, solve, [jnp.asarray(q) for q in _dense(work, count)], cores=1)


def jaxopt(work: Workload, count: int) -> Contender:
    from jaxopt import BoxOSQP

    def times_q(model: Any, x: Any) -> Any:
        return model[0] @ (model[1] * (x @ model[0])) + model[2] * x

    solver = BoxOSQP(
        matvec_Q=times_q,
        matvec_A=lambda _, x: jnp.append(x, x.mean() * len(x) ** 0.5),
        tol=1e-6,
        check_primal_dual_infeasability=False,
    )

    @jax.jit
    def solve(model: Any) -> Any:
        zero = jnp.zeros_like(model[2])
        bounds = tuple(jnp.append(zero + bound, len(zero) ** -0.5) for bound in (0, jnp.inf))
        return solver.run(
            params_obj=(model, zero), params_eq=None, params_ineq=bounds
        ).params.primal[0]

    return _each(work, solve, [tuple(jnp.asarray(a[i]) for a in work.arrays) for i in range(count)])


def cvxcla_frontier(
    loadings: np.ndarray, v: np.ndarray, d: np.ndarray, returns: np.ndarray
) -> np.ndarray:
    """The turning points, between which the frontier's weights are linear in the return."""
    from cvxcla import CLA, FactorCovariance

    ones = np.ones_like(d)
    path = CLA(returns, FactorCovariance(d, loadings, v), 0 * ones, ones, ones[None], np.ones(1))
    return np.array([point.weights for point in path.turning_points])


def cvxpylayer(loadings: np.ndarray, solver: str) -> Any:
    """Weights as a differentiable function of batches of factor and specific variances."""
    import cvxpy as cp
    from cvxpylayers.jax import CvxpyLayer

    p, q = loadings.shape
    x, y = cp.Variable(p), cp.Variable(q)
    v, d = cp.Parameter(q, nonneg=True), cp.Parameter(p, nonneg=True)
    problem = cp.Problem(
        cp.Minimize(v @ cp.square(y) + d @ cp.square(x)),
        [loadings.T @ x == y, cp.sum(x) == 1, x >= 0],
    )
    layer = CvxpyLayer(problem, [v, d], [x], solver=solver)
    return lambda v, d: layer(v, d)[0]
