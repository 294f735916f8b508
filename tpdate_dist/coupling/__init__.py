"""The static problem: a sparse transport plan between two slices."""
