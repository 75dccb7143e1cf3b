"""Mixtures with a known density, and their fit to weighted points."""
