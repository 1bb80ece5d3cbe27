"""A start for accelerators from a *working set*: the assets with the least reduced costs.

The Newton loop runs on the set, with the others at a bound. If the set has every asset that is
free at the optimum, the result passes the certificate. If not, it is a warm start for the loop on
all the assets. So the set affects the time, never the answer.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from factorqp_jax.solver.problem import Control, Problem
from factorqp_jax.solver.xla import direction, newton
from factorqp_jax.solver.xla.dual import PeriodDual
from factorqp_jax.solver.xla.interface import Iterate
from factorqp_jax.solver.xla.matrix import Layout, Matrix, take
from factorqp_jax.support.arrays import batch_sum, count, finite, only_if
from factorqp_jax.support.loops import while_any

_STEPS = 14  # The most Newton steps on working sets, in total.
_FIRST_STEPS = 3  # The most steps on the first shared set, after a cold start.
_MOST_SETS = 4
_WEIGHTS = 50_000  # With fewer weights in the batch, a set saves less than it takes to compile.


class _Shared(NamedTuple):
    found: Iterate
    scores: Array  # The assets' scores at that iterate's z.
    sets: Array  # The number of sets tried so far.
    going: Array


def pays(problem: Problem, layout: Layout) -> bool:
    """Whether there are many assets, and ψ(0) ranks them well, as it does without further terms."""
    n, q = problem.loadings.shape
    plain = len(problem.row_lower) == 1 and not problem.kinks and not problem.curves
    plain &= problem.penalties is None
    large = n >= 36 * (q + 1) and n * layout.scenarios >= _WEIGHTS
    # A fused step reads so little that a set would save less than it costs to choose and compile.
    return plain and large and layout.platform.working_share > 0 and layout.kind is Matrix


def minimise(dual: PeriodDual, start: Iterate, goal: Array, control: Control) -> Iterate:
    cold = jnp.all(start.z == 0) & (control.max_iter > 0)
    if control.start is None:  # Every scenario is cold, so an accelerator is spared the branch.
        z = _without_bounds(dual)
    else:
        z = only_if(cold, lambda: _without_bounds(dual), start.z)
    start = start._replace(z=jnp.where(cold, z, start.z), iterations=cold.astype(jnp.int32))

    if not dual.matrix.layout.shared:
        return _on_a_set(dual, start, dual.scores(start.z)[0], goal, control, _STEPS)[0]

    # A set that serves a whole batch has less room to spare. So it is chosen again while it misses
    # an asset of any scenario, and the first time early if the start is cold. Finished scenarios
    # stay in the loop, but take no step if the new set still has their assets.
    def again(at: _Shared) -> _Shared:
        steps = jnp.where(cold & (at.sets == 0), _FIRST_STEPS, _STEPS)
        end, index = _on_a_set(dual, at.found, at.scores, goal, control, steps)
        scores = dual.scores(end.z)[0]
        free = _reduced_costs(dual, scores)[0] < 0
        missed = count(free, goal.dtype) > count(take(free, index), goal.dtype)
        going = (missed | (end.residual > control.tol)) & (end.iterations > at.found.iterations)
        return _Shared(end, scores, at.sets + 1, going & (at.sets + 1 < _MOST_SETS))

    first = _Shared(start, dual.scores(start.z)[0], jnp.int32(0), jnp.bool_(True))
    return while_any(lambda at: at.going, again, first, dual.scales.size + goal).found


def _reduced_costs(dual: PeriodDual, scores: Array) -> tuple[Array, Array]:
    """Each weight's reduced cost at a bound (negative if free), and whether it is the lower."""
    problem, slope = dual.problem, scores - dual.problem.gain
    below, above = slope + problem.lower / dual.inverse, -slope - problem.upper / dual.inverse
    below = jnp.where(problem.lower < problem.upper, below, jnp.inf)
    return jnp.maximum(below, above), below >= above


def _on_a_set(
    dual: PeriodDual,
    start: Iterate,
    scores: Array,
    goal: Array,
    control: Control,
    steps: Array | int,
) -> tuple[Iterate, Array]:
    """Chooses a working set and steps on it. Returns the iterate and the set's indices."""
    problem, matrix, scales, inverse = dual
    n, q = problem.loadings.shape
    layout = matrix.layout
    z = start.z
    reduced, at_lower = _reduced_costs(dual, scores)
    steps = jnp.where(count(reduced < 0, z.dtype) < 0.8 * n, steps, start.iterations)
    if layout.shared:  # a set for each scenario would copy B, so they share one
        # Assets that are free in some scenario come first, and then those that nearly are.
        usual = _batch_mean(jnp.minimum(reduced, 4 * jnp.mean(jnp.abs(finite(reduced)))))
        reduced = usual - 10 * batch_sum((reduced < 0).astype(z.dtype))
    size = int(n * layout.platform.working_share)
    index = lax.top_k(-reduced.astype(jnp.float32), size)[1]

    def pick(tree: Any) -> Any:
        return jax.tree.map(lambda array: take(array, index), tree)

    def put(whole: Array, values: Any) -> Array:
        return whole.at[index].set(
            values, mode="promise_in_bounds", wrap_negative_indices=False, unique_indices=True
        )

    held = finite(jnp.where(at_lower, problem.lower, problem.upper))
    held = put(jnp.clip(held, problem.lower, problem.upper), 0)
    rest = matrix.totals(held)
    names = ("specific_var", "ridge", "gain", "lower", "upper", "rows")
    part = problem._replace(
        loadings=take(problem.loadings, index, 0),
        offset=problem.offset - rest[:q],
        row_lower=problem.row_lower - rest[q:],
        row_upper=problem.row_upper - rest[q:],
        **{name: pick(getattr(problem, name)) for name in names},
    )
    small = PeriodDual(
        part, matrix.on(index), scales._replace(factor_vol=pick(scales.factor_vol)), pick(inverse)
    )
    control = control._replace(max_iter=jnp.minimum(steps, control.max_iter))
    end = newton.minimise(small, start._replace(parts=pick(start.parts)), goal, control)
    # A set that cannot meet the budget sends z far away.
    z = jnp.where(end.residual < 0.5, end.z, z)
    return end._replace(
        parts=[put(held, end.parts[0])], z=z, regularisation=start.regularisation
    ), index


def _batch_mean(values: Array) -> Array:
    """The batch's mean, scaled to a mean size of 1. No bad or huge scenario can dominate it."""
    total = batch_sum(finite(values / jnp.mean(jnp.abs(finite(values)))))
    return total / jnp.mean(jnp.abs(total))


def _without_bounds(dual: PeriodDual) -> Array:
    """The paper's first step, ψ(0): the z of the problem in which every weight is free."""
    problem, matrix, _, inverse = dual
    shared = matrix.layout.shared  # then one Gram matrix will do for all
    weights, scale = (_batch_mean(inverse), jnp.mean(inverse)) if shared else (inverse, 1)
    wanted = jnp.concatenate([problem.offset, problem.row_lower])
    if len(problem.gain) > 1:
        wanted -= matrix.totals(problem.gain * weights) * scale
    stays = ~matrix.is_factor & (problem.row_lower < problem.row_upper)  # no multiplier yet
    hessian = matrix.whitened(matrix.gram(weights) * scale)
    return finite(direction.solve(hessian, -matrix.whiten(wanted), stays, matrix.layout.platform))
