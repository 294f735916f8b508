"""Input, preprocessing, storage and simulated data."""
