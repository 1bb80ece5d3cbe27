"""Backtests: a policy rebalanced through history, with costs, in one compiled scan."""
