"""Registration of slices: the maps that bring them into one frame."""
