"""Plans over several periods: the public call, its statement for the solver, and its result."""
