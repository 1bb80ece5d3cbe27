"""No option can keep the kernel from returning. A hang would ignore signals, hence the process."""

from tests.helpers import python


def test_extreme_options_always_end(backend):
    code = """
import jax, numpy as np, factorqp_jax as fq
from benchmarks.families import as_model, expected_returns, hard, market
jax.config.update("jax_enable_x64", True)
rng, count, p = np.random.default_rng(0), 400, 300
tols = [0, 5e-324, 1e-45, 1e-30, 1e-16, 1e-9, 3e-8, 1e-7, 1e-5, 1, 1e30, np.inf, np.nan]
for dtype in ("float32", "float64"):
    def draw(*values):
        return rng.choice(values, count).astype(dtype)
    mixed = rng.random(count) < 0.3
    arrays = [np.where(mixed.reshape(-1, *[1] * (a.ndim - 1)), b, a)
              for a, b in zip(market(0, (count,), p, 3), hard(0, (count,), p, 3))]
    arrays[2][::9, ::4] = 0
    model, mu = as_model(arrays, dtype), expected_returns(1, (count, p)).astype(dtype)
    number = draw(0, 1e-30, 1e-3, 0.1, 0.15, 0.2, 0.3, 1e30)
    for smoothing in (0.0, draw(0, 1e-40, 1e-6, 1e30)):
        most = draw(0, 1, 3, 500, 2**31, np.inf)
        options = fq.Options(draw(*tols), most, smoothing, "native")
        for found in (
            fq.target_volatility(model, mu, number, options=options),
            fq.mean_variance(model, mu, number, options=options),
        ):
            solved = np.asarray(found.solved)
            assert solved.any() and np.all(found.residual[solved] <= options.tol[solved])
"""
    python(code)
