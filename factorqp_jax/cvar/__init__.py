"""Tail risk: CVaR on scenarios of the factors, as a few mean-variance solves."""
