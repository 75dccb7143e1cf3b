"""Run a method once on each problem, keep the runs, and count how they went."""

import json
import math
import multiprocessing
import sys
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from importlib import import_module
from pathlib import Path
from statistics import mean, median
from typing import NamedTuple

from benchmarking.fresh.generator import generate
from ebm_torch import estimate

_GOOD = 0.1
_MISLEADING = 0.2
_COLUMNS = "runs, good, warned, missed, misleading, lost, median error, mean CPU seconds"


class Task(NamedTuple):
    family: str
    number: int
    method: str


class Run(NamedTuple):
    """The estimate and its 95 % interval are divided by the truth. Seconds are of CPU time."""

    habit: str
    budget: int
    dim: int
    truth: float
    doubt: float  # the truth's own relative standard error
    seconds: float
    ratio: float = math.nan
    low: float = math.nan
    high: float = math.nan
    warnings: Sequence[str] = ()
    lost: str = ""  # the error that ended it

    @property
    def trusted(self) -> bool:
        return not (self.warnings or self.lost)

    def misses_by(self, share: float) -> bool:
        """Whether the truth is more than this share beyond an end of the interval."""
        slack = 2 * self.doubt
        return not (self.low * (1 - share) <= 1 + slack and self.high * (1 + share) >= 1 - slack)


def report(runs: dict[Task, Run]) -> str:
    """One table: all the runs, then by family, by habit and by budget."""
    groups: dict[tuple[int, str, str | int], list[Run]] = {}
    for task, run in runs.items():
        keys = ("all", ""), ("family", task.family), ("habit", run.habit), ("budget", run.budget)
        for order, key in enumerate(keys):
            groups.setdefault((order, *key), []).append(run)
    lines = [["by", "group", *_COLUMNS.split(", ")]]
    lines.append(["---"] * len(lines[0]))
    lines += [[key[1], str(key[2]), *_cells(groups[key])] for key in sorted(groups)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _cells(runs: Sequence[Run]) -> list[str]:
    trusted = [run for run in runs if run.trusted]
    counts = [
        len(runs),
        sum(abs(run.ratio - 1) <= _GOOD for run in trusted),
        sum(bool(run.warnings) for run in runs),
        sum(run.misses_by(0) for run in trusted),
        sum(run.misses_by(_MISLEADING) for run in trusted),
        sum(bool(run.lost) for run in runs),
    ]
    # A run without an answer is the worst kind, or crashing would improve the median.
    error = median(math.inf if math.isnan(run.ratio) else abs(run.ratio - 1) for run in runs)
    return [*map(str, counts), f"{error:.3f}", f"{mean(run.seconds for run in runs):.1f}"]


def read(path: Path | None) -> dict[Task, Run]:
    """The runs in a results file, which has a line of JSON for each."""
    runs = {}
    lines = path.read_text("utf-8-sig").splitlines() if path and path.exists() else []
    for number, line in enumerate(lines, 1):
        try:
            record = json.loads(line)
            task = Task(*(record.pop(key) for key in Task._fields))
            runs[task] = Run(**record)
        except (ValueError, KeyError, TypeError, AttributeError):
            if line.strip():  # such as one that an interruption cut short
                print(f"Skipped line {number} of {path}, which is not a run.", file=sys.stderr)
    return runs


def complete(tasks: Sequence[Task], path: Path | None, jobs: int) -> dict[Task, Run]:
    """The run of each task. Those that `path` lacks are made, and added to it as they end."""
    runs = read(path)
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.exists() and path.read_bytes()[-1:] not in b"\n":
            _append(path, "")
    missing = [task for task in tasks if task not in runs]
    for done, (task, run) in enumerate(_perform(missing, jobs), 1):
        runs[task] = run
        if path:
            _append(path, json.dumps(task._asdict() | run._asdict()))
        news = run.lost or f"{run.ratio:.3f} of the truth" + ", warned" * bool(run.warnings)
        print(f"{done}/{len(missing)}", *task, run.habit, news, file=sys.stderr, flush=True)
    return {task: runs[task] for task in tasks}


def _append(path: Path, line: str) -> None:
    with path.open("a", encoding="utf-8") as file:
        file.write(line + "\n")


def _perform(tasks: Sequence[Task], jobs: int) -> Iterator[tuple[Task, Run]]:
    if jobs == 1:
        yield from ((task, _attempt(task)) for task in tasks)
        return
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"))
    try:
        futures = {pool.submit(_attempt, task): task for task in tasks}
        yield from ((futures[future], future.result()) for future in as_completed(futures))
    finally:
        pool.shutdown(cancel_futures=True)


def _attempt(task: Task) -> Run:
    fresh = generate(task.family, task.number)
    known = fresh.habit, fresh.budget, fresh.problem.dim, fresh.truth, fresh.doubt
    if task.method == "default":
        import_module("ebm_torch.training")  # or the first run would be charged for Lightning
    start = time.process_time()
    try:
        options = {"method": task.method, "on_failure": fresh.on_failure}
        result = estimate(fresh.problem, fresh.budget, task.number, **options)
    except (ImportError, OSError):  # the installation's fault, and not the method's
        raise
    except Exception as error:  # it counts against the method, and the other runs go on
        return Run(*known, time.process_time() - start, lost=repr(error))
    seconds = time.process_time() - start
    figures = [result.probability, *(result.interval or [result.probability] * 2)]
    warnings = [getattr(text, "code", text) for text in result.warnings]  # older ones have no code
    return Run(*known, seconds, *(float(value / fresh.truth) for value in figures), warnings)
