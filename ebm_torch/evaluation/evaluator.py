"""Counted model calls: the only way a method reaches the user's model."""

from __future__ import annotations

import itertools
import math
import os
import time
import warnings
from collections.abc import Callable, Iterable
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import Any, NoReturn

import torch
from torch import Tensor

from ebm_torch import signals
from ebm_torch.checks import whole_number
from ebm_torch.errors import RunFolderError, Strayed
from ebm_torch.evaluation.calls import (
    FATAL_ERRORS,
    LARGEST_DEVICE_PIECE,
    Finished,
    InProcess,
    Outcome,
    Piece,
    Runner,
    cut,
    ended_by,
    failed_rows,
    rows_of,
)
from ebm_torch.evaluation.executors import ExecutorRunner
from ebm_torch.evaluation.failures import SET_UP_ADVICE, Failures
from ebm_torch.evaluation.margins import MarginLog
from ebm_torch.evaluation.reuse.readers import names_any, read_sources
from ebm_torch.evaluation.reuse.vetting import Reused, joined, vetted
from ebm_torch.evaluation.run_folder.folder import RunFolder
from ebm_torch.evaluation.values import Evaluations, evaluations, first_margin
from ebm_torch.evaluation.workers import WorkerPool
from ebm_torch.model.limits import MAX_WORKERS, check_budget
from ebm_torch.model.outputs import ModelOutputError
from ebm_torch.model.problem import Problem

__all__ = ["Evaluations", "Evaluator"]

SUSPICIOUS_FAILURES = 20  # so many before any success suggest a mistake in the model
_COUNTS = ("calls", "failed_calls", "unweighted_calls", "first_failure")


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
        device: Where the run's tensors are.
        reuse: Earlier calls, as for `estimate`. A resumed run has its own copy of them.

    Attributes:
        calls: Points evaluated so far, including those served from the run folder.
        stages: The budgets this run has had. A method plans from the first and from `remaining`,
            so that a continued run repeats the shorter one before it spends the rest.
        reused: Calls made before this run, which it may learn from; see `load_reused`.
        warnings: Reasons to doubt the result that only the evaluator can see.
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
        device: torch.device | str = "cpu",
        reuse: Any = None,
    ) -> None:
        if resume not in (True, False) or (resume and run_dir is None):
            raise ValueError("to resume a run, pass resume=True and its folder as run_dir")
        self.problem = problem
        self.budget = _check_budget(problem, budget, problem.least_margins)
        self.on_failure = on_failure
        self.stages: tuple[int, ...] = (self.budget,)
        self.calls = 0
        self.reused: Reused | None = None
        self.warnings: list[str] = []
        self._device = torch.device(device)
        self._progress = progress
        self._failures = Failures(on_failure, problem.names)
        self._margins = 0  # a system's are counted when the model first returns
        self._margin_log = MarginLog()
        self._has_worked = False
        self._signals: list[int] = []
        self._folder: RunFolder | None = None
        self._sources = [] if resume else read_sources(problem, reuse, run_dir)

        with ExitStack() as self._cleanup:
            self._runner = _choose_runner(problem, workers, executor)
            if run_dir is not None:
                self._folder = RunFolder(
                    run_dir,
                    problem,
                    budget=self.budget,
                    on_failure=on_failure,
                    outputs=first_margin(problem),
                    device=self._device,
                    settings=settings or {},
                    resume=resume,
                    sources=self._sources,
                )
                self._cleanup.callback(self._folder.close)
                self._take_up(self._folder)
                if resume and names_any(reuse) and not self._sources:
                    raise RunFolderError(
                        f"{self._folder.path} holds a run that began without reuse: resume it "
                        "without, or start a new run that reuses this folder too"
                    )
            self._cleanup.callback(self._runner.close)
            if self._folder is not None:
                self._folder.check_model(self._call_uncounted)
            self._cleanup = self._cleanup.pop_all()

    @property
    def spent_before(self) -> int:
        """The stored calls that a restart set aside. `calls` and `budget` leave them out."""
        return self._folder.spent if self._folder else 0

    def load_reused(self) -> None:
        """Set `reused`, after a few counted calls that check what `reuse` gave."""
        sources = self._sources
        if sources:
            sources, doubts = vetted(self.problem, sources, self.stages[0], self._host_table)
            self.warnings += doubts
        own = self._folder.set_aside() if self._folder else []
        self.reused = joined(self.problem, [*sources, *own], self._device)

    def restart(self, strayed: Strayed) -> None:
        """Be ready for a method that starts afresh, with what the stored calls leave to spend."""
        assert self._folder is not None
        self._folder.restart(strayed)
        self.calls, self.reused, self.warnings = 0, None, []
        self._failures = Failures(self.on_failure, self.problem.names)
        self._margin_log = MarginLog()
        self._take_up(self._folder)

    def _take_up(self, folder: RunFolder) -> None:
        _check_budget(self.problem, self.budget, folder.margins)
        self.stages, self.budget = folder.stages, folder.stages[-1]
        self._margins, self._sources = folder.margins, folder.sources
        self._failures.kept_in = folder.path
        self._has_worked = folder.spent > 0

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
        return self._failures.count

    @failed_calls.setter
    def failed_calls(self, count: int) -> None:
        self._failures.count = count

    @property
    def unweighted_calls(self) -> int:
        """Failed calls with no likelihood, whose posterior weight is unknown and taken as zero."""
        return self._failures.unweighted

    @unweighted_calls.setter
    def unweighted_calls(self, count: int) -> None:
        self._failures.unweighted = count

    @property
    def first_failure(self) -> str | None:
        """The cause of the first failed call."""
        return self._failures.first_cause

    @first_failure.setter
    def first_failure(self, cause: str | None) -> None:
        self._failures.first_cause = cause

    def __call__(self, u: Tensor) -> Evaluations:
        """Evaluate the points `u`, of shape (n, problem.dim)."""
        u = u.detach()
        batch = self._counted(u)
        policy = self.on_failure if batch.first_failure else None
        found = evaluations(self.problem, batch.table.to(u.device), policy)
        if found.margins is not None:
            rows = (found.score >= self.problem.level) & ~found.failed
            self._margin_log.add(u[rows], found.margins[rows] >= 0)
        return found

    def _host_table(self, u: Tensor) -> Tensor:
        return self._counted(u.to(self._device)).table.cpu()

    def _call_uncounted(self, x: Tensor) -> Outcome:
        x = self._for_model(x.to(self._device))
        ((_, outcome),) = self._outcomes(x, [slice(0, 1)], False)
        if isinstance(outcome.error, FATAL_ERRORS):
            raise outcome.error
        if outcome.table is not None:
            self._combine_margins(outcome.table)
        return outcome

    def _counted(self, u: Tensor) -> _Batch:
        count = u.shape[0]
        if self.calls + count > self.budget:
            raise RuntimeError(
                f"{count} more model calls would exceed the budget of {self.budget}, "
                f"of which {self.calls} are spent"
            )
        x = self._for_model(self.problem.to_physical(u))
        batch = _Batch(self.calls, x, x.new_empty((self._width, count)).T)
        self._evaluate(batch, u)
        if batch.first_failure is not None:
            self._failures.add(batch.table, batch.first_failure[1])
            if batch.first < SUSPICIOUS_FAILURES <= self.calls == self._failures.count:
                warnings.warn(
                    f"all of the first {self.calls} model calls failed ({self.first_failure}). "
                    f"{SET_UP_ADVICE} The run goes on because on_failure={self.on_failure!r}",
                    stacklevel=2,
                )
        return batch

    def margins_met(self, u: Tensor) -> Tensor | None:
        """Mark (n, m) the margins met at points in the event that this run has evaluated.

        Any other point, and a failed call, has none. Without a system this is None.
        """
        if self.problem.system is None:
            return None
        return self._margin_log.find(u, self._margins or self.problem.least_margins)

    def state_dict(self) -> dict[str, Any]:
        """What a checkpoint must hold, as tensors and primitives."""
        state = {name: getattr(self, name) for name in _COUNTS}
        if self._margins:
            state["margins"] = {"count": self._margins, **self._margin_log.state_dict()}
        return state

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name in _COUNTS:
            setattr(self, name, state[name])
        self._has_worked = self.calls > self.failed_calls
        if "margins" in state:
            self._margins = state["margins"]["count"]
            self._margin_log.load_state_dict(state["margins"])

    @property
    def _width(self) -> int:
        return first_margin(self.problem) + self._margins

    def __enter__(self) -> Evaluator:
        self._cleanup.enter_context(signals.handling_signals(self._signals))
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
            self._has_worked |= served.has_success
            self._count(len(missing) - int(missing.sum()))
        pieces = cut(len(batch.x), self._piece_size(batch.x), missing)
        unresolved = self._run(batch, pieces, self._count)
        if unresolved and self.on_failure == "raise":
            self._stop(batch, *unresolved[0])
        if unresolved:
            self._run(batch, ([row] for piece, _ in unresolved for row in rows_of(piece)))

    def _for_model(self, x: Tensor) -> Tensor:
        """A batch goes to the host once, and not piece by piece, if the model needs it there."""
        return x if self.problem.model.takes_tensors else x.cpu()

    def _piece_size(self, x: Tensor) -> int | None:
        if self.problem.batch_size:
            return self.problem.batch_size
        if not x.is_cpu:
            return LARGEST_DEVICE_PIECE if isinstance(self._runner, InProcess) else None
        # If a piece of several points raises, they have to be tried again one by one. A run that
        # must go on would pay that at every failure, so by default it takes a point at a time.
        return None if self.on_failure == "raise" else 1

    def _outcomes(self, x: Tensor, pieces: Iterable[Piece], stopping: bool) -> Finished:
        """Run pieces, and after ever longer pauses those that a signal has cut short."""
        for attempt in itertools.count():
            again, ended, signalled = [], False, len(self._signals)
            with closing(self._runner.run(x, pieces, stopping)) as finished:
                for piece, outcome in finished:
                    counted = outcome.cause and not (stopping or outcome.is_fatal)
                    if counted and len(self._signals) > signalled:
                        outcome = ended_by(self._signals[-1], outcome.cause)
                    if outcome.retries > attempt:
                        again.append(piece)
                    else:
                        ended = ended or outcome._replace(retries=0).ends_batch(stopping)
                        yield piece, outcome
            if ended or not again:
                return
            time.sleep(signals.SECONDS_FOR_SIGNAL_TO_ARRIVE * 2**attempt)
            pieces = again

    def _run(
        self, batch: _Batch, pieces: Iterable[Piece], count: Callable[[int], None] | None = None
    ) -> list[tuple[Piece, Outcome]]:
        """Run pieces, and return in their order those with a failure that is still to be handled.

        Under "raise" that is any failure. Otherwise it is an exception or a crash in a piece of
        several points, which does not say which of them failed.
        """
        stopping = self.on_failure == "raise"
        unresolved = []
        with closing(self._outcomes(batch.x, pieces, stopping)) as finished:
            for piece, outcome in finished:
                rows = rows_of(piece)
                known = outcome.table is not None or (len(rows) == 1 and not outcome.is_fatal)
                if known:
                    self._keep(batch, piece, outcome)
                if outcome.cause and (stopping or not known):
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

    def _keep(self, batch: _Batch, piece: Piece, outcome: Outcome) -> None:
        """Put a finished piece in the batch's table and in the run folder."""
        values, known = outcome.table, self._margins
        if values is None:
            values = batch.x.new_full((1, self._width), math.nan)
            values[0, 1] = math.nan if self.problem.has_data else 0.0
        else:
            self._combine_margins(values)
        if self._folder is not None:
            self._folder.record(batch.first, piece, batch.x[piece], values, outcome.cause)
        if self._margins != known:
            _check_budget(self.problem, self.budget, self._margins)
            batch.table = torch.nn.functional.pad(batch.table, (0, self._margins), value=math.nan)
        batch.table[piece] = values.to(batch.x.device)
        self._has_worked = self._has_worked or not (outcome.cause and failed_rows(values).all())

    def _combine_margins(self, table: Tensor) -> None:
        """Check a system's margins, and put what they make together in the first column."""
        if self.problem.system is None:
            return
        quantity = table[:, first_margin(self.problem) :]
        margins = quantity.shape[1]
        if self._margins not in (0, margins):
            raise ModelOutputError(
                f"quantity returned {margins} margins for a point, and {self._margins} before: it "
                "must return a row for each point, always with the same columns"
            )
        if misfit := self.problem.margins_misfit(margins):
            raise ModelOutputError(f"quantity returned {margins:,} columns: {misfit}")
        self._margins = margins
        table[:, 0] = self.problem.sign * self.problem.score(quantity)

    def _count(self, calls: int) -> None:
        self.calls += calls
        if self._progress is not None:
            self._progress(self.spent_before + self.calls)

    def _stop(self, batch: _Batch, piece: Piece, outcome: Outcome) -> NoReturn:
        """Raise a ModelFailure with the input to blame for a piece's failure."""
        rows = list(rows_of(piece))
        if outcome.table is not None:
            rows = [rows[int(failed_rows(outcome.table).nonzero()[0])]]
        elif len(rows) > 1 and (alone := self._run(batch, [[row] for row in rows])):
            piece, outcome = alone[0]
            rows = list(rows_of(piece))
        error = self._failures.error(batch.x[rows], outcome.cause, self._has_worked)
        raise error from outcome.error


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


def _check_budget(problem: Problem, budget: int, margins: int) -> int:
    return check_budget(budget, len(problem.names), problem.residual_size or 0, margins)


def _choose_runner(problem: Problem, workers: int, executor: Any) -> Runner:
    workers = whole_number("workers", workers, 1, MAX_WORKERS)
    if executor is not None:
        if workers > 1:
            raise ValueError("give either workers or executor: an executor brings its own workers")
        return ExecutorRunner(problem.model, executor)
    return InProcess(problem.model) if workers == 1 else WorkerPool(problem.model, workers)
