"""Branch and bound for one scenario.

A *node* is a mask of pieces. It has two bounds: the convex solution within its hull, and the dual
of ``bounds.py``, which is much the stronger. Rounding that dual's mixture gives a candidate, and
the best portfolio so far is the *incumbent*. A node whose bound is within the gap of the incumbent
is closed. Any other loses the pieces that cannot beat the incumbent, and is split in two.

The open nodes have a fixed number of places in memory, however many nodes the search visits. The
lowest bound is taken first until the places are nearly full, and then the highest, which closes
nodes as fast as it opens them. If no place is left even so, the worst is closed at its own bound.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from factorqp_jax.discrete import rounding
from factorqp_jax.discrete.bounds import Bound
from factorqp_jax.discrete.limits import Limits, packed, unpacked
from factorqp_jax.status import Status
from factorqp_jax.support.arrays import choose, only_if
from factorqp_jax.support.loops import while_any

_PLUNGE = 0.5  # a child is next if its bound is in this lower share of the open bounds' range
_MOST_PLACES = 2**14
_CROWDED = 0.75  # the share of the places above which the search goes depth first


class Convex(NamedTuple):
    """The objective's solution within some bounds, without fixed costs."""

    weights: Array
    value: Array
    size: Array  # the sum of the absolute values of its terms
    status: Array
    steps: Array
    start: Any  # The warm start for the root's relaxation.


class Objective(NamedTuple):
    """What the search asks of an objective."""

    solve: Callable[[Array, Array], Convex]  # takes the bounds
    # Takes a mask, a start, the convex solution and a cutoff. Gives a bound, and the next start.
    relax: Callable[[Array, Any, Convex, Array], tuple[Bound, Any]]
    variances: Array
    tol: Array


class Incumbent(NamedTuple):
    value: Array  # +∞ if there is none, and -∞ if its choice of pieces is unbounded
    size: Array
    choice: Array  # packed


class Found(NamedTuple):
    best: Incumbent
    bound: Array
    nodes: Array
    steps: Array


class _Node(NamedTuple):
    bound: Array  # +∞ for an empty place
    mask: Array  # packed
    start: Array  # as one vector, since each array of the tree costs kernels of its own


class _State(NamedTuple):
    found: Found  # Its bound covers only the closed nodes.
    tree: _Node  # the open nodes
    place: Array  # The next node's place in the tree, or -1.
    candidate: Array  # packed; zero if there is none


def places_for(max_nodes: int) -> int:
    """How many open nodes a search has room for."""
    return min(max_nodes + 1, _MOST_PLACES)


def search(
    objective: Objective,
    limits: Limits,
    seed: Array,
    gap: Array,
    max_nodes: int,
    bounds: Array,
    start: Any,
) -> Found:
    """Runs the search. ``bounds`` starts the tree: -∞ for the root, and +∞ for each other place.

    The pieces that ``seed`` lies in are the first candidate. ``start`` only gives shapes.
    """
    pieces, tol = len(limits.pieces.low), objective.tol
    reuses_places = max_nodes >= len(bounds)
    huge = jnp.finfo(bounds.dtype).max
    start, unravel = ravel_pytree(start)

    def cutoff_of(best: Incumbent) -> Array:
        return best.value - jnp.maximum(gap, 4 * tol) * best.size

    def advance(at: _State) -> _State:
        working, found = at.place >= 0, at.found
        node = jax.tree.map(lambda a: a[at.place], at.tree)
        # A candidate is solved beside the next node, so that the program has one convex solve.
        masks = jnp.stack([jnp.where(working, node.mask, 0), at.candidate])
        masks = jax.vmap(lambda bits: limits.narrowed(unpacked(bits, pieces)))(masks)
        both = jax.vmap(lambda mask: objective.solve(*limits.hull(mask)))(masks)
        best = _improved(found.best, limits, masks, both)
        mask = masks[0]
        hull = jax.tree.map(lambda a: a[0], both)
        cutoff = cutoff_of(best)
        least = jnp.where(hull.status == Status.SOLVED, hull.value - tol * hull.size, -jnp.inf)
        empty = (hull.status == Status.INFEASIBLE) | (hull.status == Status.INVALID_INPUT)
        bound = jnp.where(empty, jnp.inf, jnp.maximum(node.bound, least + limits.charge(mask)))
        is_open = working & (bound < cutoff)

        def split() -> tuple[_Node, Array, Array]:
            start = choose(found.nodes == 0, hull.start, unravel(node.start))
            relaxed, start = objective.relax(
                mask, start, hull, jnp.where(is_open, cutoff, -jnp.inf)
            )
            each = jnp.where(jnp.isnan(relaxed.regrets), -jnp.inf, relaxed.value + relaxed.regrets)
            kept = mask & ~(each >= best.value) & (relaxed.value < jnp.inf)
            halves = rounding.branches(kept, relaxed, hull.weights, objective.variances)
            least = jnp.max(jnp.min(jnp.where(halves, each[None], jnp.inf), axis=1), axis=1)
            # If no piece was dropped, the node is one choice, whose convex solve gave no answer.
            stuck = jnp.all(halves[0] == mask)
            halves = jnp.where(stuck, 0, jax.vmap(packed)(halves))
            children = _Node(jnp.maximum(bound, least), halves, ravel_pytree(start)[0])
            choice = packed(rounding.rounded(limits, mask, relaxed))
            return children, jnp.where(relaxed.value < best.value, choice, 0), relaxed.steps

        closed = _Node(
            jnp.stack([bound, bound]), jnp.zeros_like(masks[:, 0], jnp.uint8), node.start
        )
        children, candidate, steps = only_if(is_open, split, (closed, closed.mask[0], jnp.int32(0)))
        ends = (children.bound >= cutoff) | jnp.all(children.mask == 0, axis=1)
        floor = jnp.minimum(
            found.bound, jnp.min(jnp.where(working & ends, children.bound, jnp.inf))
        )
        children = children._replace(bound=jnp.where(ends, jnp.inf, children.bound))
        spare = found.nodes + 1
        if reuses_places:
            others = jnp.maximum(at.tree.bound, -huge).at[at.place].set(-jnp.inf)
            spare = jnp.argmax(others).astype(jnp.int32)
            evicts = working & ~ends[1]
            floor = jnp.minimum(floor, jnp.where(evicts, at.tree.bound[spare], jnp.inf))
            spare = jnp.where(ends[1], len(bounds), spare)
        places = jnp.where(working, jnp.stack([at.place, spare]), len(bounds))
        tree = jax.tree.map(lambda a, new: a.at[places].set(new, mode="drop"), at.tree, children)

        nodes = found.nodes + working.astype(jnp.int32)
        lowest = jnp.min(tree.bound)
        child = jnp.where(ends[0], 1, 0)
        plunges = ~ends[child] & ~(children.bound[child] - lowest > _PLUNGE * (cutoff - lowest))
        place = jnp.where(
            working & plunges, places[child], jnp.argmin(tree.bound).astype(jnp.int32)
        )
        if reuses_places:
            waiting = tree.bound < cutoff
            deepest = jnp.argmax(jnp.where(waiting, jnp.maximum(tree.bound, -huge), -jnp.inf))
            deepest = jnp.where(working & ~ends[child], places[child], deepest.astype(jnp.int32))
            place = jnp.where(jnp.sum(waiting) > _CROWDED * len(bounds), deepest, place)
        place = jnp.where((lowest < cutoff) & (nodes < max_nodes), place, -1)
        steps += found.steps + jnp.sum(both.steps, dtype=jnp.int32)
        return _State(Found(best, floor, nodes, steps), tree, place, candidate)

    def stacked(leaf: Array) -> Array:
        return jnp.zeros((len(bounds), *leaf.shape), leaf.dtype)

    root = packed(limits.everything)
    inf = jnp.full_like(tol, jnp.inf)
    zero = jnp.int32(0)
    tree = _Node(bounds, stacked(root).at[0].set(root), stacked(start))
    found = Found(Incumbent(inf, jnp.zeros_like(tol), root), inf, zero, zero)
    first = _State(found, tree, zero, packed(limits.choice_of(seed)))
    last = while_any(lambda at: (at.place >= 0) | jnp.any(at.candidate > 0), advance, first, tol)
    lowest = jnp.minimum(jnp.min(last.tree.bound), last.found.best.value)
    return last.found._replace(bound=jnp.minimum(last.found.bound, lowest))


def _improved(best: Incumbent, limits: Limits, masks: Array, solved: Convex) -> Incumbent:
    """The best of the incumbent and of those convex solutions that meet the limits."""

    def judged(mask: Array, convex: Convex) -> Incumbent:
        choice = limits.narrowed(limits.choice_of(convex.weights))
        meets = (convex.status == Status.SOLVED) & jnp.all(jnp.any(choice, axis=0))
        value, size = (part + limits.charge(choice) for part in (convex.value, convex.size))
        single = jnp.all(jnp.sum(mask, axis=0) == 1)
        endless = Incumbent(jnp.full_like(size, -jnp.inf), jnp.zeros_like(size), packed(mask))
        own = Incumbent(jnp.where(meets, value, jnp.inf), size, packed(choice))
        return choose(single & (convex.status == Status.UNBOUNDED), endless, own)

    each = jax.vmap(judged)(masks, solved)
    for i in range(len(masks)):
        best = choose(each.value[i] < best.value, jax.tree.map(lambda a, i=i: a[i], each), best)
    return best
