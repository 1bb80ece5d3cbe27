"""The C++ library for CPUs (in ``src``), with its loader and the primitive that calls it."""
