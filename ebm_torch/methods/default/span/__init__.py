"""Finds the few directions that matter among many inputs, so that a route can work in them."""
