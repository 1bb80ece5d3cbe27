"""Rows for ``Constraints``, from groups of assets or from factors."""

import collections
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from factorqp_jax.inputs.conversion import Data, warn
from factorqp_jax.inputs.frames import labelled
from factorqp_jax.inputs.labels import is_pandas, listing, plainly, unique
from factorqp_jax.model import FactorModel, require_model
from factorqp_jax.support.broadcasting import gathered


def group_rows(groups: Iterable[Hashable]) -> Data:
    """One row for each group, in sorted order, that adds up the weights of its members.

    ``groups`` names each asset's group. A Series or a dict gives a DataFrame of groups × assets.

    >>> group_rows(["tech", "bank", "tech"]).astype(int).tolist()
    [[0, 1, 0], [1, 0, 1]]
    """
    source: Any = groups
    if isinstance(groups, Mapping):
        import pandas as pd

        source = pd.Series(dict(groups), dtype=object)
    if np.ndim(source) != 1:
        raise ValueError(
            f"groups has shape {np.shape(source)}, but expected (p,): one for each asset"
        )
    members = source.tolist() if hasattr(source, "tolist") else list(source)
    if is_pandas(source):
        assets, missing = unique("groups", "asset", source.index), source.isna()
    else:
        assets, missing = tuple(range(len(members))), [g is None or g != g for g in members]
    if any(missing):
        unnamed = (asset for asset, gap in zip(assets, missing, strict=True) if gap)
        raise ValueError(f"groups names no group for the assets {listing(unnamed)}")
    names = tuple(sorted(set(members)))
    spellings = collections.Counter(plainly(name) for name in names if isinstance(name, str))
    if alike := [name for name in names if isinstance(name, str) and spellings[plainly(name)] > 1]:
        warn(
            f"The groups {listing(alike)} differ only in case or spacing, and each has a row of "
            "its own. If they are one, spell it one way"
        )
    position = {name: i for i, name in enumerate(names)}
    # float32 holds 0 and 1 exactly, and does not raise the precision of a float32 problem.
    rows = np.zeros((len(names), len(members)), np.float32)
    rows[[position[member] for member in members], range(len(members))] = 1
    return labelled(
        rows, "rows", ("row", "asset"), {"row": names, "asset": assets} if is_pandas(source) else {}
    )


def factor_rows(model: FactorModel, factors: Iterable[Hashable] | None = None) -> Data:
    """One row for each factor, whose value is the portfolio's exposure to it: Bᵀ.

    ``factors`` picks some, by label if the model has labels and otherwise by position.
    """
    require_model(model)
    known = model.factors or tuple(range(model.num_factors))
    chosen = known if factors is None else [factors] if isinstance(factors, str) else factors
    chosen = unique("factors", "factor", chosen.tolist() if hasattr(chosen, "tolist") else chosen)
    if unknown := [factor for factor in chosen if factor not in known]:
        raise ValueError(f"The model has no factors {listing(unknown)}. It has {listing(known)}")
    rows = gathered(model.loadings).mT[
        ..., np.array([known.index(factor) for factor in chosen], int), :
    ]
    if model.assets is None or rows.ndim > 2:
        return rows
    return labelled(rows, "rows", ("row", "asset"), {"row": chosen, "asset": model.assets})
