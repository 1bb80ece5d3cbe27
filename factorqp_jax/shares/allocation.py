"""From weights to whole shares."""

import functools
import math
from typing import Any

import jax
import numpy as np

from factorqp_jax.inputs.arguments import Spec, batches_of
from factorqp_jax.inputs.conversion import Data, check_shape, convert, warn
from factorqp_jax.inputs.frames import labelled_field
from factorqp_jax.inputs.labels import Labels, listing
from factorqp_jax.inputs.records import Result, picked, relabelled
from factorqp_jax.model import FactorModel, aligner_for, require_model, sizes_of
from factorqp_jax.shares import lots
from factorqp_jax.support.arrays import cast, common_dtype, is_traced
from factorqp_jax.support.broadcasting import broadcast_batches, broadcast_map
from factorqp_jax.support.precision import float64

_SPECS = {
    "weights": Spec(("asset",), unnamed=0.0),
    "prices": Spec(("asset",), stretch=True, unnamed=math.nan),
    "wealth": Spec(),
    "lot": Spec(("asset",), stretch=True, unnamed=1.0),
    "held": Spec(("asset",), stretch=True, unnamed=0.0),
}


class Allocation(Result):
    """What ``allocate`` returns. Every field has the batch's leading axes.

    Attributes:
        shares: what to hold, ``(..., p)``. The orders are these less ``held``.
        weights: ``shares · prices / wealth``.
        cash: the wealth that is left, which is never negative.
        tracking_error: the volatility of these weights less the wanted ones.
    """

    _leaves = ("_shares", "_weights", "cash", "tracking_error")
    shares = labelled_field("asset")
    weights = labelled_field("asset")
    cash: Any
    tracking_error: Any

    def __getitem__(self, index: Any) -> "Allocation":
        return picked(self, np.shape(self.cash), index)


def allocate(
    model: FactorModel,
    weights: Data,
    prices: Data,
    wealth: Data,
    *,
    lot: Data = 1,
    held: Data = None,
) -> Allocation:
    """Turns weights into multiples of ``lot`` shares, with as little tracking error as it can find.

    It never overspends, a zero stays zero and no sign changes. It runs on the host in float64.
    Under ``jit`` it is a callback without derivatives, and bad input gives NaN.

    Args:
        weights, prices: ``(..., p)``. An asset that is neither wanted nor held needs no price.
        wealth: the value of the holdings and the cash together.
        lot: a number or ``(..., p)``.
        held: the shares held now. Then the trades are whole lots, but for one that closes a
            position, and an asset within half a lot of its target is traded only for want of cash.

    >>> model = FactorModel([[1.0], [2.0]], factor_var=[0.04], specific_var=[0.1, 0.1])
    >>> found = allocate(model, [0.5, 0.5], [30.0, 70.0], 1000)
    >>> found.shares.tolist(), float(found.cash)
    ([17.0, 7.0], 0.0)
    """
    require_model(model)
    given = {"weights": weights, "prices": prices, "wealth": wealth, "lot": lot}
    given |= {} if held is None else {"held": held}
    traced, aligner, sizes = (
        is_traced((model, list(given.values()))),
        aligner_for(model),
        sizes_of(model),
    )
    arrays, batches = {}, batches_of(model, sizes)
    with float64(not traced and jax.default_backend() != "tpu"), jax.ensure_compile_time_eval():
        for name in sorted(given):
            spec = _SPECS[name]
            arrays[name] = aligner.align(
                name, *convert(name, given[name], spec.kinds), spec.unnamed
            )
            batches[name] = check_shape(name, arrays[name], spec.kinds, sizes, spec.stretch)
    batch, plain = broadcast_batches(batches), model.unlabelled()
    if traced:
        ranks, inputs = (
            [len(b) for b in batches.values()],
            jax.lax.stop_gradient(cast((plain, arrays))),
        )
        return relabelled(broadcast_map(_by_callback, ranks, *inputs), aligner.order)

    leaves, tree = jax.tree.flatten((plain, arrays))
    leaves = [
        np.broadcast_to(np.asarray(leaf, float), (*batch, *np.shape(leaf)[len(own) :]))
        for leaf, own in zip(leaves, batches.values(), strict=True)
    ]
    whole = _filled(batch, model.num_assets, np.nan)
    for index in np.ndindex(batch):
        own, inputs = jax.tree.unflatten(tree, [leaf[index] for leaf in leaves])
        try:
            one = _one(own, inputs, aligner.order.get("asset"))
        except ValueError as error:
            raise ValueError(f"{f'In scenario {index}, ' * bool(index)}{error}") from None
        for array, value in zip(jax.tree.leaves(whole), jax.tree.leaves(one), strict=True):
            array[index] = value
    if (total := np.max(np.sum(np.asarray(arrays["weights"]), axis=-1), initial=0)) > 1.001:
        warn(f"weights add up to {total:.6g}, but allocate spends no more than the wealth")
    return relabelled(jax.tree.map(lambda a: a[()], whole), aligner.order)


def _filled(batch: tuple[int, ...], p: int, value: float) -> Allocation:
    shapes = {"shares": (p,), "weights": (p,), "cash": (), "tracking_error": ()}
    return Allocation(**{name: np.full((*batch, *shape), value) for name, shape in shapes.items()})


def _by_callback(model: FactorModel, arrays: dict[str, Any]) -> Allocation:
    dtype, nothing = common_dtype(model), _filled((), model.num_assets, np.nan)
    typed = functools.partial(jax.tree.map, lambda a: np.asarray(a, dtype))

    def on_host(*inputs: Any) -> Allocation:
        try:
            return typed(_one(*jax.tree.map(lambda a: np.asarray(a, float), inputs)))
        except ValueError:
            return typed(nothing)

    return jax.pure_callback(on_host, typed(nothing), model, arrays, vmap_method="sequential")


def _one(model: Any, arrays: dict[str, Any], assets: Labels | None = None) -> Allocation:
    B, d, wealth = model.loadings, model.specific_var, float(arrays["wealth"])
    weights, prices, lot, held = (
        np.broadcast_to(arrays.get(n, 0.0), d.shape) for n in ("weights", "prices", "lot", "held")
    )
    if not 0 < wealth < np.inf:
        raise ValueError(f"wealth is {wealth}, but expected a positive number")
    used = weights != 0
    cov = np.diag(model.factor_var) if model.factor_cov is None else model.factor_cov
    pulls = B @ cov
    checks = {
        "weights is NaN or infinite": np.isfinite(weights),
        "held is NaN or infinite": np.isfinite(held),
        "prices has no positive number": ~used | (np.isfinite(prices) & (prices > 0)),
        "lot is not a positive number": np.isfinite(lot) & (lot > 0),
        "the model has a missing number or a negative variance": ~used
        | (np.isfinite(np.sum(pulls, axis=1) + d) & (d >= 0) & np.all(np.diag(cov) >= 0)),
    }
    for fault, good in checks.items():
        if not good.all():
            names = ((assets or range(len(d)))[i] for i in np.flatnonzero(~good).tolist())
            raise ValueError(f"{fault} for the assets {listing(names)}")

    wanted, price, lot, held = (a[used] for a in (weights, prices, lot, held))
    target, flat = (wanted * wealth / price - held) / lot, -held / lot
    least = np.where(wanted > 0, np.ceil(flat - 1e-9), -np.inf)
    most = np.where(wanted < 0, np.floor(flat + 1e-9), np.inf)
    resting = ("held" in arrays) & (np.abs(target) <= 0.5) & (least <= 0) & (most >= 0)
    # A portfolio that is worth just the wealth must not be a rounding error too dear.
    cash = wealth - math.fsum(held * price) + 4 * np.finfo(float).eps * wealth
    problem = lots.Lots(
        target, lot * price, least, most, resting, cash, B[used], pulls[used], d[used]
    )
    found = lots.nearest(problem)
    shares, values = np.zeros((2, len(d)))
    shares[used] = np.where(np.abs(found - flat) <= 1e-9, 0, held + found * lot)
    values[used] = shares[used] * price
    error = math.sqrt(max(problem.risk(found), 0)) / wealth
    return Allocation(
        shares=shares,
        weights=values / wealth,
        cash=max(wealth - math.fsum(values), 0.0),
        tracking_error=error,
    )
