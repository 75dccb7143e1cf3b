"""pystra's active-learning Kriging, as a program that asks its parent for the model's values.

pystra 2 needs Python 3.12, so this runs in an interpreter of its own and imports nothing of ours.
Each message is a line of JSON: a job comes in, points go out and margins come back, and the answer
goes out. It works in standard normal space, as pystra's surrogates do anyway.
"""

import json
import sys
import time
import warnings
from typing import Any

import numpy as np
import pystra
from pystra import active_learning as al


class Estimator(al.SubsetSimulationEstimator):
    """Explores with a quarter of the default's samples, and estimates with five times as many.

    Exploration is repeated after each call and takes the time; the last estimate sets the error.
    """

    def __init__(self) -> None:
        super().__init__(n_samples=1000, n_replications=2)

    def estimate(self, *args: Any, **options: Any) -> Any:
        return al.SubsetSimulationEstimator(n_samples=10_000).estimate(*args, **options)


def margin(**columns: np.ndarray) -> np.ndarray:
    print(json.dumps({"points": np.column_stack(list(columns.values())).tolist()}), flush=True)
    return np.array(json.loads(input()))


def run(dim: int, budget: int, seed: int) -> dict[str, Any]:
    first_design = max(30, 5 * dim)  # pystra's own choice, which its cap on calls leaves out
    if budget < first_design:
        return {"refusal": f"pystra's first design of {first_design} points is over the budget"}
    start = time.process_time()
    model = pystra.StochasticModel()
    for index in range(dim):
        model.add_variable(pystra.Normal(f"u{index}", 0, 1))
    # The rule of Moustapha, Marelli and Sudret (2022), as pystra's documentation gives it.
    rule = al.AllCriteria(criteria=(al.BetaBounds(consecutive=2), al.BetaStability(consecutive=2)))
    result = al.ActiveLearning(
        model,
        pystra.LimitState(margin),
        estimator=Estimator(),
        stopping_criterion=rule,
        max_iterations=budget - first_design,
        rng=seed,
    ).run()
    return {
        "probability": result.estimate.failure_probability,
        "cov": result.estimate.sampling_cov,
        "calls": result.n_limit_state_evaluations,
        "seconds": time.process_time() - start,
        "converged": result.converged,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # `converged` says the same
    while job := sys.stdin.readline():
        print(json.dumps(run(**json.loads(job))), flush=True)
