"""Which limits of one mandate conflict, and the least changes that mend them.

Without risk or costs, a solve with a penalty of 1 on some limits finds the least total by which
those must be passed. A penalty of 0 sets a limit aside, and the multipliers show which others the
total rests on. Limits are numbered as in a vector of breaches: the caps, and then the rows.
"""

import decimal
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from factorqp_jax.breaches import SOFT_CAPS, breach_names
from factorqp_jax.constraints import DISCRETE, Constraints, Trading, present
from factorqp_jax.inputs.arguments import aligned, batches_of, with_values
from factorqp_jax.inputs.records import fields, relabelled, replaced
from factorqp_jax.model import FactorModel, aligner_for, sizes_of
from factorqp_jax.objectives import choices
from factorqp_jax.objectives.arguments import for_each_scenario
from factorqp_jax.objectives.mandate import Goal, Mandate
from factorqp_jax.objectives.task import Task
from factorqp_jax.solution import Solution
from factorqp_jax.status import SolveError, Status, has_no_answer, is_usable
from factorqp_jax.support.arrays import common_dtype
from factorqp_jax.support.thresholds import thresholds

_CAPS = len(SOFT_CAPS)
_PRICES = [f"{name}_penalty" for name in SOFT_CAPS]
_MARGINS = 0, *(10.0**n for n in range(-1, 6))  # Multiples of tol, tried until one solves.
_ALTERNATIVES = 3  # The most remedies that a message offers.


class Amendment(NamedTuple):
    limit: int
    side: int  # 0 for a lower limit and 1 for an upper one
    given: float
    alone: float
    together: float


def _least_total(mandate: Mandate) -> Solution:
    return choices.solve(mandate, Task(Goal(0.0)))


class Conflicts:
    """The conflicts of the scenario at ``index``, to which the arguments' batches broadcast."""

    def __init__(
        self,
        model: FactorModel,
        constraints: Constraints,
        trading: Trading | None,
        index: tuple[int, ...] = (),
    ) -> None:
        aligner = aligner_for(model, row=constraints.num_rows)
        sizes = sizes_of(model) | {"row": constraints.num_rows}
        self._model = _scenario(model.unlabelled(), sizes, index)
        limits = _scenario(aligned(constraints, aligner), sizes, index)
        trading = trading and _scenario(aligned(trading, aligner), sizes, index)
        self._dtype = common_dtype((self._model, limits, trading))
        self._tol = float(thresholds(self._dtype).tol)
        kept = present(("max_turnover", "min_trade", "max_trades", "max_trade"), trading)
        self._records = limits, trading and replaced(Trading(trading.previous), **kept)
        self.order: Any = aligner.order | {"scenario": None}
        self.names = breach_names(_CAPS + limits.num_rows, self.order)
        self.is_least = True  # False once a solve fails to prove the change least.

        def vector(caps: Iterable[str], rows: str, absent: float) -> np.ndarray:
            given = present((*caps, rows), limits, trading)
            each = np.broadcast_to(given.get(rows, absent), limits.num_rows)
            # As text, a float32 is the number that the user wrote.
            return np.array(
                [str(v) for v in (*(np.asarray(given.get(n, absent)) for n in caps), *each)], float
            )

        lower = vector([""] * _CAPS, "row_lower", -np.inf)
        self._limits = np.stack([lower, vector(self.names[:_CAPS], "row_upper", np.inf)])
        self._hard = vector(_PRICES, "row_penalty", np.inf) == np.inf

    def changes(self) -> list[Amendment]:
        """Raises ``SolveError`` if no change of these limits would help."""
        if self._solves(self._limits):
            return []
        each = np.eye(len(self.names), dtype=bool)
        if (least := self._least(1.0)) is None:
            self._solve(_least_total, self._limits, 0.0).check()
            raise SolveError("The solver found no least change. Try float64")
        sides, together = least[0], self._mended(*least)
        if np.isnan(together).any():
            raise SolveError("The solver found no least change that it can confirm. Try float64")
        if present(DISCRETE, *self._records):  # Their multipliers ignore other choices of names.
            for j in np.flatnonzero((sides == 0) & np.isfinite(self._limits).any(axis=0)):
                sides[j] = (self._least(np.where(each[j], 1, np.inf)) or (sides,))[0][j]
        # A limit may be hidden behind a tighter one, which is therefore set aside.
        waiting = list(np.flatnonzero(sides))
        while waiting:
            j, known = waiting.pop(), sides != 0
            for aside in (each[j], known & ~each[j]):
                found = (self._least(1.0 - aside) or (sides,))[0]
                new = np.flatnonzero((found != 0) & (sides == 0))
                sides[new] = found[new]
                waiting += [*new, j] if len(new) else []

        def change(j: int) -> Amendment:
            side = int(sides[j] > 0)
            own = self._least(np.where(each[j], 1, np.inf))
            alone = np.nan if own is None else self._mended(*own)[side, j]
            return Amendment(j, side, self._limits[side, j], alone, together[side, j])

        return [change(j) for j in np.flatnonzero(sides).tolist()]

    def applied(self, changes: list[Amendment], *records: Any) -> list[Any]:
        """The user's records, with the limits at their values for all changes together."""
        limits = self._limits.copy()
        for change in changes:
            limits[change.side, change.limit] = change.together
        return self._with(limits, None, records, self.order) if changes else list(records)

    def _with(self, limits: np.ndarray, prices: Any, records: Any, order: Any) -> list[Any]:
        def named(caps: list[str], rows: str, vector: np.ndarray) -> dict[str, Any]:
            own = dict(zip(caps, vector.tolist(), strict=False))
            return own | {rows: jnp.asarray(vector[_CAPS:], self._dtype)}

        values = named([], "row_lower", limits[0]) | named(
            self.names[:_CAPS], "row_upper", limits[1]
        )
        values |= {} if prices is None else named(_PRICES, "row_penalty", prices)
        owners = dict(zip(_PRICES, self.names, strict=False)) | {n: n for n in self.names[:_CAPS]}
        return [
            r
            and with_values(
                r, order, **{n: v for n, v in values.items() if present([owners.get(n, "rows")], r)}
            )
            for r in records
        ]

    def _solve(self, function: Any, limits: np.ndarray, prices: Any) -> Solution:
        constraints, trading = self._with(
            limits, np.where(self._hard, prices, 0), self._records, {}
        )
        found = for_each_scenario(function, self._model, constraints=constraints, trading=trading)
        return relabelled(found, self.order)

    def _solves(self, limits: np.ndarray) -> bool:
        return bool(is_usable(self._solve(choices.least_variance, limits, np.inf).status))

    def _least(self, prices: Any) -> tuple[np.ndarray, np.ndarray] | None:
        """The side of each limit that the least total rests on (-1, 0 or 1), and the breaches."""
        own = fields(self._solve(_least_total, self._limits, prices))
        if has_no_answer(own.cause) or own.breaches is None:
            self.is_least &= bool(own.status != Status.MAX_ITER)
            return None
        self.is_least &= bool(own.status != Status.FEASIBLE and own.residual <= 10 * self._tol)
        found = fields(own.multipliers)
        priced = self._hard & (np.asarray(prices) > 0)
        caps = (0 if getattr(found, name) is None else getattr(found, name) for name in SOFT_CAPS)
        multipliers = np.append(np.fromiter(caps, float), [] if found.rows is None else found.rows)
        amounts = np.where(priced, np.asarray(own.breaches, float)[: len(priced)], 0)
        counts = priced & (np.abs(multipliers) > 10 * self._tol) & (amounts > 0).any()
        return np.sign(multipliers) * counts, amounts

    def _mended(self, sides: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        """The limits moved by these amounts, and by as little more as makes them solve; or NaN."""
        moved = np.stack([sides < 0, sides > 0]) & (amounts > 0)
        outward = np.array([[-1], [1]])
        size = np.abs(np.where(moved, self._limits, 0)) + amounts
        digits = round(-np.log10(self._tol)) + 1
        for margin in _MARGINS:
            wider = self._limits + outward * (amounts + margin * self._tol * size)
            short = [float(f"{value:.{digits}g}") for value in wider.flat]
            if self._solves(
                limits := np.where(moved, np.reshape(short, wider.shape), self._limits)
            ):
                return limits
        return np.full_like(self._limits, np.nan)


def _scenario(record: Any, sizes: dict[str, int], index: tuple[int, ...]) -> Any:
    picked = {}
    for name, batch in batches_of(record, sizes).items():
        if len(batch) > len(index):
            raise ValueError(f"relax takes one scenario, but {name} has the batch shape {batch}")
        if batch:
            place = np.minimum(index[len(index) - len(batch) :], np.array(batch) - 1)
            picked[name] = getattr(record, name)[tuple(place.tolist())]
    return replaced(record, **picked)


def advice(
    model: FactorModel, constraints: Constraints, trading: Trading | None, index: tuple[int, ...]
) -> str | None:
    """A sentence that says what would mend this scenario."""
    conflicts = Conflicts(model, constraints, trading, index)
    try:
        changes = conflicts.changes()
    except SolveError:
        return None

    def words(change: Amendment, value: float) -> str:
        name = conflicts.names[change.limit]
        if change.limit >= _CAPS:
            row = repr(name) if "row" in conflicts.order else f"at position {change.limit - _CAPS}"
            name = f"the {('lower', 'upper')[change.side]} limit of the row {row}"
        outward = decimal.Context(4, (decimal.ROUND_FLOOR, decimal.ROUND_CEILING)[change.side])
        short = float(outward.create_decimal(str(value)))
        return f"{('lower', 'raise')[change.side]} {name} from {change.given:.6g} to {short:g}"

    if alone := [c for c in changes if not np.isnan(c.alone)]:
        alone.sort(key=lambda c: abs(c.alone - c.given))
        return "To mend it, " + ", or ".join(words(c, c.alone) for c in alone[:_ALTERNATIVES])
    if moved := [words(c, c.together) for c in changes if c.together != c.given]:
        return (
            "No one change mends it, so " if conflicts.is_least else "To mend it, "
        ) + ", and ".join(moved)
    return "The limits can be met, but not at this target return. Lower it"
