"""Fingerprints of a user's functions."""

from typing import Any


def describe_function(function: Any) -> str:
    """A name for the function that is the same in every process."""
    return getattr(function, "__qualname__", type(function).__qualname__)
