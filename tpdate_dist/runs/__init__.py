"""A fitted run, as it is read from its folder."""
