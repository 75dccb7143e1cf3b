"""Support code for benchmark.py and benchmark_speed.py. It is not part of the package."""
