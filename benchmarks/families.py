"""Test problems as NumPy arrays (loadings, factor variances or covariance, specific variances)."""

import csv
import os
from pathlib import Path
from typing import Any

import numpy as np

import factorqp_jax as fq

Arrays = tuple[np.ndarray, np.ndarray, np.ndarray]


def market(seed: int, batch: tuple[int, ...], p: int, q: int, shared: bool = False) -> Arrays:
    """An equity market: one market factor and q - 1 weaker ones."""
    rng = np.random.default_rng(seed)
    loadings = rng.standard_normal((*(() if shared else batch), p, q))
    loadings[..., 0] = 1 + 0.3 * loadings[..., 0]
    vols = rng.uniform(0.02, 0.06, (*batch, q))
    vols[..., 0] = 0.16
    return loadings, vols**2, rng.uniform(0.15, 0.6, (*batch, p)) ** 2


def hard(seed: int, batch: tuple[int, ...], p: int, q: int) -> Arrays:
    """Strong factors and specific variances over four decades. Plain ψ cycles on some."""
    rng = np.random.default_rng(seed)
    loadings = rng.standard_normal((*batch, p, q))
    loadings[..., 0] += 1
    return loadings, 10 ** rng.uniform(-1, 2, (*batch, q)), 10 ** rng.uniform(-3, 1, (*batch, p))


def expected_returns(seed: int, shape: tuple[int, ...]) -> np.ndarray:
    return np.random.default_rng(seed).normal(0.06, 0.03, shape)


def index_weights(seed: int, shape: tuple[int, ...]) -> np.ndarray:
    """By lognormal market values."""
    values = np.random.default_rng(seed).lognormal(0, 1.2, shape)
    return values / values.sum(axis=-1, keepdims=True)


def data_folder() -> Path | None:
    """The folder of real data, which is not part of the project."""
    folder = os.environ.get("FACTORQP_DATA")
    return Path(folder) if folder else None


def real_model(folder: Path) -> Arrays:
    """The risk-prism model: 6,307 stocks; a market, 9 style and 30 industry factors."""

    def table(name: str, columns: slice) -> np.ndarray:
        with (folder / "riskprism" / name).open(newline="") as file:
            return np.array([row[columns] for row in csv.reader(file)][1:], dtype=float)

    vols = table("assets.csv", slice(1, 2))[:, 0]
    return (
        table("exposures.csv", slice(1, None)),
        table("factor_covariance.csv", slice(1, None)),
        vols**2,
    )


def real_limits(loadings: np.ndarray) -> dict[str, Any]:
    """A 1% cap, styles within ±0.2 and industries within ±0.02 of the equal-weight portfolio."""
    rows = loadings[:, 1:].T
    centre, band = rows.mean(axis=1), np.where(np.arange(len(rows)) < 9, 0.2, 0.02)
    return {"upper": 0.01, "rows": rows, "row_lower": centre - band, "row_upper": centre + band}


def shocked(seed: int, count: int, arrays: Arrays) -> Arrays:
    """The same loadings, with each volatility multiplied by exp(0.2 N)."""
    rng, (loadings, cov, specific) = np.random.default_rng(seed), arrays
    scale = np.exp(0.2 * rng.standard_normal((count, len(cov))))
    cov = cov * scale[:, :, None] * scale[:, None, :] if cov.ndim == 2 else cov * scale**2
    return loadings, cov, specific * np.exp(0.4 * rng.standard_normal((count, len(specific))))


def as_model(arrays: Arrays, dtype: Any = None) -> fq.FactorModel:
    loadings, cov, specific = arrays if dtype is None else (a.astype(dtype) for a in arrays)
    name = "factor_cov" if cov.ndim > specific.ndim else "factor_var"
    return fq.FactorModel(loadings, specific_var=specific, **{name: cov})
