"""Products with a plan's matrix, which is one period's M in each period, and the caps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from factorqp_jax.solver.plan.chain import Springs
from factorqp_jax.solver.plan.horizon import (
    Horizon,
    Sides,
    at_max_trade,
    cap_prices,
    caps_of,
    costs_at,
    less_next,
    rounding_of,
    trades_of,
)
from factorqp_jax.solver.plan.prices import Slopes, slopes_at
from factorqp_jax.solver.problem import Problem
from factorqp_jax.solver.xla.matrix import Matrix
from factorqp_jax.solver.xla.scales import Scales


class Periods(NamedTuple):
    """A plan's data. Weights are (H, n), and z is one vector with (θ, λ) for each period."""

    problem: Problem
    horizon: Horizon
    matrix: Matrix  # of one period
    scales: Scales

    @property
    def previous(self) -> Array:
        return jnp.broadcast_to(self.problem.kinks[-1].at, self.problem.specific_var.shape)

    @property
    def extent(self) -> Array:
        """A size for each asset, (1, n), that covers x₀ and the weights that its bounds force."""
        forced = jnp.max(jnp.abs(jnp.clip(0, self.horizon.lower, self.horizon.upper)), axis=0)
        return (self.scales.size + jnp.abs(self.previous) + forced)[None]

    def bounds_within(self, far: Array) -> tuple[Array, Array]:
        return jnp.maximum(self.horizon.lower, -far), jnp.minimum(self.horizon.upper, far)

    def trades(self, x: Array) -> Array:
        return trades_of(x, self.previous)

    def prices(self, z: Array) -> Array:
        """(L θ, λ) for each period."""
        return jax.vmap(self.matrix.prices)(z.reshape(len(self.horizon.gain), -1))

    def duals(self, z: Array) -> Array:
        return z.reshape(len(self.horizon.gain), -1)[:, len(self.problem.offset) :]

    def spread(self, z: Array) -> Array:
        """Each weight's score, without the caps."""
        return jax.vmap(self.matrix.spread)(self.prices(z))

    def slopes(self, x: Array, z: Array) -> tuple[Slopes, Slopes]:
        """The slopes of the Lagrangian in each weight, and in each trade."""
        problem, horizon = self.problem, self.horizon
        costs, trades = costs_at(problem, self.duals(z)), self.trades(x)
        slope = self.spread(z) - horizon.gain + (problem.aversion * problem.specific_var)[None] * x
        stopped = Sides(x <= horizon.lower, x >= horizon.upper)
        holding = slopes_at(x, costs.holding, Sides(slope, slope), stopped)
        # The impact's slope may be steep, so it is read on both sides of the trade's rounding.
        step, pull = rounding_of(x, trades, 2), costs.quadratic * trades
        smooth = Sides(*(pull + costs.impact_slope(trades + s) for s in (-step, step)))
        stopped = at_max_trade(x, trades, horizon.max_trade)
        return holding, slopes_at(trades, costs.trading, smooth, stopped)

    def forces(self, z: Array, held: Array, traded: Array) -> Array:
        """Each weight's score with the caps, given the signs of the weights and of the trades."""
        leverage, turnover = cap_prices(self.problem, self.duals(z))
        return self.spread(z) + leverage * held + less_next(turnover * traded)

    def totals(self, moves: Array, held: Array, traded: Array) -> Array:
        """How the exposures, rows and caps of each period change with the weights."""
        trades = trades_of(moves)
        caps = caps_of(self.problem, held * moves, traded * trades)
        caps = [jnp.sum(cap, axis=1, keepdims=True) for cap in caps]
        return jnp.concatenate([self.matrix.totals(moves), *caps], axis=1)

    def hessian(self, springs: Springs, inverse: Array, held: Array, traded: Array) -> Array:
        """diag(I, 0) + Σᵢ Gᵢ ⊗ MᵢMᵢᵀ, where Gᵢ is ``inverse`` times how asset i's springs move."""
        count = len(held)
        matrix = self.matrix
        k = len(self.matrix.is_factor)
        caps = len(self.problem.row_lower) - self.problem.num_linear

        def column(unit: Array) -> Array:
            """The blocks of the period that ``unit`` marks, as (period, its entry, this one's)."""
            moves = inverse * springs.move(jnp.broadcast_to(unit[:, None], held.shape))
            gram = jnp.pad(jax.vmap(matrix.gram)(moves), ((0, 0), (0, caps), (0, 0)))
            borders = [
                self.totals(inverse * springs.move(force), held, traded)[..., None]
                for force in caps_of(
                    self.problem, unit[:, None] * held, less_next(unit[:, None] * traded)
                )
            ]
            return jnp.concatenate([gram, *borders], axis=2)

        blocks = lax.map(column, jnp.eye(count, dtype=held.dtype)).transpose(1, 2, 0, 3)
        # The caps' rows are the transposes of their columns.
        gram = blocks.reshape(count * k, count * k)
        is_cap = np.tile(np.arange(k) >= k - caps, count)
        gram = jnp.where(is_cap[:, None] & ~is_cap[None], gram.T, gram)
        whiten = jax.vmap(lambda row: jax.vmap(matrix.whiten)(row.reshape(count, k)).reshape(-1))
        return whiten(whiten(gram).T) + np.diag(np.tile(matrix.is_factor, count)).astype(gram.dtype)
