"""Benchmarks and cross-checks. The tests share their problem families and references."""
