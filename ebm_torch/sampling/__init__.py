"""Chains, moves, the learned proposal and the archive of evaluated points."""
