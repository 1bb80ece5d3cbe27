"""From a relaxation's mixture of pieces to one choice, and to the weight to branch on."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from factorqp_jax.discrete.bounds import Bound
from factorqp_jax.discrete.limits import Limits, first_of
from factorqp_jax.support.outliers import ordinary_mean


def rounded(limits: Limits, mask: Array, relaxed: Bound) -> Array:
    """As many weights leave each point as do in the mixture: those that gain most by it."""

    def least(allowed: Array) -> Array:
        return jnp.min(jnp.where(allowed, relaxed.regrets, jnp.inf), axis=0)

    for counted, most in zip(limits.pieces.counted, limits.most, strict=True):
        expected = jnp.sum(jnp.where(counted, relaxed.chances, 0))
        loss = least(mask & counted) - least(mask & ~counted)
        leaves = _mark_smallest(loss, jnp.minimum(most, jnp.floor(expected + 0.6)))
        kept = mask & (counted == leaves[None])
        mask = jnp.where(jnp.any(kept, axis=0)[None], kept, mask)
    return first_of(mask & (relaxed.regrets == least(mask)[None]))


def branches(mask: Array, relaxed: Bound, weights: Array, variances: Array) -> Array:
    """Two masks that split this one: one weight's likeliest piece, and its others.

    The weight is the one whose mixture hides most risk. Where nothing is mixed, it is the one that
    is farthest from the convex solution's ``weights``.
    """
    mean = jnp.sum(relaxed.chances * relaxed.weights, axis=0)
    spread = jnp.sum(relaxed.chances * (relaxed.weights - mean[None]) ** 2, axis=0)
    score = (spread + 1e-6 * (weights - mean) ** 2) * (variances + 1e-3 * ordinary_mean(variances))
    undecided = jnp.any(mask & ~first_of(mask), axis=0)
    asset = jnp.argmax(jnp.where(undecided, jnp.where(score > 0, score, 0), -1))
    chances = jnp.where(mask, jnp.where(relaxed.chances > 0, relaxed.chances, 0), -1)
    likeliest = first_of(chances == jnp.max(chances, axis=0, keepdims=True))
    others = (jnp.arange(len(mean)) != asset)[None]
    return jnp.stack([mask & (likeliest | others), mask & (~likeliest | others)])


def _mark_smallest(values: Array, size: Array) -> Array:
    """Marks ``size`` values, the smallest by their leading digits. Ties go to the first.

    Each value's position replaces its last bits, so that one plain sort does it.
    """
    bits = lax.bitcast_convert_type(values.astype(jnp.float32), jnp.uint32)
    top = np.uint32(2**31)
    low = np.uint32(2 ** (len(values) - 1).bit_length() - 1)
    keys = jnp.where(bits >= top, ~bits, bits | top)  # in the order of the values
    keys = keys & ~low | jnp.arange(len(values), dtype=jnp.uint32)
    first_left = lax.sort(keys, is_stable=False).at[size.astype(jnp.int32)].get(mode="clip")
    return (keys < first_left) | (size >= len(values))
