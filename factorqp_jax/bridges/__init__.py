"""Bridges to other libraries. Each is an optional extra that `import factorqp_jax` never loads."""
