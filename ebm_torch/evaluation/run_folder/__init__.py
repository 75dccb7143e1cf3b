"""The folder that keeps a run's calls, and resuming from it."""
