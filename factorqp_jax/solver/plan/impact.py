"""A chain's response with market impact. ``kernel/src/plan/impact.h`` is the twin of this file.

The impact's slope is c√|u|, which is no polyline. So it is replaced by a straight line through the
point at which it equals some w, the chain is solved, and w is corrected, until the line is right at
the trade that it gave. The line is the tangent, w/2 + (c²/2w)·|u|, once w has settled. Until then
it is the secant from zero, (c²/w)·|u|, which never stops a trade that should be made.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from factorqp_jax.solver.plan.chain import Chain, compliances_of, respond
from factorqp_jax.solver.plan.horizon import Sides, rounding_of, trades_of
from factorqp_jax.support.arrays import divide, varying_like
from factorqp_jax.support.thresholds import IMPACT_STEPS, IMPACT_TRUST, thresholds


class _Line(NamedTuple):
    w: Array
    linear: Array  # w/2 with the sign of the trade for a tangent, and zero for a secant


def respond_with_impact(
    chain: Chain, c: Array, previous: Array, max_trade: Array, typical_trade: Array, guess: Array
) -> Array:
    least = thresholds(guess.dtype).eps * jnp.sqrt(typical_trade) * c
    State = tuple[_Line, Array, Array, Array]

    def improve(state: State) -> State:
        (w, linear), _, steps, _ = state
        quadratic = c * divide(c, jnp.where(linear != 0, 2 * w, w))
        low, high = chain.trading
        model = chain._replace(
            trading=Sides(low + jnp.minimum(linear, 0), high + jnp.maximum(linear, 0)),
            stiffness=chain.stiffness + quadratic,
        )
        x = respond(model, previous, max_trade)
        trades = trades_of(x, previous)
        size = jnp.abs(trades)
        slope = quadratic * size + jnp.where(linear * jnp.sign(trades) > 0, w / 2, 0)
        missed = jnp.abs(divide(slope, c) ** 2 - size) > rounding_of(x, trades, 1)
        wrong = (c > 0) & jnp.where(trades == 0, linear != 0, missed)

        # The next w is where this trade would settle if the others' lines stayed as they are.
        yielding = _yielding(*compliances_of(model, x, trades, max_trade))
        spring = 1 + yielding * chain.stiffness
        push = spring * size + yielding * slope
        b = yielding * c
        settled = divide(2 * push * c, b + jnp.sqrt(b * b + 4 * spring * push))
        settled = jnp.where(trades != 0, settled, jnp.where(linear != 0, w / 2, w))
        settled = jnp.fmax(settled, least)
        is_near = (settled < IMPACT_TRUST * w) & (w < IMPACT_TRUST * settled)
        line = _Line(settled, jnp.where(is_near, jnp.sign(trades) * settled / 2, 0))
        return line, x, steps + 1, jnp.any(wrong) & (steps + 1 < IMPACT_STEPS)

    trades = trades_of(guess, previous)
    w = jnp.maximum(c * jnp.sqrt(jnp.where(trades != 0, jnp.abs(trades), typical_trade)), least)
    first = _Line(w, jnp.sign(trades) * w / 2), guess, jnp.int32(0), jnp.bool_(True)
    return lax.while_loop(lambda state: state[-1], improve, varying_like(first, chain))[1]


def _yielding(holding: Array, trading: Array) -> Array:
    """The compliance that each trade meets in the weights on its two sides, if it can change."""

    def step(side: Array, own: tuple[Array, Array]) -> tuple[Array, Array]:
        side = own[0] / (1 + 1 / (side + own[1]))
        return side, side

    zero = jnp.zeros_like(holding[0])
    earlier = lax.scan(step, zero, (holding, trading))[1]
    onward = jnp.pad(trading[1:], ((0, 1), (0, 0)), constant_values=jnp.inf)
    later = lax.scan(step, zero, (holding, onward), reverse=True)[1]
    return jnp.where(trading > 0, jnp.pad(earlier[:-1], ((1, 0), (0, 0))) + later, 0)
