"""Problems drawn afresh from a number, and the runs of benchmark_fresh.py on them."""
