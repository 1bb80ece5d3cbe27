"""Functions from a random key to a scenario, for ``sweep``, and a simulated market."""

from factorqp_jax.scenarios.estimates import bootstrap, estimation_error, rolling_windows
from factorqp_jax.scenarios.generator import Generator
from factorqp_jax.scenarios.markets import simulate_returns, simulated_market
from factorqp_jax.scenarios.return_paths import paths, resampled_paths
from factorqp_jax.scenarios.shocked_models import shocks

__all__ = [
    "Generator",
    "bootstrap",
    "estimation_error",
    "paths",
    "resampled_paths",
    "rolling_windows",
    "shocks",
    "simulate_returns",
    "simulated_market",
]
