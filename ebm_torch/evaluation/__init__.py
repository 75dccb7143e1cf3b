"""Counted model calls, the workers that make them, and what a failed one means."""
