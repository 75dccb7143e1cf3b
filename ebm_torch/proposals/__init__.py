"""Proposals with a known density: mixtures of Gaussians, and tables."""
