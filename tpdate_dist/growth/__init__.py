"""How much each cell grows between two slices."""
