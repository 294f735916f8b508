"""Scores of a predicted slice against a measured one."""
