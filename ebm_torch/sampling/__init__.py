"""Chains, moves, weights and resampling, as pure functions."""
