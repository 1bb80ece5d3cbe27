"""``allocate`` turns weights into whole shares. This file aligns and batches its arguments."""

import math
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from factorqp_jax.constraints import Constraints, Trading
from factorqp_jax.inputs.arguments import Spec, aligned, given, widened
from factorqp_jax.inputs.conversion import Data, check_shape, convert, warn
from factorqp_jax.inputs.frames import Labelled, labelled_field, positive_entries
from factorqp_jax.inputs.labels import Aligner, Labels, listing
from factorqp_jax.inputs.records import Result, fields, order_of, picked, relabelled
from factorqp_jax.model import FactorModel, aligner_for, sizes_of
from factorqp_jax.objectives.arguments import require_records
from factorqp_jax.shares import accounts, limits
from factorqp_jax.shares.limits import Arrays
from factorqp_jax.support.arrays import cast, common_dtype, is_traced
from factorqp_jax.support.broadcasting import broadcast_batches, broadcast_map
from factorqp_jax.support.precision import float64

if TYPE_CHECKING:
    import pandas as pd

_SPECS = {
    "held": Spec(("asset",), optional=True, stretch=True, unnamed=0.0),
    "lot": Spec(("asset",), stretch=True, unnamed=1.0),
    "prices": Spec(("asset",), stretch=True, unnamed=math.nan),
    "wealth": Spec(),
    "weights": Spec(("asset",), unnamed=0.0),
}
_CHUNK_NUMBERS = 2**22  # A chunk of accounts has about this many numbers in its largest array.
_CHUNK_ACCOUNTS = 256


class Allocation(Result):
    """What ``allocate`` returns. Every field has the batch's leading axes.

    Attributes:
        shares: what to hold, ``(..., p)``. The orders are these less ``held``.
        weights: ``shares · prices / wealth``.
        cash: the wealth that the shares leave. It covers ``costs``, unless ``breaches`` says not.
        tracking_error: the volatility of these weights less the wanted ones.
        costs: the costs of ``trading``, in money.
    """

    shares: Labelled = labelled_field("asset")
    weights: Labelled = labelled_field("asset")
    cash: np.ndarray
    tracking_error: np.ndarray
    costs: np.ndarray
    _breaches: np.ndarray | None

    @property
    def breaches(self) -> "pd.DataFrame | jax.Array":
        """A DataFrame of the ``amount`` by which the shares pass each limit that they pass.

        A limit on one asset is named as in ``"upper of AAPL"``. In a batch, the index begins with
        the scenario. Under ``jit`` this is an array, which is zero where no limit is passed.
        """
        own = fields(self)
        order = order_of(self)
        p = own.shares.shape[-1]
        amounts = own.breaches
        if amounts is None:
            amounts = np.zeros((*np.shape(own.cash), limits.count(0, p)))
        if is_traced(own.cash):
            return jax.numpy.asarray(amounts)
        rows = order.get("row") or [
            f"row {j}" for j in range(amounts.shape[-1] - limits.count(0, p))
        ]
        assets = order.get("asset") or [f"asset {i}" for i in range(p)]
        return positive_entries(amounts, limits.names(rows, assets), "scenario", order)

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
    constraints: Constraints | None = None,
    trading: Trading | None = None,
) -> Allocation:
    """Turns weights into multiples of ``lot`` shares, with as little tracking error as it can find.

    It never overspends, a zero stays zero and no sign changes. It runs on the host in float64.
    Under ``jit`` it is a callback without derivatives, and bad input gives NaN.

    Args:
        weights, prices: ``(..., p)``. An asset that is neither wanted nor held needs no price.
        wealth: the value of the holdings and the cash together.
        lot: a number or ``(..., p)``.
        held: the shares held now. Then the trades are whole lots, except for one that closes a
            position. An asset within half a lot of its target is traded only if the cash or the
            mandate needs that.
        constraints, trading: the mandate, which the shares keep if they can. The budget is a
            ceiling, and cash is left for the costs. ``breaches`` lists the limits that are passed.

    >>> model = FactorModel([[1.0], [2.0]], factor_var=[0.04], specific_var=[0.1, 0.1])
    >>> found = allocate(model, [0.5, 0.5], [30.0, 70.0], 1000)
    >>> found.shares.tolist(), float(found.cash)
    ([17.0, 7.0], 0.0)
    """
    require_records(model, {"constraints": constraints, "trading": trading})
    loose = {"held": held, "lot": lot, "prices": prices, "wealth": wealth, "weights": weights}
    traced = is_traced((model, constraints, trading, list(loose.values())))
    num_rows = constraints.num_rows if constraints else 0
    aligner = aligner_for(model, row=num_rows)
    sizes = sizes_of(model) | {"row": num_rows}
    with float64(not traced and jax.default_backend() != "tpu"), jax.ensure_compile_time_eval():
        entries = _entries(model, loose, [r for r in (constraints, trading) if r], aligner)
    arrays = {name: value for name, value, _ in entries}
    cores = {name: tuple(sizes[kind] for kind in spec.kinds) for name, _, spec in entries}
    batches = {n: check_shape(n, v, spec.kinds, sizes, spec.stretch) for n, v, spec in entries}
    batch = broadcast_batches(batches)
    if traced:
        ranks = [len(batches[name]) for name in sorted(arrays)]
        arrays = jax.lax.stop_gradient(cast(arrays))
        found = broadcast_map(lambda own: _by_callback(own, cores), ranks, arrays)
    else:
        flat = _flattened(arrays, batches, cores)
        _require_good(flat, batch, aligner.order.get("asset"))
        _warn_of_doubts(flat)
        found = {n: a.reshape((*batch, *a.shape[1:]))[()] for n, a in _in_chunks(flat).items()}
    return relabelled(Allocation(**found), aligner.order)


def _entries(
    model: FactorModel, loose: dict[str, Data], records: list[Any], aligner: Aligner
) -> list[tuple[str, Any, Spec]]:
    """The name, the aligned array and the `Spec` of every input."""
    entries = [entry for entry in given(model.unlabelled()) if entry[0] != "investable"]
    for name, value in loose.items():
        spec = _SPECS[name]
        if value is not None or not spec.optional:
            array = aligner.align(name, *convert(name, value, spec.kinds), spec.unnamed)
            entries.append((name, array, spec))
    for record in records:
        entries += given(aligned(widened(record), aligner))
    return entries


def _flattened(
    arrays: dict[str, Any], batches: dict[str, tuple[int, ...]], cores: dict[str, tuple[int, ...]]
) -> Arrays:
    """The arrays in float64 with one batch axis, whose length is 1 if the accounts share them."""
    batch = broadcast_batches(batches)
    flat = {}
    for name, array in arrays.items():
        own = batch if batches[name] else ()
        whole = np.broadcast_to(np.asarray(array, float), (*own, *cores[name]))
        flat[name] = whole.reshape(math.prod(own), *cores[name])
    if (variances := flat.pop("factor_var", None)) is not None:
        flat["factor_cov"] = variances[:, None] * np.eye(variances.shape[1])
    return flat


def _require_good(flat: Arrays, batch: tuple[int, ...], assets: Labels | None) -> None:
    for fault, where in accounts.faults(flat):
        if not where.any():
            continue
        account = int(np.argwhere(where)[0, 0])
        message = fault.format(wealth=flat["wealth"][account % len(flat["wealth"])])
        if where.ndim > 1:
            places = np.flatnonzero(where[account]).tolist()
            message += f" for the assets {listing(assets[i] if assets else i for i in places)}"
        index = tuple(map(int, np.unravel_index(account, batch))) if math.prod(batch) else ()
        raise ValueError(f"In scenario {index}, {message}" if index else message)


def _warn_of_doubts(flat: Arrays) -> None:
    if (total := np.max(np.sum(flat["weights"], axis=1), initial=0)) > 1.001:
        warn(f"weights add up to {total:.6g}, but allocate spends no more than the wealth")
    if "held" in flat and "previous" in flat:
        weights = flat["held"] * np.nan_to_num(flat["prices"]) / flat["wealth"][:, None]
        if (apart := np.max(np.abs(weights - flat["previous"]), initial=0)) > 1e-4:
            warn(
                f"previous differs from held · prices / wealth by up to {apart:.3g}. The trades "
                "are measured from held"
            )


def _missing(flat: Arrays, size: int) -> Arrays:
    """A result of NaN for this many accounts."""
    p = flat["weights"].shape[1]
    shapes = {"shares": (p,), "weights": (p,), "cash": (), "tracking_error": (), "costs": ()}
    if "lower" in flat or "previous" in flat:
        shapes["breaches"] = (limits.count(flat["rows"].shape[1] if "rows" in flat else 0, p),)
    return {name: np.full((size, *shape), np.nan) for name, shape in shapes.items()}


def _in_chunks(flat: Arrays) -> Arrays:
    (size,) = np.broadcast_shapes(*(array.shape[:1] for array in flat.values()))
    each = math.prod(flat["loadings"].shape[1:]) + flat.get("rows", flat["weights"])[:1].size
    step = min(_CHUNK_NUMBERS // max(each, 1) + 1, _CHUNK_ACCOUNTS)
    found = _missing(flat, size)
    for start in range(0, size, step):
        chunk = {n: a if len(a) == 1 else a[start : start + step] for n, a in flat.items()}
        for name, array in accounts.rounded(chunk).items():
            found[name][start : start + step] = array
    return found


def _by_callback(arrays: dict[str, jax.Array], cores: dict[str, tuple[int, ...]]) -> Any:
    dtype = common_dtype(arrays)
    alone: dict[str, tuple[int, ...]] = dict.fromkeys(arrays, ())
    shapes = {name: np.broadcast_to(0.0, (1, *core)) for name, core in cores.items()}
    nothing = {name: np.asarray(a[0], dtype) for name, a in _missing(shapes, 1).items()}

    def on_host(own: dict[str, Any]) -> Arrays:
        flat = _flattened(own, alone, cores)
        if any(where.any() for _, where in accounts.faults(flat)):
            return nothing
        return {name: np.asarray(a[0], dtype) for name, a in accounts.rounded(flat).items()}

    return jax.pure_callback(on_host, nothing, arrays, vmap_method="sequential")
