"""The user's problem, and how its model is called."""
