"""Checks the inputs of a batch of accounts, rounds their weights, and reports on the result."""

from collections.abc import Iterator

import numpy as np

from factorqp_jax.shares import funding, limits, lots, problem, search
from factorqp_jax.shares.limits import COSTS, Arrays

# An account that these limits would overdraw is rounded again without them.
_FORCING = ("lower", "min_holding", "min_trade", "max_trade")
_SIZES = (*COSTS, *limits.CAPS, "min_holding", "min_trade", "max_trade", "max_tracking_error")
_SAME_WEIGHT = 1e-6  # A previous weight in float32 is this near the shares that it came from.


def faults(given: Arrays) -> Iterator[tuple[str, np.ndarray]]:
    """Each thing that can be wrong with the inputs, and the accounts or assets where it is."""
    weights, prices, lot = given["weights"], given["prices"], given["lot"]
    held = given.get("held", np.zeros((1, 1)))
    needed = (weights != 0) | ((held != 0) & ("previous" in given))
    risky = (weights != 0) | (given.get("tracked", 0) != 0)
    cov = given["factor_cov"]
    variances = np.diagonal(cov, axis1=1, axis2=2)
    known = np.isfinite(np.sum(given["loadings"], axis=2) + given["specific_var"])
    known = known & (given["specific_var"] >= 0)
    known = (
        known & (np.all(np.isfinite(cov), axis=(1, 2)) & np.all(variances >= 0, axis=1))[:, None]
    )
    yield "wealth is {wealth}, but expected a positive number", ~_positive(given["wealth"])
    yield "weights is NaN or infinite", ~np.isfinite(weights)
    yield "held is NaN or infinite", ~np.isfinite(held)
    yield "prices has no positive number", needed & ~_positive(prices)
    yield "lot is not a positive number", ~_positive(lot)
    yield "the model has a missing number or a negative variance", risky & ~known
    for name in (*COSTS, "previous", "tracked", "budget", "budget_weights"):
        if name in given:
            yield f"{name} is NaN or infinite", ~np.isfinite(given[name])
    for name in _SIZES:
        if name in given:
            yield f"{name} is NaN or negative", ~(given[name] >= 0)
    if "lower" in given:
        yield "lower is above upper, or one is NaN", ~(given["lower"] <= given["upper"])
    if "rows" in given:
        yield "rows has a NaN or infinite entry", ~np.all(np.isfinite(given["rows"]), axis=1)
        crossed = ~np.all(given["row_lower"] <= given["row_upper"], axis=1)
        yield "row_lower is above row_upper, or one is NaN", crossed


def _positive(values: np.ndarray) -> np.ndarray:
    return (values > 0) & (values < np.inf)


def rounded(given: Arrays) -> Arrays:
    """The fields of an `Allocation`. An input that the accounts share has a first axis of 1."""
    mandate = _in_lots(given)
    trades = _search(mandate)
    x, t = _weights(mandate, trades)
    overdrawn = np.sum(x + limits.cost(mandate, x, t), axis=1) > 1 + 1e-12
    if overdrawn.any():
        loose = {n: a if len(a) == 1 else a[overdrawn] for n, a in mandate.items()}
        trades[overdrawn] = _search({n: a for n, a in loose.items() if n not in _FORCING})
        x, t = _weights(mandate, trades)

    wealth = given["wealth"]
    shares = np.where(x == 0, 0, given.get("held", 0) + trades * given["lot"])
    values = shares * np.where(x == 0, 0, given["prices"])
    found = {
        "shares": shares,
        "weights": values / wealth[:, None],
        "cash": np.maximum(wealth - np.sum(values, axis=1), 0),
        "tracking_error": limits.volatility(mandate, x - mandate["weights"]),
        "costs": np.sum(limits.cost(mandate, x, t), axis=1) * wealth,
    }
    if "lower" in given or "previous" in given:
        found["breaches"] = limits.breaches(mandate, x, t)
    return found


def _in_lots(given: Arrays) -> Arrays:
    """Adds the weight of a lot, and the trades that close a position or leave it unchanged."""
    size = max(map(len, given.values()))
    weights = np.broadcast_to(given["weights"], (size, given["weights"].shape[1]))
    priced = _positive(given["prices"])
    step = np.where(priced, given["lot"] * given["prices"] / given["wealth"][:, None], 1)
    step = np.broadcast_to(step, weights.shape)
    if "held" in given:
        closed = np.broadcast_to(-given["held"] / given["lot"], weights.shape)
        closed = np.where(np.abs(closed - np.rint(closed)) < lots.SLACK, np.rint(closed), closed)
        unchanged = np.zeros(weights.shape)
    else:
        closed = np.zeros(weights.shape)
        unchanged = given.get("previous", 0) / step
        whole = np.abs(unchanged - np.rint(unchanged)) <= _SAME_WEIGHT * np.abs(unchanged)
        unchanged = np.where(whole, np.rint(unchanged), unchanged)
    variances, vectors = np.linalg.eigh(np.nan_to_num(given["factor_cov"], posinf=0, neginf=0))
    root = vectors * np.sqrt(np.maximum(variances, 0))[:, None]
    mandate = given | {
        "weights": weights,
        "step": step,
        "closed": closed,
        "unchanged": unchanged,
        "loadings": np.nan_to_num(given["loadings"], posinf=0, neginf=0) @ root,
        "specific_var": np.nan_to_num(given["specific_var"], posinf=0).clip(0),
    }
    if "linear_cost" in given:
        mandate.setdefault("sell_cost", given["linear_cost"])
    return {name: a for name, a in mandate.items() if name not in COSTS or a.any()}


def _search(mandate: Arrays) -> np.ndarray:
    """The trades in lots. Only the assets that an account wants or pays to sell are searched."""
    trades = mandate["closed"].copy()
    wanted = mandate["weights"] != 0
    sold = (trades != mandate["unchanged"]) & ("previous" in mandate)
    if most := np.max(np.sum(wanted | sold, axis=1)):
        rank = np.where(wanted, 0, 2 - sold).astype(np.int8)
        order = np.argsort(rank, axis=1, kind="stable")[:, :most]
        stated = problem.state(mandate, order)
        stated = problem.centred(stated, funding.funded(stated), resting="held" in mandate)
        np.put_along_axis(trades, order, search.nearest(stated), axis=1)
    return trades


def _weights(mandate: Arrays, trades: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weights after the trades, and the trades as weights."""
    step = mandate["step"]
    return (trades - mandate["closed"]) * step, (trades - mandate["unchanged"]) * step
