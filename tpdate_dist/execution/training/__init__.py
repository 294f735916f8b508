"""The training loop under Ray Train."""
