"""How much faster is a run with several workers, if each model call sleeps for 20 ms?

    python scripts/benchmark_workers.py

It then measures what evaluation itself costs, with a model that costs next to nothing.
Exits with status 1 if the results differ, or if 8 workers are not 6 times faster than one.
"""

import argparse
import sys
import tempfile
import time

import numpy as np
import torch
from scipy import stats

import ebm_torch
from ebm_torch.evaluation.evaluator import Evaluator

TARGET_WORKERS, TARGET_SPEED_UP = 8, 6.0


def sleeping_problem(seconds: float) -> ebm_torch.Problem:
    def quantity(x: np.ndarray) -> float:
        time.sleep(seconds)
        return x.sum()

    return ebm_torch.Problem([stats.norm()] * 2, quantity, 5.0, backend="numpy", vectorized=False)


def timed_run(seconds: float, budget: int, workers: int) -> tuple[float, ebm_torch.Result]:
    """The whole of `estimate` counts: starting workers, training, and writing the run folder."""
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        result = ebm_torch.estimate(
            sleeping_problem(seconds), budget, workers=workers, run_dir=folder
        )
        return time.perf_counter() - start, result


def print_overhead(calls: int = 1_000_000, batch: int = 10_000) -> None:
    u = torch.zeros(batch, 10, dtype=torch.float64)
    problem = ebm_torch.Problem([stats.norm()] * 10, lambda x: x.sum(1), 9.0)
    print(f"\nCPU seconds for {calls:,} calls of a sum of 10 inputs, in batches of {batch:,}")
    with tempfile.TemporaryDirectory() as folder:
        for label, options in (
            ("without a run folder", {}),
            ("with a run folder", {"run_dir": folder}),
            ("served from it", {"run_dir": folder, "resume": True}),
        ):
            start = time.process_time()
            with Evaluator(problem, calls, **options) as evaluator:
                while evaluator.remaining:
                    evaluator(u)
            print(f"{label:22}{time.process_time() - start:5.2f}")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--budget", type=int, default=2000)
    parser.add_argument("--sleep", type=float, default=0.02, help="seconds a call")
    parser.add_argument("--workers", type=int, nargs="+", default=[2, 4, TARGET_WORKERS])
    options = parser.parse_args()

    timed_run(0, 100, 1)  # the first run imports Lightning
    print("workers  seconds  speed-up  same result")
    alone, expected = timed_run(options.sleep, options.budget, 1)
    print(f"{1:7}  {alone:7.1f}", flush=True)
    passed = True
    for workers in options.workers:
        seconds, result = timed_run(options.sleep, options.budget, workers)
        speed_up, same = alone / seconds, result == expected
        print(f"{workers:7}  {seconds:7.1f}  {speed_up:8.2f}  {same!s:>11}", flush=True)
        passed &= same and (workers != TARGET_WORKERS or speed_up >= TARGET_SPEED_UP)
    print_overhead()
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
