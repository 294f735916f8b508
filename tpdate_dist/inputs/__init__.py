"""Checking what was read, and cutting it into slices. `open.py` lists the steps in order."""
