"""Repeat each method on each problem, and reduce the runs to a score."""

import math
import multiprocessing
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial

import numpy as np

from benchmarking.cases import CASES
from benchmarking.contenders import PEERS, Run, run_ours, run_peer, step_size


@dataclass(frozen=True)
class Score:
    """How one method did on one problem. The figures are NaN if no run gave an answer.

    Attributes:
        error: The relative RMSE of the runs that gave an answer, at the budget.
        coverage: The share of those runs whose interval holds the truth.
        seconds: The median CPU time of a run.
        calls: The mean calls of a run.
        flagged: How many runs came with a warning.
        lost: How many gave no answer.
    """

    case: str
    method: str
    budget: int
    error: float = math.nan
    coverage: float = math.nan
    seconds: float = math.nan
    calls: float = math.nan
    flagged: int = 0
    lost: int = 0


def score_of(case: str, method: str, budget: int, runs: Sequence[Run | None]) -> Score:
    answers = [run for run in runs if run is not None]
    if not answers:
        return Score(case, method, budget, lost=len(runs))
    ratio, low, high, calls, seconds, flagged = np.array(answers, dtype=float).T
    # A peer's calls only come near the budget, and its error falls with their square root.
    to_budget = math.sqrt(calls.mean() / budget) if method in PEERS else 1.0
    return Score(
        case,
        method,
        budget,
        error=to_budget * math.sqrt(np.mean((ratio - 1) ** 2)),
        coverage=float(np.mean((low <= 1) & (high >= 1))),
        seconds=float(np.median(seconds)),
        calls=float(calls.mean()),
        flagged=int(flagged.sum()),
        lost=len(runs) - len(answers),
    )


def compare(
    cases: Sequence[str], methods: Sequence[str], seeds: range, budget: int | None, jobs: int
) -> list[Score]:
    """Score every method that applies to each case. `budget` None means each case's own."""
    pairs = [(case, method) for case in cases for method in _applicable(case, methods)]
    measure = partial(_measure, seeds=seeds, budget=budget)
    if jobs == 1:
        return list(_announced(map(measure, pairs)))
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool:
        return list(_announced(pool.map(measure, pairs)))


def _applicable(case: str, methods: Sequence[str]) -> list[str]:
    """OpenTURNS's samplers take no likelihood, and without one BUS is subset simulation."""
    left_out = PEERS if CASES[case]().problem.has_data else ["bus"]
    return [method for method in methods if method not in left_out]


def _measure(pair: tuple[str, str], seeds: range, budget: int | None) -> Score:
    name, method = pair
    case = CASES[name]()
    budget = budget or case.budget
    runs: list[Run | None] = [None] * len(seeds)
    if method not in PEERS:
        runs = [run_ours(case, method, budget, seed) for seed in seeds]
    elif size := step_size(case, method, budget):
        runs = [run_peer(case, method, size, budget, seed) for seed in seeds]
    return score_of(name, method, budget, runs)


def _announced(scores: Iterator[Score]) -> Iterator[Score]:
    for score in scores:
        print(f"{score.case}, {score.method}: {score.error:.3f}", file=sys.stderr, flush=True)
        yield score
