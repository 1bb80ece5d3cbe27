"""Plans over several periods, in which each asset is a chain of weights that trades link."""
