"""The inputs' distributions, and the map to them from standard normal space."""
