"""Fits the parameters of a prediction through the solver, with an optax optimiser."""

from factorqp_jax.training.losses import utility_loss, variance_loss
from factorqp_jax.training.result import Fit
from factorqp_jax.training.run import fit

__all__ = ["Fit", "fit", "utility_loss", "variance_loss"]
