"""Limits on holdings and trades: branch and bound above the convex solver."""
