"""Measurements: their likelihood, and the files that they come in."""
