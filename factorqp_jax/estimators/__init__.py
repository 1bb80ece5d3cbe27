"""Factor models from a table of returns.

The estimators take ``returns`` of shape ``(..., dates, p)``, oldest first, and these keywords:

- ``weights``: each date's weight, ``(..., dates)``, as ``aweights`` in ``numpy.cov``.
- ``half_life``: weights that halve every so many dates into the past. It multiplies ``weights``.
- ``periods_per_year``: multiplies every variance.
- ``riskless``, except in ``estimate_fundamental``:
  assets, such as cash, that get no risk whatever their returns. It is a list of
  labels (positions, without labels), or a mask of booleans ``(..., p)``.

NaN marks a missing return. Each asset is regressed on the factors over the dates that it has, so
a late listing is judged on its own history. An asset is *set aside* if it has fewer than q + 2
dates or is constant (its volatility is under a thousandth of the median). It then gets the
average loadings, the 90th percentile of the specific variances and ``investable=0``, and a warning
names it. One that has had no return for two weeks (ten dates, if they have no labels) has stopped
trading: it keeps its own risk, and gets ``investable=0`` and a warning too. No other specific
variance is below 1e-4 of its asset's variance.
"""

from factorqp_jax.estimators.calls import estimate_pca, estimate_regression
from factorqp_jax.estimators.fundamental import estimate_fundamental

__all__ = ["estimate_fundamental", "estimate_pca", "estimate_regression"]
