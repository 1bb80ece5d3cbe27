"""The CVaR of the loss -yᵀf + σZ, where f is one of S centred scenarios and Z is normal.

With α = 1 - level and uₛ = (-yᵀfₛ - t)/σ, it is ρ(y, σ) = minₜ t + σ·mean(uΦ(u) + φ(u))/α. The best
t is the value at risk. ρ is convex, smooth where σ > 0, and homogeneous of degree one.
The mean is weighted by the scenarios' chances, so that a missing one can count for nothing.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import erfc, ndtri

from factorqp_jax.support.arrays import divide, matmul, root, varying_like
from factorqp_jax.support.implicit import Change, attach

_MOST_STEPS = 100  # Bisection alone reaches float64's precision in fewer.


class Tail(NamedTuple):
    """ρ at one portfolio. All but ``cvar`` and ``quantile`` depend only on its direction."""

    cvar: Array
    quantile: Array  # The value at risk.
    by_exposures: Array  # ∂ρ/∂y
    by_specific: Array  # ρ·(∂ρ/∂σ)/σ, so that ∇ρ = B·by_exposures + by_specific·d∘x/ρ.
    hessian: Array  # The Hessian of ρ²/2 in y.


def _density(u: Array) -> Array:
    return jnp.exp(-u * u / 2) * (2 * jnp.pi) ** -0.5


def _below(u: Array) -> Array:
    return erfc(-u * 0.5**0.5) / 2


def normal_cvar(share: Array) -> Array:
    """The CVaR of a standard normal loss. ρ is at least σ times this."""
    return _density(ndtri(share)) / share


def tail_of(
    scenarios: Array, chances: Array, share: Array, y: Array, sigma: Array, guess: Array
) -> Tail:
    """``scenarios`` is (q, S), ``share`` is α, and ``guess`` is a value at risk over its CVaR."""
    losses = -matmul(y, scenarios)
    size = root(jnp.sum(chances * losses**2) + sigma**2)
    # The work is done at unit size. A portfolio without risk gets the shape of specific risk alone.
    losses, eps = divide(losses, size), jnp.finfo(y.dtype).eps
    sigma = jnp.where(size > 0, jnp.maximum(divide(sigma, size), 16 * eps), 1)
    inputs = losses, chances, sigma, share
    found = _quantile(*lax.stop_gradient((*inputs, guess * normal_cvar(share))))
    quantile = attach(_quantile_tangent, inputs, found)

    u = (losses - quantile) / sigma
    beyond, edge = (f(u) * (chances / share) for f in (_below, _density))
    mass = jnp.sum(edge)
    cvar = quantile + sigma * (jnp.sum(u * beyond) + mass)
    slope = -matmul(scenarios, beyond)
    # Minimising over t centres the scenarios on those at the edge of the tail.
    centred = scenarios - divide(matmul(scenarios, edge), mass)[:, None]
    hessian = matmul(centred * edge[None], centred.T) * (cvar / sigma) + jnp.outer(slope, slope)
    # A factor that hardly moves could have a variance that underflows, unlike its covariances.
    hessian += eps**2 * jnp.trace(hessian) * jnp.eye(len(y), dtype=y.dtype)
    scale = jnp.maximum(cvar * mass / sigma, eps)
    return Tail(cvar * size, quantile * size, slope, scale, (hessian + hessian.T) / 2)


def _excess(inputs: tuple[Array, ...], t: Array) -> Array:
    """The probability of a loss above t, less α."""
    losses, chances, sigma, share = inputs
    return jnp.sum(chances * _below((losses - t) / sigma)) - share


def _quantile_tangent(inputs: Any, t: Array, change: Change) -> Array:
    slope = jax.grad(_excess, 1)(inputs, t)
    return -divide(1, slope) * change.push(lambda inputs: _excess(inputs, t))


def _quantile(losses: Array, chances: Array, sigma: Array, share: Array, guess: Array) -> Array:
    """Finds the root of `_excess` by Newton's method, which bisects where it leaves its bracket."""
    eps, shift = jnp.finfo(losses.dtype).eps, -sigma * ndtri(share)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        t, low, high, _, count = state
        excess = _excess((losses, chances, sigma, share), t)
        low = jnp.where(excess > 0, t, low)
        high = jnp.where(excess > 0, high, t)
        move = excess * sigma / jnp.sum(chances * _density((losses - t) / sigma))
        # The error after a Newton step is about the square of that step, in units of σ.
        small = jnp.abs(move) <= jnp.maximum(eps**0.5 * sigma, 2 * eps * jnp.abs(t))
        t = jnp.where(small | ((low < t + move) & (t + move < high)), t + move, (low + high) / 2)
        return t, low, high, ~small & (high - low > 4 * eps * jnp.abs(t)), count + 1

    low, high = jnp.min(losses) + shift, jnp.max(losses) + shift
    start = jnp.clip(guess, low, high), low, high, high > low, jnp.int32(0)
    return lax.while_loop(
        lambda state: state[3] & (state[4] < _MOST_STEPS), step, varying_like(start, start)
    )[0]
