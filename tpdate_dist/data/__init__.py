"""Turning checked inputs into the slices of a run folder, and reading those back."""
