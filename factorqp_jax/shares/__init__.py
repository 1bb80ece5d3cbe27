"""Whole shares: ``allocation`` is the public call, and ``lots`` its search."""
