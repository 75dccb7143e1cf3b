"""The direct route: the chains move on the model itself, by a learned global proposal."""
