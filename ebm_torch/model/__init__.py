"""The user's problem: its inputs, its functions and its data."""
