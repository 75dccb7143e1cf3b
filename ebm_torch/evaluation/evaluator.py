"""Counted model calls: the only way a method reaches the user's model."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Callable, Iterable
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NoReturn

import torch
from torch import Tensor

from ebm_torch.checks import whole_number
from ebm_torch.evaluation.calls import (
    FATAL_ERRORS,
    InProcess,
    Outcome,
    Piece,
    Runner,
    cut,
    failed_rows,
    find_cause,
    rows_of,
)
from ebm_torch.evaluation.executors import ExecutorRunner
from ebm_torch.evaluation.failures import Failures
from ebm_torch.evaluation.run_folder.folder import RunFolder
from ebm_torch.evaluation.workers import WorkerPool
from ebm_torch.model.limits import MAX_WORKERS, check_budget
from ebm_torch.signals import exiting_on_sigterm

if TYPE_CHECKING:
    from ebm_torch.model.problem import Problem

SUSPICIOUS_FAILURES = 20  # so many before any success suggest a mistake in the model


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

    Use it in a `with` block, which ends its workers and releases its folder. A block that ends
    without an exception marks the folder's run as finished.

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
        if resume not in (True, False) or (resume and run_dir is None):
            raise ValueError("to resume a run, pass resume=True and its folder as run_dir")
        self.problem = problem
        self.budget = check_budget(budget, len(problem.names), problem.residual_size or 0)
        self.on_failure = on_failure
        self.stages: tuple[int, ...] = (self.budget,)
        self.calls = 0
        self._progress = progress
        self._failures = Failures(on_failure, problem.names)
        self._width = 2 + (problem.residual_size or 0)
        # If a piece of several points raises, they have to be tried again one by one. A run that
        # must go on would pay that at every failure, so by default it takes a point at a time.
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
                self._failures.kept_in = self._folder.path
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
        return self._failures.settle().count

    @failed_calls.setter
    def failed_calls(self, count: int) -> None:
        self._failures.count = count

    @property
    def unweighted_calls(self) -> int:
        """Failed calls with no likelihood, whose posterior weight is unknown and taken as zero."""
        return self._failures.settle().unweighted

    @unweighted_calls.setter
    def unweighted_calls(self, count: int) -> None:
        self._failures.unweighted = count

    @property
    def first_failure(self) -> str | None:
        """The cause of the first failed call."""
        return self._failures.settle().first_cause

    @first_failure.setter
    def first_failure(self, cause: str | None) -> None:
        self._failures.first_cause = cause

    def __call__(self, u: Tensor) -> Evaluations:
        """Evaluate the points `u`, of shape (n, problem.dim)."""
        count = u.shape[0]
        if self.calls + count > self.budget:
            raise RuntimeError(
                f"{count} more model calls would exceed the budget of {self.budget}, "
                f"of which {self.calls} are spent"
            )
        u = u.detach()
        x = self.problem.to_physical(u)
        batch = _Batch(self.calls, x, x.new_empty((self._width, count)).T)
        self._evaluate(batch, u)
        table = batch.table
        if table.is_cpu and batch.first_failure is None:
            failed = torch.zeros(count, dtype=torch.bool, device=table.device)
            score, log_likelihood = table[:, 0], table[:, 1]
            residuals = table[:, 2:].contiguous() if self._width > 2 else None
            return Evaluations(
                score if self.problem.sign > 0 else -score, log_likelihood, failed, residuals
            )
        self._failures.add(x, table, batch.first_failure[1] if batch.first_failure else "")
        if batch.first < SUSPICIOUS_FAILURES <= self.calls == self._failures.count:
            warnings.warn(
                f"all of the first {self.calls} model calls failed ({self.first_failure}); the run "
                f"goes on because on_failure={self.on_failure!r}",
                stacklevel=2,
            )
        return self._with_failures(table)

    def __enter__(self) -> Evaluator:
        self._cleanup.enter_context(exiting_on_sigterm())
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        with self._cleanup:
            if self._folder is not None and error_type is None:
                self._folder.close(finished=True)

    def close(self) -> None:
        """End the workers and release the run folder."""
        self._cleanup.close()

    def _evaluate(self, batch: _Batch, u: Tensor) -> None:
        """Fill in the batch's table, from the run folder where possible."""
        missing = None
        if self._folder and (served := self._folder.serve(batch.first, u, batch.x, batch.table)):
            missing, batch.first_failure = served.missing, served.first_failure
            self._count(len(missing) - int(missing.sum()))
        pieces = cut(len(batch.x), self._piece_size, missing)
        unresolved = self._run(batch, pieces, self._count)
        if unresolved and self.on_failure == "raise":
            self._stop(batch, *unresolved[0])
        if unresolved:
            self._run(batch, ([row] for piece, _ in unresolved for row in rows_of(piece)))

    def _run(
        self, batch: _Batch, pieces: Iterable[Piece], count: Callable[[int], None] | None = None
    ) -> list[tuple[Piece, Outcome]]:
        """Run pieces, and return in their order those with a failure that is still to be handled.

        Under "raise" that is any failure. Otherwise it is an exception or a crash in a piece of
        several points, which does not say which of them failed.
        """
        stopping = self.on_failure == "raise"
        unresolved = []
        with closing(self._runner.run(batch.x, pieces, stopping)) as finished:
            for piece, outcome in finished:
                rows, values = rows_of(piece), outcome.table
                if values is None and len(rows) == 1 and not outcome.is_fatal:
                    values = batch.x.new_full((1, self._width), math.nan)
                    values[0, 1] = math.nan if self.problem.has_data else 0.0
                if values is not None:
                    if self._folder is not None:
                        cause = outcome.cause or ("" if values.is_cpu else find_cause(values))
                        self._folder.record(batch.first, piece, batch.x[piece], values, cause)
                    batch.table[piece] = values.to(batch.x.device)
                if outcome.cause and (stopping or values is None):
                    unresolved.append((piece, outcome))
                elif outcome.cause:
                    batch.note_failure(rows[0], outcome.cause)
                if count is not None:
                    count(len(rows))
        unresolved.sort(key=lambda failure: rows_of(failure[0])[0])
        for _, outcome in unresolved:
            if isinstance(outcome.error, FATAL_ERRORS):
                raise outcome.error
        return unresolved

    def _count(self, calls: int) -> None:
        self.calls += calls
        if self._progress is not None:
            self._progress(self.calls)

    def _stop(self, batch: _Batch, piece: Piece, outcome: Outcome) -> NoReturn:
        """Raise a ModelFailure with the input to blame for a piece's failure."""
        rows = list(rows_of(piece))
        if outcome.table is not None:
            rows = [rows[int(failed_rows(outcome.table).nonzero()[0])]]
        elif len(rows) > 1 and (alone := self._run(batch, [[row] for row in rows])):
            piece, outcome = alone[0]
            rows = list(rows_of(piece))
        raise self._failures.error(batch.x[rows], outcome.cause) from outcome.error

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
class _Batch:
    """Points that are being evaluated."""

    first: int  # the call number of the first one
    x: Tensor
    table: Tensor  # their outputs, one row each; stored by column, so that each is contiguous
    first_failure: tuple[int, str] | None = None  # a row, and the cause

    def note_failure(self, row: int, cause: str) -> None:
        if self.first_failure is None or row < self.first_failure[0]:
            self.first_failure = row, cause


def _choose_runner(problem: Problem, workers: int, executor: Any) -> Runner:
    workers = whole_number("workers", workers, 1, MAX_WORKERS)
    if executor is not None:
        if workers > 1:
            raise ValueError("give either workers or executor: an executor brings its own workers")
        return ExecutorRunner(problem.model, executor)
    return InProcess(problem.model) if workers == 1 else WorkerPool(problem.model, workers)
