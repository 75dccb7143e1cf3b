"""Support code for the benchmark scripts. It is not part of the package."""
