"""One scenario's arguments, stated as a problem for the solver and read back as a solution."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from factorqp_jax.arrays import divide, finite, matmul
from factorqp_jax.constraints import Constraints, Trading
from factorqp_jax.implicit import attach
from factorqp_jax.model import FactorModel
from factorqp_jax.options import Options
from factorqp_jax.segments import Segments, split
from factorqp_jax.solution import Multipliers, Solution
from factorqp_jax.solver import engine
from factorqp_jax.solver.certificate import first_cause
from factorqp_jax.solver.derivative import differentiable
from factorqp_jax.solver.problem import (
    DEFAULT_MAX_ITER,
    Control,
    Outcome,
    Point,
    Problem,
    precision,
)
from factorqp_jax.status import Cause


class Goal(NamedTuple):
    """Minimise ½ aversion·risk - rewardᵀx + costs, perhaps subject to μᵀx ≥ least_return."""

    aversion: Array | float
    reward: Array | None = None
    least_return: Array | None = None
    charged: Array | bool = True  # whether trading costs and smoothing count


class Mandate(NamedTuple):
    """The arguments of one scenario: unbatched, unlabelled and of one float type.

    Products here take `finite` operands. Otherwise a failed scenario's NaN, times its zero
    cotangent, would spoil the gradient of an input that it shares with the others.
    """

    model: FactorModel
    returns: Array | None
    constraints: Constraints
    trading: Trading | None
    benchmark: Array | None
    options: Options
    init: Solution | None

    @property
    def tol(self) -> Array:
        dtype = self.model.loadings.dtype
        return jnp.asarray(
            precision(dtype).tol if self.options.tol is None else self.options.tol, dtype
        )

    def _per_asset(self, value: Array) -> Array:
        return jnp.broadcast_to(value, (self.model.num_assets,))

    def _segments(self) -> Segments:
        kinks = {}
        if self.constraints.max_leverage is not None:
            kinks["leverage"] = jnp.zeros_like(self.model.specific_var)
        if self.trading is not None:
            kinks["turnover"] = self._per_asset(finite(self.trading.previous))
        return split(
            self._per_asset(self.constraints.lower), self._per_asset(self.constraints.upper), kinks
        )

    def _rows(self, goal: Goal, segments: Segments) -> dict[str, tuple[Array, Array, Array]]:
        """Each block of rows with its lower and upper bounds, under its multiplier's name."""
        c, inf = self.constraints, jnp.full((), jnp.inf, self.tol.dtype)
        linear = {}
        if c.budget is not None:
            a = (
                jnp.ones_like(self.model.specific_var)
                if c.budget_weights is None
                else c.budget_weights
            )
            linear["budget"] = a[None], c.budget, c.budget
        if c.rows is not None and len(c.rows):
            linear["rows"] = c.rows, c.row_lower, c.row_upper
        if goal.least_return is not None and self.returns is not None:
            linear["target"] = self.returns[None], goal.least_return, inf
        rows = {}
        for name, (block, low, high) in linear.items():
            shift = 0 if segments.overlap is None else matmul(finite(block), segments.overlap)
            rows[name] = segments.tile(block), low + shift, high + shift
        turnover = None if self.trading is None else self.trading.max_turnover
        caps = {"leverage": c.max_leverage, "turnover": turnover}
        for name, cap in caps.items():
            if cap is not None:
                rows[name] = segments.signs[name][None], -inf, cap - segments.constants[name]
        if not rows:
            rows["none"] = jnp.zeros_like(segments.lower)[None], -inf, inf
        return {
            name: (block, jnp.broadcast_to(low, len(block)), jnp.broadcast_to(high, len(block)))
            for name, (block, low, high) in rows.items()
        }

    def problem(self, goal: Goal) -> Problem:
        model, segments = self.model, self._segments()
        loadings, cov, d = model.loadings, model._cov, model.specific_var
        if not model.num_factors:
            loadings, cov = jnp.zeros((len(d), 1), d.dtype), jnp.zeros(1, d.dtype)
        aversion = finite(jnp.asarray(goal.aversion, d.dtype))
        gain = jnp.zeros_like(d) if goal.reward is None else goal.reward
        centre, ridge = segments.overlap, None
        if self.benchmark is not None:
            benchmark = finite(self.benchmark)
            gain += aversion * (finite(d) * benchmark)
            centre = benchmark if centre is None else centre + benchmark
        gain = segments.tile(gain)
        if self.trading is not None:
            linear, ridge = (
                segments.tile(self._per_asset(jnp.where(goal.charged, finite(cost), 0)))
                for cost in (self.trading.linear_cost, self.trading.quadratic_cost)
            )
            previous = segments.tile(self._per_asset(finite(self.trading.previous)))
            gain += ridge * previous - linear * segments.signs["turnover"]
        rows, row_lower, row_upper = zip(*self._rows(goal, segments).values(), strict=True)
        smoothing = self.options.smoothing
        return Problem(
            loadings=segments.tile(loadings, axis=0),
            factor_cov=cov,
            specific_var=segments.tile(d),
            aversion=aversion,
            ridge=ridge,
            gain=gain,
            offset=jnp.zeros(len(cov), d.dtype)
            if centre is None
            else matmul(centre, finite(loadings)),
            lower=segments.lower,
            upper=segments.upper,
            rows=rows,
            row_lower=jnp.concatenate(row_lower),
            row_upper=jnp.concatenate(row_upper),
            barrier=None if smoothing is None else jnp.where(goal.charged, smoothing, 0),
        )

    def fault(self, goal: Goal) -> Array:
        """The Cause of any bad value that stating the problem would hide from the solver."""

        def bad(*values: Array | float | None, least: float = -jnp.inf) -> Array:
            good = [jnp.all(jnp.isfinite(v) & (v >= least)) for v in values if v is not None]
            return ~jnp.all(jnp.array([True, *good]))

        options = (self.options.tol, self.options.smoothing)
        checks = {
            Cause.BAD_OPTIONS: bad(*options, least=0) | ~(self._max_iter() >= 0),
            Cause.BAD_PARAMETER: bad(goal.aversion, least=0),
            Cause.BAD_BENCHMARK: bad(self.benchmark),
            Cause.BAD_CONSTRAINTS: bad(self.constraints.budget),
        }
        if self.trading is not None:
            costs = self.trading.linear_cost, self.trading.quadratic_cost
            checks[Cause.BAD_TRADING] = bad(self.trading.previous) | bad(*costs, least=0)
        if goal.least_return is not None:
            checks[Cause.BAD_RETURNS] = bad(self.returns)
            checks[Cause.BAD_PARAMETER] |= jnp.isnan(goal.least_return)
        return first_cause(checks)

    def _max_iter(self) -> Array:
        return jnp.asarray(
            DEFAULT_MAX_ITER if self.options.max_iter is None else self.options.max_iter
        )

    def start(self, goal: Goal) -> Point | None:
        """``init`` in the solver's terms. Multipliers that it lacks start at zero."""
        init, segments = self.init, self._segments()
        if init is None:
            return None
        duals = []
        for name, (_, low, _) in self._rows(goal, segments).items():
            known: Any = getattr(init.multipliers, name, None)
            fits = known is not None and known.size == low.size
            duals.append(jnp.reshape(known, -1) / init._unit if fits else jnp.zeros_like(low))
        prices = init._prices if self.model.num_factors else jnp.zeros(1, self.tol.dtype)
        return Point(segments.tile(init._weights), prices, prices, jnp.concatenate(duals))

    def run(
        self, goal: Goal, start: Point | None = None, fault: Array | int = Cause.NONE
    ) -> Outcome:
        """Solves, without derivatives. A scenario with a ``fault`` is skipped."""
        fault = jnp.where(fault != Cause.NONE, jnp.int32(fault), self.fault(goal))
        max_iter = jnp.minimum(self._max_iter(), 2**30).astype(jnp.int32)
        control = Control(self.tol, max_iter, fault, start or self.start(goal))
        return engine.solve(self.problem(goal), control, self.options.backend)

    def solve(self, goal: Goal, fault: Array | int = Cause.NONE) -> Solution:
        return self.solution(goal, self.run(goal, fault=fault))

    def solution(self, goal: Goal, outcome: Outcome) -> Solution:
        """Reads an outcome in the user's terms, and makes it differentiable."""
        segments, q = self._segments(), self.model.num_factors
        solved = outcome.cause == Cause.NONE
        point = differentiable(self.options.backend, self.problem(goal), outcome.point, solved)
        weights = point.values
        if segments.overlap is not None:
            weights = _if_solved(solved, segments.join(point.values))

        x, y = finite(weights), finite(point.exposures[:q])
        cov, d = finite(self.model._cov), finite(self.model.specific_var)
        if self.benchmark is None and segments.overlap is None:
            known = finite(outcome.specific)
            specific = attach(lambda _, __, change: change.push(_specific_risk), (d, x), known)
        else:
            specific = _specific_risk(
                (d, x if self.benchmark is None else x - finite(self.benchmark))
            )
        risk = cov * y if cov.ndim == 1 else (matmul(cov, y) + matmul(y, cov)) / 2
        variance = jnp.sum(y * risk) + specific
        # What rounding leaves of a perfect hedge is no risk, and must not be divided by.
        noise = (100 * precision(x.dtype).eps) ** 2 * finite(outcome.specific)
        variance -= lax.stop_gradient(jnp.where(variance <= noise, variance, 0))

        def report(value: Array) -> Array:
            return _if_solved(solved, jnp.where(jnp.isnan(outcome.residual), jnp.nan, value))

        duals: dict[str, Array | None] = dict.fromkeys(
            ("budget", "rows", "target", "leverage", "turnover")
        )
        if self.constraints.rows is not None:
            duals["rows"] = point.duals[:0]
        cause, detail, first = outcome.cause, outcome.detail, 0
        detail = jnp.where(cause == Cause.CROSSED_BOUNDS, detail % len(x), detail)
        for name, (block, _, _) in self._rows(goal, segments).items():
            duals[name] = (
                point.duals[first : first + len(block)] if name == "rows" else point.duals[first]
            )
            here = (outcome.row >= first) & (outcome.row < first + len(block))
            for general, particular in _PARTICULAR_CAUSES.get(name, {}).items():
                cause = jnp.where(here & (cause == general), jnp.int32(particular), cause)
            if name == "rows":
                detail = jnp.where(
                    cause == Cause.CROSSED_ROW, (outcome.row - first).astype(x.dtype), detail
                )
            first += len(block)
        zero, priced = jnp.zeros_like(variance), duals["target"]
        return Solution(
            weights=weights,
            variance=report(variance),
            expected_return=None
            if self.returns is None
            else report(jnp.sum(finite(self.returns) * x)),
            exposures=point.exposures[:q],
            theta=report(divide(risk, variance)),
            multipliers=Multipliers(**duals),
            status=cause // 10,
            iterations=outcome.iterations,
            residual=outcome.residual,
            cause=cause,
            detail=detail,
            aversion=lax.stop_gradient(jnp.asarray(goal.aversion, x.dtype)),
            reward=lax.stop_gradient(
                float(goal.reward is not None) - (zero if priced is None else priced)
            ),
            rate=zero,
            unit=zero + 1,
            prices=outcome.point.prices[:q],
        )


_PARTICULAR_CAUSES = {
    "budget": {
        Cause.ROW_TOO_HIGH: Cause.BUDGET_EXCEEDED,
        Cause.ROW_TOO_LOW: Cause.BUDGET_UNREACHED,
    },
    "target": {
        Cause.ROW_TOO_LOW: Cause.RETURN_UNREACHED,
        Cause.CROSSED_ROW: Cause.RETURN_UNREACHED,
    },
    "leverage": {Cause.CROSSED_ROW: Cause.CONFLICT},
    "turnover": {Cause.CROSSED_ROW: Cause.CONFLICT},
}


def _specific_risk(terms: tuple[Array, Array]) -> Array:
    d, x = terms
    return jnp.sum(d * x * x)


def _if_solved(solved: Array, value: Array) -> Array:
    """``value``, with a zero derivative unless solved."""
    return jnp.where(solved, value, lax.stop_gradient(value))
