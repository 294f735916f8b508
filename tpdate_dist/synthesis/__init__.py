"""Making one tissue from the cells of two slices: which are drawn, and where they lie."""
