"""Sweeps: more scenarios than fit in memory, on every device, resumable from a folder."""
