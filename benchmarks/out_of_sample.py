"""Training on the first half of real weekly returns, judged on the second half.

Every setting here was fixed before the second half was looked at.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import factorqp_jax as fq
from benchmarks import families
from benchmarks.timing import table

WINDOW, HOLD, FACTORS = 104, 4, 3


def predict(params: Any, estimated: tuple[Any, ...]) -> fq.FactorModel:
    """Adjusts an estimate: scales each factor, and pulls betas and specific risk to their means."""
    loadings, v, d = estimated
    beta, log_d = loadings[:, 0], jnp.log(d)
    return fq.FactorModel(
        loadings.at[:, 0].add(params["beta"] * (beta.mean() - beta)),
        factor_var=v * jnp.exp(params["factors"]),
        specific_var=jnp.exp(log_d + params["specific"] * (log_d.mean() - log_d)),
    )


def training(_: int) -> None:
    import optax

    if (folder := families.data_folder()) is None:
        return
    returns = fq.read_returns(folder / "bruni" / "NASDAQ100.csv").to_numpy()
    dates = np.arange(WINDOW, len(returns) - HOLD + 1, HOLD)
    models = fq.estimate_pca(np.array([returns[t - WINDOW : t] for t in dates]), FACTORS)
    features = models.loadings, models.factor_var, models.specific_var
    after, split = np.array([returns[t : t + HOLD] for t in dates]), len(dates) // 2
    start = {"beta": 0.0, "specific": 0.0, "factors": np.zeros(FACTORS)}
    early = jax.tree.map(lambda a: a[:split], features)
    trained = fq.fit(predict, start, early, 100 * after[:split], optax.adam(0.02), steps=200).params

    def realised(params: Any) -> np.ndarray:
        x = fq.min_variance(jax.vmap(predict, (None, 0))(params, features)).check().weights
        return np.mean(np.einsum("ntp,np->nt", after, x) ** 2, axis=1)

    losses = {
        "equal weights": np.mean(after.mean(axis=2) ** 2, axis=1),
        "untrained": realised(start),
        "trained": realised(trained),
    }
    rows = (
        [name, *(f"{np.sqrt(52 * part.mean()):.2%}" for part in np.split(loss, [split]))]
        for name, loss in losses.items()
    )
    table(
        "Realised volatility, NASDAQ-100",
        [
            "Model",
            f"Training ({split * HOLD} weeks)",
            f"Test ({(len(dates) - split) * HOLD} weeks)",
        ],
        rows,
    )
    gain = (losses["untrained"] - losses["trained"])[split:]
    print(
        "\nThe fall in test variance is "
        f"{gain.mean() / gain.std(ddof=1) * len(gain) ** 0.5:+.1f} standard errors."
    )
