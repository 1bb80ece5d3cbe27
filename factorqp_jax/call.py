"""From a public call to its scenarios: check, align, cast, broadcast and compile once."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from factorqp_jax.arrays import Data, broadcast_batches, check_shape, common_dtype, convert
from factorqp_jax.constraints import Constraints, Trading
from factorqp_jax.labels import Aligner
from factorqp_jax.mandate import Mandate
from factorqp_jax.model import FactorModel, require_model
from factorqp_jax.options import Options
from factorqp_jax.solution import Solution
from factorqp_jax.solver.batching import broadcast_map

_DEFAULTS = Options()
ABSENT: tuple[str, Data] = ("", None)


def call(
    function: Callable[[Mandate, Any], Any],
    model: FactorModel,
    returns: tuple[str, Data],
    number: tuple[str, Data],
    constraints: Constraints | None,
    trading: Trading | None,
    benchmark: Data,
    init: Solution | None,
    options: Options | None,
) -> Any:
    """Applies ``function(mandate, number)`` to each scenario and labels the result.

    ``returns`` is the objective's vector and ``number`` its scalar, each with its public name.
    """
    require_model(model)
    kinds = {"constraints": Constraints, "trading": Trading, "init": Solution, "options": Options}
    for (name, kind), value in zip(
        kinds.items(), (constraints, trading, init, options), strict=True
    ):
        if value is not None and not isinstance(value, kind):
            raise TypeError(f"{name} must be a {kind.__name__}, but got {type(value).__name__}")
    aligner = model._aligner()

    def aligned(name: str, value: Data, *kinds: str) -> Any:
        return aligner.align(name, *convert(name, value, kinds)) if name else None

    mandate = Mandate(
        model.unlabelled(),
        aligned(*returns, "asset"),
        constraints and constraints._aligned(aligner),  # type: ignore[arg-type]
        trading and trading._aligned(aligner),
        None if benchmark is None else aligned("benchmark", benchmark, "asset"),
        options or _DEFAULTS,
        init and _align_solution(init, aligner),
    )
    result = _compiled(function, (returns[0], number[0]), mandate, aligned(*number))
    return result._labelled(tuple(aligner.order.items())) if aligner.order else result


def _align_solution(solution: Solution, aligner: Aligner) -> Solution:
    order = dict(solution._order)
    if not order:
        return solution

    def aligned(kind: str, value: Any) -> Any:
        return (
            aligner.align("the solution", value, ((kind, -1, order[kind]),))
            if kind in order
            else value
        )

    solution = solution.unlabelled()
    if set(order.get("row", ())) == set(aligner.order.get("row", ())):
        multipliers = solution.multipliers._with(_rows=aligned("row", solution.multipliers._rows))
        solution = solution._with(multipliers=multipliers)
    factors = {
        n: aligned("factor", getattr(solution, n)) for n in ("_prices", "_exposures", "_theta")
    }
    return solution._with(_weights=aligned("asset", solution._weights), **factors)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _compiled(
    function: Callable[..., Any], names: tuple[str, str], mandate: Mandate, number: Array | None
) -> Any:
    """Shapes are checked here, so only when they are new."""
    # Made here, the default's numbers are constants, which an eager call need not transfer.
    mandate = mandate._replace(constraints=mandate.constraints or Constraints())
    sizes = {**mandate.model._sizes, "row": mandate.constraints.num_rows}
    batches: dict[str, tuple[int, ...]] = {}

    def note(name: str, value: Any, *kinds: str) -> Any:
        if value is None:
            return None
        batches[name] = check_shape(name, value, kinds, sizes)
        return len(batches[name])

    def note_all(arguments: Any) -> Any:
        found = arguments._batches(sizes)
        batches.update(found)
        return arguments._with(**{name: len(batch) for name, batch in found.items()})

    init, options = mandate.init, mandate.options
    if init is not None:
        note("the solution's weights", init._weights, "asset")
        note("the solution's theta", init._prices, "factor")
    ranks = (
        Mandate(
            note_all(mandate.model),
            note(names[0], mandate.returns, "asset"),
            note_all(mandate.constraints),
            mandate.trading and note_all(mandate.trading),
            note("benchmark", mandate.benchmark, "asset"),
            options._with(**{name: note(name, getattr(options, name)) for name in options._leaves}),
            jax.tree.map(lambda _: len(batches["the solution's weights"]), init),
        ),
        note(names[1], number),
    )
    broadcast_batches(batches)

    dtype = common_dtype((mandate._replace(options=_DEFAULTS, init=None), number))
    arguments = jax.tree.map(lambda a: jnp.asarray(a).astype(dtype), (mandate, number))
    return broadcast_map(function, jax.tree.leaves(ranks), *arguments)
