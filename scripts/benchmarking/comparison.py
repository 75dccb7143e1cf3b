"""Repeat each method on each problem, keep the runs, and reduce them to scores."""

import json
import math
import multiprocessing
import sys
from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarking import cases, suites
from benchmarking.contenders import OURS, PEERS, Run, run_kriging, run_ours, run_peer, step_size

_MOST_KRIGING_CALLS = 600  # it refits after every call, at a cost that grows with their cube
_REFUSED = "refused"


class Task(NamedTuple):
    case: str
    method: str
    budget: int
    seed: int


Outcomes = dict[Task, Run | str]  # a run, or why there was no answer


@dataclass(frozen=True)
class Score:
    """How one method did on one problem. The figures are NaN if no run gave an answer.

    Attributes:
        error: The relative RMSE of the runs that gave an answer, at the budget.
        coverage: The share of those runs whose interval holds the truth.
        flagged: The share of them that came with a warning.
        seconds: The median CPU time of a run.
        calls: The mean calls of a run.
        runs: How many runs gave an answer.
        lost: How many gave none.
        refused: Whether the method declined so small a budget.
    """

    case: str
    method: str
    budget: int
    error: float = math.nan
    coverage: float = math.nan
    flagged: float = math.nan
    seconds: float = math.nan
    calls: float = math.nan
    runs: int = 0
    lost: int = 0
    refused: bool = False


def score_of(case: str, method: str, budget: int, runs: Sequence[Run | str | None]) -> Score:
    answers = [run for run in runs if isinstance(run, Run)]
    score = Score(case, method, budget, runs=len(answers), lost=len(runs) - len(answers))
    if not answers:
        return replace(score, refused=set(runs) == {_REFUSED})
    ratio, low, high, calls, seconds, flagged, doubt = np.array(answers, dtype=float).T
    # OpenTURNS's calls only come near the budget, and its error falls with their square root.
    to_budget = math.sqrt(calls.mean() / budget) if method in PEERS else 1.0
    return replace(
        score,
        error=to_budget * math.sqrt(np.mean((ratio - 1) ** 2)),
        coverage=float(np.mean((low <= 1 + 2 * doubt) & (high >= 1 - 2 * doubt))),
        flagged=float(flagged.mean()),
        seconds=float(np.median(seconds)),
        calls=float(calls.mean()),
    )


def scores_of(outcomes: Outcomes, rows: Sequence[tuple[str, int]]) -> list[Score]:
    """A score for each method that has runs on a row, from all of them, in the rows' order."""
    grouped: dict[tuple[str, int], dict[str, list]] = defaultdict(lambda: defaultdict(list))
    for task, outcome in outcomes.items():
        grouped[task.case, task.budget][task.method].append(outcome)
    return [
        score_of(case, method, budget, runs)
        for case, budget in rows
        for method, runs in grouped[case, budget].items()
    ]


def plan(rows: Sequence[tuple[str, int]], methods: Sequence[str], seeds: range) -> list[Task]:
    """Seed by seed, so that an interrupted benchmark has about as many runs in every row."""
    trials = [(case, method, budget) for case, budget in rows for method in methods]
    return [Task(*trial, seed) for seed in seeds for trial in trials if _applies(*trial)]


def _applies(name: str, method: str, budget: int) -> bool:
    problem = suites.case(name).problem
    if problem.has_data:  # the other packages' methods take no likelihood
        return method in OURS
    if method in PEERS:  # they are given a margin of standard normal inputs
        return name in cases.CASES
    if method == "kriging":
        return budget <= _MOST_KRIGING_CALLS and problem.system is None
    return method != "bus"  # which without data is subset simulation


def read(path: Path | None) -> Outcomes:
    """The runs in a results file, which has a line of JSON for each."""
    outcomes: Outcomes = {}
    lines = path.read_text("utf-8-sig").splitlines() if path and path.exists() else []
    for number, line in enumerate(lines, 1):
        try:
            record = json.loads(line)
            task = Task(*(record.pop(key) for key in Task._fields))
            outcomes[task] = record.get("lost") or Run(**record)
        except (ValueError, KeyError, TypeError, AttributeError):
            if line.strip():  # such as one that an interruption cut short
                print(f"Skipped line {number} of {path}, which is not a run.", file=sys.stderr)
    return outcomes


def complete(tasks: Sequence[Task], path: Path | None, jobs: int, python: str) -> Outcomes:
    """The runs in `path` and those of the tasks that it lacks, each added to it as it ends."""
    outcomes = read(path)
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.exists() and path.read_bytes()[-1:] not in b"\n":
            _append(path, "")
    missing = [task for task in tasks if task not in outcomes]
    for done, (task, outcome) in enumerate(_perform(missing, jobs, python), 1):
        outcomes[task] = outcome
        record = outcome._asdict() if isinstance(outcome, Run) else {"lost": outcome}
        if path:
            _append(path, json.dumps(task._asdict() | record))
        news = f"{outcome.ratio:.3f} of the truth" if isinstance(outcome, Run) else outcome
        print(f"{done}/{len(missing)}", *task, news, file=sys.stderr, flush=True)
    return outcomes


def _append(path: Path, line: str) -> None:
    with path.open("a", encoding="utf-8") as file:
        file.write(line + "\n")


def _perform(tasks: Sequence[Task], jobs: int, python: str) -> Iterator[tuple[Task, Run | str]]:
    if jobs == 1:
        yield from ((task, _attempt(task, python)) for task in tasks)
        return
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"))
    try:
        futures = {pool.submit(_attempt, task, python): task for task in tasks}
        yield from ((futures[future], future.result()) for future in as_completed(futures))
    finally:
        pool.shutdown(cancel_futures=True)


def _attempt(task: Task, python: str) -> Run | str:
    case, (_, method, budget, seed) = suites.case(task.case), task
    try:
        if method in OURS:
            return run_ours(case, method, budget, seed)
        if method == "kriging":
            return run_kriging(case, python, budget, seed)
        size = step_size(case, method, budget)
        return (size and run_peer(case, method, size, budget, seed)) or "no answer"
    except (ImportError, OSError):  # the installation's fault, and not the method's
        raise
    except Exception as error:  # it counts against the method, and the other runs go on
        return _REFUSED if isinstance(error, ValueError) and "budget" in str(error) else repr(error)
