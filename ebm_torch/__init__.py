"""Rare-event probabilities from a learned bias potential."""
