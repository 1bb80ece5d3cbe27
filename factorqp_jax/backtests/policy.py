"""Asks a policy for one date's decision: what it is shown, and what it may return."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from factorqp_jax.backtests.failures import Verdict, verdict_on
from factorqp_jax.backtests.result import Backtest
from factorqp_jax.breaches import names_after_caps
from factorqp_jax.inputs import setting
from factorqp_jax.inputs.conversion import as_array, convert
from factorqp_jax.inputs.labels import Aligner, AxisLabels, Labels, is_pandas
from factorqp_jax.inputs.records import fields, order_of, relabelled, replaced
from factorqp_jax.inputs.scalars import is_key
from factorqp_jax.plans.result import Plan, first_period
from factorqp_jax.solution import Solution
from factorqp_jax.support.arrays import root
from factorqp_jax.support.tuples import attached, with_attributes


class _NowFields(NamedTuple):
    history: Array  # returns[t - window : t], with NaN for gaps
    weights: Array  # The holdings, as they have drifted.
    features: Any  # Row t of each feature.
    index: Array  # type: ignore[assignment]


@with_attributes
class Now(_NowFields):
    """What a policy sees on a date t."""

    wealth: Array | None = None  # What 1 has become before this date.
    state: Any = None  # The state that the policy last returned.
    key: Array | None = None  # A random key for this date alone.


class Answer(NamedTuple):
    """What a policy returned, in the form that the simulation uses."""

    date: Backtest  # The weights, status, breaches and kept figures of one date.
    verdict: Verdict | None
    state: Any


class Policy(NamedTuple):
    """The user's functions, and what is known about the arrays that they see."""

    decide: Callable[[Now], Any]
    keep: Callable[[Now, Any], Mapping[str, Any]] | None
    assets: Labels | None
    dated: tuple[bool, ...]  # Whether each leaf of the features has a row for each date.
    stale_after: int  # This many missing returns show that an asset has stopped trading.

    def ask(self, features: Any, key: Array | None, now: Now) -> Answer:
        """Adds the date's features and key to ``now``, and calls the policy."""
        leaves, tree = jax.tree.flatten(features)
        rows = (a[now.index] if dated else a for a, dated in zip(leaves, self.dated, strict=True))
        now = now._replace(features=jax.tree.unflatten(tree, rows))
        if key is not None:
            now = attached(now, key=jax.random.fold_in(key, now.index))
        with setting.within(assets=self.assets, stale_after=self.stale_after, backtest=True):
            decision, state = _decision_and_state(self.decide(now), now.state)
            figures = None if self.keep is None else _figures(self.keep(now, decision))
        date = _as_date(decision, self.assets, len(now.weights))
        return Answer(replaced(date, figures=figures), verdict_on(decision), state)


def first_state(state: Any, aligner: Aligner, dtype: Any) -> Any:
    """The user's state as arrays. Python floats take ``dtype``, and a Series the assets' order."""

    def as_leaf(leaf: Any) -> Array:
        if is_key(leaf):
            return leaf
        if isinstance(leaf, int | float):
            return jnp.asarray(np.asarray(leaf, dtype if isinstance(leaf, float) else None))
        if is_pandas(leaf) and set(leaf.axes[-1]) & set(aligner.order.get("asset", ())):
            axes: AxisLabels = (("asset", -1, tuple(leaf.axes[-1])),)
            return aligner.align("state", as_array("state", leaf), axes)
        return as_array("state", leaf)

    return jax.tree.map(as_leaf, state)


def _decision_and_state(returned: Any, old: Any) -> tuple[Any, Any]:
    is_pair = isinstance(returned, tuple | list) and len(returned) == 2
    # Two bare numbers are the weights of two assets.
    is_pair = is_pair and (
        isinstance(returned[0], Solution | Plan | Mapping) or np.ndim(returned[0]) > 0
    )
    if old is None:
        if is_pair:
            raise TypeError(
                "The policy returned a pair, but the backtest has no state. Give it the first "
                "state, as state=..."
            )
        return returned, None
    if not is_pair:
        raise TypeError(
            "With state, the policy must return (decision, new_state), but it returned "
            f"{type(returned).__name__}"
        )
    decision, new = returned
    before: Any = jax.tree.structure(old)
    if before != (after := jax.tree.structure(new)):
        raise TypeError(
            f"The policy's new state is {after}, but state is {before}. Give them the same "
            "structure and labels"
        )
    return decision, jax.tree.map_with_path(_typed_as_before, old, new)


def _typed_as_before(path: Any, old: Array, new: Any) -> Array:
    """A leaf of the new state, in the type that it had, unless that would truncate it."""
    new = jnp.asarray(new)
    if is_key(old) or is_key(new):
        fits = old.dtype == new.dtype
    else:
        fits = bool(np.can_cast(new.dtype, old.dtype, "same_kind"))
    if new.shape != old.shape or not fits:
        raise TypeError(
            f"state{jax.tree_util.keystr(path)} is {old.dtype}{list(old.shape)}, but the policy "
            f"returned {new.dtype}{list(new.shape)} for it. Begin with that shape and type, such "
            "as 0.0 for a float"
        )
    return new if is_key(new) else new.astype(old.dtype)


def _figures(kept: Any) -> dict[str, Array]:
    if not isinstance(kept, Mapping):
        raise TypeError(f"keep must return a dict of arrays, but returned {type(kept).__name__}")
    return {name: jnp.asarray(as_array(f"keep's {name!r}", value)) for name, value in kept.items()}


def _as_date(decision: Any, assets: Labels | None, p: int) -> Backtest:
    """A decision as one date: weights in the order of the columns, status, breaches and forecast.

    Its ``against`` is the solve's benchmark, which the simulation turns into returns.
    """
    name = "the policy's answer"
    axes: AxisLabels
    if isinstance(decision, Plan) and not np.ndim(decision.status):
        decision = first_period(decision)
    if isinstance(decision, Solution | Plan):
        own, order = fields(decision), order_of(decision)
        x = own.weights
        axes = (("asset", -1, order["asset"]),) if "asset" in order else ()
        date = Backtest(status=own.status, breaches=own.breaches, forecast=root(own.variance))
        against = own.benchmarked
        date = relabelled(date, {"row": names_after_caps(decision) or None})
    else:
        x, axes = convert(name, decision, ("asset",))
        date = Backtest(status=jnp.int32(0))
        against = None
    aligner = Aligner({"asset": assets} if assets else {}, {"asset": p})
    x = aligner.align(name, x, axes, 0.0)
    if np.shape(x) != (p,):
        raise ValueError(
            f"{name} has shape {np.shape(x)}, but expected ({p},): one weight for each asset. For "
            "a grid of parameters, vmap the whole backtest"
        )
    if against is not None and not np.ndim(against):  # It was solved before the backtest.
        return replaced(date, weights=x, forecast=None)
    against = None if against is None else aligner.align(name, against, axes, 0.0)
    return replaced(date, weights=x, against=against)
