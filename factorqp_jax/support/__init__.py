"""Helpers for JAX: arrays, batches, loops and small linear algebra. None is about portfolios."""
