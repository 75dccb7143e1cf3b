"""Calls made before this run: reading them, and checking that they are of the same model."""
