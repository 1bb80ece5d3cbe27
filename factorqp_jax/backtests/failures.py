"""A backtest's warnings: on which dates something went wrong, why, and what would help."""

from typing import Any

import numpy as np
from jax import Array, lax

from factorqp_jax.backtests.result import Backtest
from factorqp_jax.breaches import SOFT_CAPS
from factorqp_jax.certified import CONFLICTS, LIMITS, reason_for
from factorqp_jax.inputs import timeline
from factorqp_jax.inputs.conversion import warn
from factorqp_jax.inputs.labels import Labels, listing
from factorqp_jax.inputs.records import Result, fields, order_of, relabelled
from factorqp_jax.plans.result import Plan
from factorqp_jax.solution import Solution
from factorqp_jax.status import Cause, Status, has_failed, status_of
from factorqp_jax.support.arrays import cast

_MOST_CAUSES = 3  # One warning explains at most this many causes.
_OUTSIDE_A_SOLVE = (
    "a weight that the policy returned, the initial weights, a cost or the cash return is NaN or "
    "infinite, a held asset's return is infinite, or a cost is negative. Correct it"
)


class Verdict(Result):
    """The fields of a solution that say why it failed, with the labels that they refer to."""

    cause: Array
    detail: Array
    proof: Array
    residual: Array
    periods: Array | None  # of a plan


def verdict_on(answer: Any) -> Verdict | None:
    """The verdict of a policy's decision, or None if the decision is not a solution."""
    if not isinstance(answer, Solution | Plan):
        return None
    own = vars(fields(answer))
    verdict = Verdict(
        **{n: own.get(n) for n in ("cause", "detail", "proof", "residual", "periods")}
    )
    return relabelled(lax.stop_gradient(verdict), order_of(answer))


def name_the_failures(result: Backtest, verdicts: Verdict | None, window: int, every: int) -> None:
    """Warns of the first date of each cause. ``verdicts`` has one for each rebalance."""
    status = np.asarray(fields(result).status)
    if not (failed := has_failed(status)).any():
        return
    causes, days = np.zeros_like(status), np.arange(status.shape[-1])
    if verdicts is not None:
        solved = np.asarray(fields(verdicts).cause)[..., days // every]
        causes = np.where(
            (days % every == 0) & (np.asarray(status_of(solved)) == status), solved, 0
        )

    places, dates = np.argwhere(failed), order_of(result).get("date")
    _, firsts, counts = np.unique(causes[failed], return_index=True, return_counts=True)
    text = f"The solve or its input failed on {len(places):,} of the dates, so nothing was traded."
    for first, count in sorted(zip(firsts, counts, strict=True))[:_MOST_CAUSES]:
        *history, day = place = tuple(places[first].tolist())
        reason = _OUTSIDE_A_SOLVE
        if verdicts is not None and causes[place]:
            reason = _reason(verdicts, (*history, day // every), order_of(result))
        subject = f"The first of {count:,} with another cause" if first else "The first"
        date = f"{dates[day] if dates else window + day}" + f" in history {history}" * bool(history)
        text += f" {subject} is {date}, which is {Status(int(status[place])).name}: {reason}."
    warn(text)


def _reason(verdicts: Verdict, index: tuple[int, ...], order: dict[str, Any]) -> str:
    """The solve's own message. It advises a penalty only where a limit can take one."""
    own = fields(verdicts)
    reason = reason_for(own, index, order | order_of(verdicts))
    cause = np.asarray(own.cause)[index]
    if cause == Cause.CROSSED_BOUNDS:
        return (
            f"{reason}. Bounds that follow now.weights can cross a fixed one as the weights drift"
        )
    if cause not in CONFLICTS:
        return reason
    used = np.asarray(own.proof)[index]
    caps = [used[list(LIMITS).index(name)] for name in SOFT_CAPS]
    if any(caps) or used[len(LIMITS) :].any() or cause == Cause.TRACKING_UNREACHED:
        return f"{reason}. Rows and caps that may conflict can be given a penalty"
    return reason


def name_the_stopped(returns: Array, assets: Labels | None, stale_after: int) -> None:
    """Warns of the assets whose returns end before the history does."""
    if returns.ndim > 2 or not np.isnan(returns[-1]).any():
        return
    if (stopped := np.asarray(timeline.has_stopped(cast(returns), stale_after))).any():
        names = listing((assets or range(len(stopped)))[i] for i in np.flatnonzero(stopped))
        warn(
            f"The assets {names} stop trading. Estimators in the policy set each aside after "
            f"{stale_after} missing returns. Until it is sold it keeps its last value, so put its "
            "final return in the data"
        )


def name_a_bad_benchmark(result: Backtest, window: int) -> None:
    """Warns of the first date on which the benchmark has no return, though the policy has one."""
    own = fields(result)
    if own.benchmark_returns is None:
        return
    bad = ~np.isfinite(np.asarray(own.benchmark_returns)) & np.isfinite(np.asarray(own.returns))
    if bad.any():
        day = int(np.nonzero(bad)[-1].min())
        dates = order_of(result).get("date")
        warn(
            "benchmark has a NaN or infinite weight, or holds an asset with an infinite return, "
            f"first on date {dates[day] if dates else window + day}. The figures against it are "
            "NaN. Write 0 for an asset that it lacks"
        )
