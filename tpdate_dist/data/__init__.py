"""From what was read to the slices of a fit: checks, genes and PCA."""
