"""Reconstruct the tissue between spatial transcriptomics slices."""
