"""Counted model calls: the only way a method reaches the user's model."""

from __future__ import annotations

import math
import os
import signal
import threading
from collections.abc import Callable, Iterable
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NoReturn

import torch
from torch import Tensor

from ebm_torch.model.calls import (
    FATAL_ERRORS,
    InProcess,
    Outcome,
    Piece,
    Runner,
    cut,
    exit_on_signal,
    failed_rows,
    find_cause,
    rows_of,
)
from ebm_torch.model.errors import ModelFailure
from ebm_torch.model.executors import ExecutorRunner
from ebm_torch.model.limits import MAX_WORKERS, check_budget, whole_number
from ebm_torch.model.run_folder import RunFolder
from ebm_torch.model.workers import WorkerPool

if TYPE_CHECKING:
    from ebm_torch.model.problem import Problem

FAILURE_POLICIES = ("raise", "event", "safe")
UNCHECKED_BATCHES = 32  # on a GPU, failures are looked for this often rather than in every move


@dataclass(frozen=True)
class Evaluations:
    """The model's values at n points, on their device. There is never a NaN among them.

    Attributes:
        score: (n,) the quantity times the problem's sign. A failed call has +inf under
            `on_failure="event"` and -inf under `"safe"`.
        log_likelihood: (n,), zero without data and -inf where it could not be computed.
        failed: (n,) which calls failed.
        residuals: (n, m) whitened misfits of a Gaussian likelihood, zero where unknown.
    """

    score: Tensor
    log_likelihood: Tensor
    failed: Tensor
    residuals: Tensor | None = None


class Evaluator:
    """Evaluates a problem's model at standard normal points, within a budget.

    Use it in a `with` block, which ends its workers and releases its folder.

    Args:
        problem: Whose model to call.
        budget: The most points that may be evaluated.
        workers: Processes that share each batch. One means this process.
        executor: A `concurrent.futures` executor or a Dask client, in place of `workers`.
        on_failure: What a NaN, an exception or a crash means. "raise" stops the run; "event" and
            "safe" count the point in or out of the event.
        run_dir: A folder in which every finished call is recorded.
        resume: Serve the calls recorded in `run_dir`, and go on from there.
        settings: Whatever else decides which points are asked for, such as the seed, as values
            that JSON can hold. A run only resumes with the same settings.
        progress: Called with the number of calls so far, as they finish.

    Attributes:
        calls: Points evaluated so far, including those served from the run folder.
        stages: The budgets this run has had. A method plans from the first and from `remaining`,
            so that a continued run repeats the shorter one before it spends the rest.
    """

    def __init__(
        self,
        problem: Problem,
        budget: int,
        *,
        workers: int = 1,
        executor: Any = None,
        on_failure: str = "raise",
        run_dir: str | os.PathLike[str] | None = None,
        resume: bool = False,
        settings: dict[str, Any] | None = None,
        progress: Callable[[int], object] | None = None,
    ) -> None:
        if on_failure not in FAILURE_POLICIES:
            raise ValueError(f'on_failure must be "raise", "event" or "safe", got {on_failure!r}')
        if resume not in (True, False) or (resume and run_dir is None):
            raise ValueError("to resume a run, pass resume=True and its folder as run_dir")
        self.problem = problem
        self.budget = check_budget(budget, len(problem.names))
        self.on_failure = on_failure
        self.stages: tuple[int, ...] = (self.budget,)
        self.calls = 0
        self._progress = progress
        self._failures = _FailureCount()
        self._unchecked: list[tuple[Tensor, Tensor, dict[int, str]]] = []
        self._width = 2 + (problem.residual_size or 0)
        # If a piece of several points raises, finding the one to blame takes more calls, for which
        # a method that has planned its budget has no room. So a run that must go on takes one.
        self._piece_size = problem.batch_size or (None if on_failure == "raise" else 1)
        self._folder: RunFolder | None = None

        with ExitStack() as self._cleanup:
            self._runner = _choose_runner(problem, workers, executor)
            if run_dir is not None:
                self._folder = RunFolder(
                    run_dir,
                    problem,
                    budget=self.budget,
                    on_failure=on_failure,
                    outputs=self._width,
                    settings=settings or {},
                    resume=resume,
                )
                self._cleanup.callback(self._folder.close)
                self.stages = self._folder.stages
            self._cleanup.callback(self._runner.close)
            if self._folder is not None:
                self._folder.check_model(self._runner)
            self._cleanup = self._cleanup.pop_all()

    @property
    def stage_budget(self) -> int:
        """The budget of the stage that the run is in."""
        return next((stage for stage in self.stages if stage > self.calls), self.budget)

    @property
    def remaining(self) -> int:
        """The calls left in this stage."""
        return self.stage_budget - self.calls

    @property
    def failed_calls(self) -> int:
        self._check_failures()
        return self._failures.failed

    @failed_calls.setter
    def failed_calls(self, count: int) -> None:
        self._failures.failed = count

    @property
    def unweighted_calls(self) -> int:
        """Failed calls with no likelihood, whose posterior weight is unknown and taken as zero."""
        self._check_failures()
        return self._failures.unweighted

    @unweighted_calls.setter
    def unweighted_calls(self, count: int) -> None:
        self._failures.unweighted = count

    @property
    def first_failure(self) -> str | None:
        """The cause of the first failed call."""
        self._check_failures()
        return self._failures.first_cause

    def __call__(self, u: Tensor) -> Evaluations:
        """Evaluate the points `u`, of shape (n, problem.dim)."""
        count = u.shape[0]
        if self.calls + count > self.budget:
            raise RuntimeError(
                f"{count} more model calls would exceed the budget of {self.budget}, "
                f"of which {self.calls} are spent"
            )
        x = self.problem.to_physical(u.detach())
        table, causes = self._evaluate(x)
        if table.is_cpu and not causes:
            failed = torch.zeros(count, dtype=torch.bool, device=table.device)
            score, log_likelihood = table[:, 0], table[:, 1]
            residuals = table[:, 2:].contiguous() if self._width > 2 else None
            return Evaluations(
                score if self.problem.sign > 0 else -score, log_likelihood, failed, residuals
            )
        self._unchecked.append((x, table, causes))
        if causes or len(self._unchecked) >= UNCHECKED_BATCHES:
            self._check_failures()
        return self._with_failures(table)

    def __enter__(self) -> Evaluator:
        # By default SIGTERM would leave workers and commands running, and Lightning would turn it
        # into an exit status of zero.
        if (
            threading.current_thread() is threading.main_thread()
            and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
        ):
            signal.signal(signal.SIGTERM, exit_on_signal)
            self._cleanup.callback(signal.signal, signal.SIGTERM, signal.SIG_DFL)
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """End the workers and release the run folder."""
        self._cleanup.close()

    def _evaluate(self, x: Tensor) -> tuple[Tensor, dict[int, str]]:
        """Return the outputs, one row a point, and a cause for the rows of pieces that failed."""
        first, count = self.calls, x.shape[0]
        table = x.new_empty((self._width, count)).T  # so that each column is contiguous
        missing, causes = None, {}
        if self._folder is not None:
            missing, causes = self._folder.replay(first, x, table)
            if missing is not None:
                self._count(count - int(missing.sum()))

        stopping = self.on_failure == "raise"
        failures = self._run(first, x, cut(count, self._piece_size, missing), table, stopping)
        for piece, outcome in failures:
            if stopping or (outcome.table is None and len(rows_of(piece)) > 1):
                self._stop(first, x, table, piece, outcome)
            causes.update(dict.fromkeys(rows_of(piece), outcome.cause))
        return table, causes

    def _run(
        self, first: int, x: Tensor, pieces: Iterable[Piece], table: Tensor, stopping: bool
    ) -> list[tuple[Piece, Outcome]]:
        """Fill in `table` for these pieces, and return those with a failure, in their order."""
        failures = []
        with closing(self._runner.run(x, pieces, stopping)) as finished:
            for piece, outcome in finished:
                size = len(rows_of(piece))
                values = outcome.table
                if values is None and size == 1 and not isinstance(outcome.error, FATAL_ERRORS):
                    values = x.new_full((1, self._width), math.nan)
                    values[0, 1] = math.nan if self.problem.has_data else 0.0
                if values is not None:
                    if self._folder is not None:
                        outcome = outcome if values.is_cpu else _looked_at(outcome)
                        self._folder.record(first, piece, x[piece], values, outcome.cause)
                    table[piece] = values if values.device == x.device else values.to(x.device)
                if outcome.cause:
                    failures.append((piece, outcome))
                self._count(size)
        failures.sort(key=lambda failure: rows_of(failure[0])[0])
        for _, outcome in failures:
            if isinstance(outcome.error, FATAL_ERRORS):
                raise outcome.error
        return failures

    def _count(self, calls: int) -> None:
        self.calls += calls
        if self._progress is not None:
            self._progress(self.calls)

    def _stop(
        self, first: int, x: Tensor, table: Tensor, piece: Piece, outcome: Outcome
    ) -> NoReturn:
        """Raise a ModelFailure with the input to blame for a piece's failure."""
        rows = list(rows_of(piece))
        if outcome.table is not None:
            rows = [rows[int(failed_rows(outcome.table).nonzero()[0])]]
        elif len(rows) > 1:
            # The run is over, so what is left of the budget can go on trying them one by one.
            singles: list[Piece] = [[row] for row in rows[: self.budget - self.calls]]
            if failures := self._run(first, x, singles, table, stopping=True):
                piece, outcome = failures[0]
                rows = list(rows_of(piece))
        raise self._failure(x[rows], outcome.cause) from outcome.error

    def _failure(self, x: Tensor, cause: str) -> ModelFailure:
        inputs = [dict(zip(self.problem.names, row, strict=True)) for row in x.tolist()]
        if len(inputs) == 1:
            shown = [f"{name}={value!r}" for name, value in inputs[0].items()]
            where = ", ".join(shown if len(shown) <= 30 else [*shown[:30], "... (see .inputs)"])
        else:
            where = f"{len(inputs)} inputs given together (see .inputs), none traced as the cause"
        if self.on_failure == "raise":
            advice = (
                'To count such points in or out of the event, set on_failure="event" or "safe".'
            )
        else:
            advice = (
                "An exception loses every point that the model was given with this one: return "
                "NaN for the points that fail, or leave batch_size unset."
            )
        if self._folder is not None:
            advice += f" The calls so far are kept in {self._folder.path}, and the run can resume."
        return ModelFailure(f"the model failed at {where}: {cause}\n{advice}", inputs)

    def _check_failures(self) -> None:
        """Count the failed calls not looked at yet. On a GPU this waits for the device."""
        while self._unchecked:
            x, table, causes = self._unchecked.pop(0)
            rows = failed_rows(table).nonzero()[:, 0].tolist()
            if not rows:
                continue
            cause = causes.get(rows[0]) or find_cause(table)
            if self.on_failure == "raise":
                raise self._failure(x[rows[:1]], cause)
            self._failures.failed += len(rows)
            self._failures.unweighted += int((~(table[:, 1] < math.inf)).sum())
            self._failures.first_cause = self._failures.first_cause or cause

    def _with_failures(self, table: Tensor) -> Evaluations:
        failed = failed_rows(table)
        unweighted = ~(table[:, 1] < math.inf)
        failed_score = math.inf if self.on_failure == "event" else -math.inf
        return Evaluations(
            score=(self.problem.sign * table[:, 0]).masked_fill(failed, failed_score),
            log_likelihood=table[:, 1].masked_fill(unweighted, -math.inf),
            failed=failed,
            residuals=table[:, 2:].masked_fill(unweighted[:, None], 0) if self._width > 2 else None,
        )


@dataclass
class _FailureCount:
    failed: int = 0
    unweighted: int = 0
    first_cause: str | None = None


def _looked_at(outcome: Outcome) -> Outcome:
    return outcome if outcome.table is None else Outcome(outcome.table, find_cause(outcome.table))


def _choose_runner(problem: Problem, workers: int, executor: Any) -> Runner:
    workers = whole_number("workers", workers)
    if not 1 <= workers <= MAX_WORKERS:
        raise ValueError(f"workers must be from 1 to {MAX_WORKERS}, got {workers}")
    if executor is not None:
        if workers > 1:
            raise ValueError("give either workers or executor: an executor brings its own workers")
        return ExecutorRunner(problem.model, executor)
    return InProcess(problem.model) if workers == 1 else WorkerPool(problem.model, workers)
