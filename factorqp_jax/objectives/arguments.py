"""From a public call to its scenarios: check, align, cast, broadcast and compile once."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from factorqp_jax.constraints import Constraints, Trading
from factorqp_jax.inputs.arguments import Spec, aligned, batches_of, given
from factorqp_jax.inputs.conversion import Data, check_shape, convert, warn
from factorqp_jax.inputs.labels import Aligner
from factorqp_jax.inputs.records import fields, order_of, relabelled, replaced
from factorqp_jax.kernel.placement import placed
from factorqp_jax.model import FactorModel, aligner_for, require_model, sizes_of
from factorqp_jax.objectives.mandate import Mandate, start_of
from factorqp_jax.objectives.reading import with_drift
from factorqp_jax.options import Options
from factorqp_jax.solution import Solution
from factorqp_jax.support.arrays import cast, common_dtype
from factorqp_jax.support.broadcasting import broadcast_batches, broadcast_map
from factorqp_jax.support.machine import require_room

_DEFAULTS = Options()
_RECORDS = {"constraints": Constraints, "trading": Trading, "init": Solution, "options": Options}
# Every array that a call may take beside its records.
_ARRAYS = {
    "expected_returns": Spec(("asset",)),
    "weights": Spec(("asset",), unnamed=0.0),
    "linear": Spec(("asset",)),
    "risk_budgets": Spec(("asset",), optional=True),
    "benchmark": Spec(("asset",), optional=True, unnamed=0.0),
    "risk_aversion": Spec(),
    "risk_free_rate": Spec(),
    "target": Spec(),
    "asset": Spec(optional=True),
    "theta": Spec(("factor",)),
    "mu": Spec(("period", "asset")),
    "factor_returns": Spec(("draw", "factor")),
    "level": Spec(),
    "final": Spec(("asset",), optional=True, stretch=True, unnamed=0.0),
}


def for_each_scenario(
    function: Callable[..., Any], model: FactorModel, start: type = Solution, /, **arguments: Data
) -> Any:
    """Applies ``function(mandate, **arrays)`` to each scenario, and labels the result.

    ``arguments`` go by their public names. Those that are no part of a `Mandate` are the arrays.
    ``start`` is the type that ``init`` must have.
    """
    records: dict[str, Any] = {name: arguments.pop(name, None) for name in _RECORDS}
    require_records(model, records, start)
    constraints, trading, init, options = records.values()
    aligner = aligner_for(model, **({"row": constraints.num_rows} if constraints else {}))

    arrays = {}
    for name, value in arguments.items():
        spec = _ARRAYS[name]
        if value is not None or not spec.optional:
            arrays[name] = aligner.align(name, *convert(name, value, spec.kinds), spec.unnamed)
    mandate = Mandate(
        model.unlabelled(),
        constraints and aligned(constraints, aligner),
        trading and aligned(trading, aligner),
        arrays.pop("benchmark", None),
        options or _DEFAULTS,
        None if init is None else start_of(_align_solution(init, aligner)),
    )

    def scenarios() -> int:
        return math.prod(broadcast_batches(_batches(mandate, arrays)))

    with placed((mandate, arrays), scenarios, mandate.options.backend):
        result = _jitted(function, mandate, arrays)
    _warn_of_columns(mandate, arrays)
    aligner.order.pop("draw", None)
    return relabelled(result, aligner.order) if aligner.order else result


def require_records(model: FactorModel, records: dict[str, Any], start: type = Solution) -> None:
    require_model(model)
    types = _RECORDS | {"init": start}
    for name, value in records.items():
        if value is not None and not isinstance(value, types[name]):
            raise TypeError(
                f"{name} must be a {types[name].__name__}, but got {type(value).__name__}"
            )


def _align_solution(solution: Solution, aligner: Aligner) -> Solution:
    """A solution in the aligner's order, without labels."""
    order = order_of(solution)
    if not order:
        return solution

    def moved(kind: str, value: Any) -> Any:
        if kind not in order or value is None:
            return value
        return aligner.align("the solution", value, ((kind, -1, order[kind]),))

    own = vars(fields(solution))
    prices = own["multipliers"]
    if set(order.get("row", ())) == set(aligner.order.get("row", ())):
        prices = replaced(prices, rows=moved("row", fields(prices).rows))
    kinds = {"prices": "factor", "theta": "factor", "weights": "asset", "log_weights": "asset"}
    changes = {name: moved(kind, own[name]) for name, kind in kinds.items() if name in own}
    return replaced(solution, multipliers=prices, **changes).unlabelled()


def _warn_of_columns(mandate: Mandate, arrays: dict[str, Any]) -> None:
    """A (p, 1) column is valid, as p scenarios of one number, but is seldom meant so."""
    records = [record for record in (mandate.constraints, mandate.trading) if record]
    sizes = _sizes(mandate) if records else {}
    columns = {
        name: (len(value), spec.kinds[0])
        for record in records
        for name, value, spec in given(record)
        if spec.stretch and np.shape(value) == (sizes[spec.kinds[0]], 1) and len(value) > 1
    }
    if not columns:
        return
    others = [shape for name, shape in _batches(mandate, arrays).items() if name not in columns]
    for name, (size, kind) in columns.items():
        if not any(shape[-1:] == (size,) for shape in others):
            warn(
                f"{name} has shape ({size}, 1), so it makes {size} scenarios with one number "
                f"each. For one number for each {kind}, pass shape ({size},). If scenarios are "
                f"meant, pass shape ({size}, {size})"
            )


def _sizes(mandate: Mandate) -> dict[str, int]:
    rows = mandate.constraints.num_rows if mandate.constraints else 0
    return sizes_of(mandate.model) | {"row": rows}


def _batches(mandate: Mandate, arrays: dict[str, Any]) -> dict[str, tuple[int, ...]]:
    """Checks every shape, and gives each argument's batch shape by its name."""
    sizes = _sizes(mandate)
    periods = ("period",) if "mu" in arrays else ()
    if periods:
        sizes["period"] = np.shape(arrays["mu"])[-2]
    if "factor_returns" in arrays:
        sizes["draw"] = np.shape(arrays["factor_returns"])[-2]
    batches: dict[str, tuple[int, ...]] = {}
    for record in (mandate.model, mandate.constraints, mandate.trading):
        batches |= batches_of(record, sizes) if record else {}
    loose = arrays | {"benchmark": mandate.benchmark} | vars(fields(mandate.options))
    for name, value in loose.items():
        if value is not None:
            spec = _ARRAYS.get(name, Spec())
            batches[name] = check_shape(name, value, spec.kinds, sizes, spec.stretch)
    if mandate.init is not None:
        check_shape("the solution's theta", mandate.init.prices, (*periods, "factor"), sizes)
        batches["init"] = check_shape(
            "the solution's weights", mandate.init.weights, (*periods, "asset"), sizes
        )
    return batches


def _mapped(function: Callable[..., Any], mandate: Mandate, arrays: dict[str, Any]) -> Any:
    """Shapes are checked here, so only when they are new."""
    # Made here, the default's numbers are constants, which an eager call need not transfer.
    mandate = mandate._replace(constraints=mandate.constraints or Constraints())
    batches = _batches(mandate, arrays)
    scenarios = math.prod(broadcast_batches(batches))
    if points := getattr(function, "points", None):  # a solution has some 20 numbers beside x
        each = (mandate.model.num_assets + 20) * common_dtype(mandate.model).itemsize
        require_room("num_points", points, scenarios * points * each)

    def rank(path: tuple[Any, ...], leaf: Any) -> int:
        names: list[Any] = [getattr(key, "name", None) or getattr(key, "key", None) for key in path]
        return len(batches["init" if "init" in names else names[-1]])

    ranks = jax.tree.leaves(jax.tree.map_with_path(rank, (mandate, arrays)))
    # A warm start does not raise the precision.
    dtype = common_dtype((mandate._replace(options=_DEFAULTS, init=None), arrays | {"theta": None}))

    def one(mandate: Mandate, arrays: dict[str, Any]) -> Any:
        result = function(mandate, **arrays)
        return with_drift(mandate, result) if isinstance(result, Solution) else result

    return broadcast_map(one, ranks, *cast((mandate, arrays), dtype))


_jitted = jax.jit(_mapped, static_argnums=0)
