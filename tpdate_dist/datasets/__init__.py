"""Simulated slices to try the package on."""
