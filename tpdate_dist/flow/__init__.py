"""Flow matching on travelling pairs."""
