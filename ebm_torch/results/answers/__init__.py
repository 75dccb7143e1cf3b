"""The questions that come after the number, answered from the calls already made."""
