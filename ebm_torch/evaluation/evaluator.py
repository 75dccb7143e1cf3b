"""Counted model calls: the only way a method reaches the user's model."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ebm_torch import signals
from ebm_torch.errors import NAN_OR_INFINITE, ReplayDiverged, RunFolderError
from ebm_torch.evaluation.calls import Wanted, failed_rows
from ebm_torch.evaluation.dispatch import Dispatcher, PendingBatch, fitting_budget
from ebm_torch.evaluation.failures import SET_UP_ADVICE, check_policy
from ebm_torch.evaluation.gradients import read_gradients, row_count, to_standard
from ebm_torch.evaluation.reuse.gradients import joined_gradients
from ebm_torch.evaluation.reuse.readers import names_any, read_sources
from ebm_torch.evaluation.reuse.vetting import joined, vetted
from ebm_torch.evaluation.run_folder.folder import RunFolder
from ebm_torch.evaluation.values import Calls, Gradients, first_margin, read_table
from ebm_torch.model.problem import Problem

SUSPICIOUS_FAILURES = 20  # so many before any success suggest a mistake in the model
_COUNTS = ("calls", "failed_calls", "unweighted_calls", "first_failure")
_WIDTHS = ("margins", "predictions")  # which only a call can show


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
        gradient_calls: Those of them that were asked for their gradients.
        stages: The budgets this run has had. A method plans from the first and from `remaining`,
            so that a continued run repeats the shorter one before it spends the rest.
        failed_calls, first_failure: How many calls failed, and why the first did. One that may
            have been an infinite value comes before all others.
        unweighted_calls: Those with no likelihood, whose posterior weight is taken as zero.
        reused: Calls made before this run, which it may learn from; see `load_reused`.
        reused_gradients: Some of those points, with their gradients but no `outputs`; or None.
        warnings: Reasons to doubt the result that only the evaluator can see.
        least_misfit: The χ² of the call that fits the observations best.
    """

    least_misfit: float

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
        self.problem, self.settings = problem, settings or {}
        self.budget = fitting_budget(problem, budget, problem.least_margins)
        self.on_failure = check_policy(on_failure)
        self.stages: tuple[int, ...] = (self.budget,)
        self.reused: Calls | None
        self.reused_gradients: tuple[Tensor, Gradients] | None
        self._start_counting()
        self._device = torch.device(device)
        self._progress = progress
        self._folder: RunFolder | None = None
        self._sources = [] if resume else read_sources(problem, reuse, run_dir)
        self._dispatcher = Dispatcher(problem, self.budget, on_failure, workers, executor)

        with ExitStack() as self._cleanup:
            if run_dir is not None:
                self._folder = RunFolder(
                    run_dir,
                    problem,
                    budget=self.budget,
                    on_failure=on_failure,
                    outputs=first_margin(problem),
                    device=self._device,
                    settings=self.settings,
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
            self._cleanup.callback(self._dispatcher.close)
            if self._folder is not None:
                self._folder.check_model(lambda x: self._dispatcher.try_point(x.to(device)))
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
    def spent_before(self) -> int:
        """The stored calls that a restart set aside. `calls` and `budget` leave them out."""
        return self._folder.spent if self._folder else 0

    def __call__(self, u: Tensor) -> Calls:
        """Evaluate the points `u`, of shape (n, problem.dim)."""
        u = u.detach()
        return self._read(u, self._counted(u))

    def with_gradients(self, u: Tensor, outputs: bool = False) -> tuple[Calls, Gradients]:
        """Evaluate the points with their gradients, which costs no more calls.

        Args:
            outputs: Also give those of a system's margins and of the data.
        """
        problem, u = self.problem, u.detach()
        if not problem.gradient:
            raise ValueError("the problem has no gradients: state it with gradient=True")
        batch = self._counted(u, Wanted.OUTPUTS if outputs else Wanted.GRADIENTS)
        self.gradient_calls += len(u)
        calls = self._read(u, batch)
        margins = 0 if calls.margins is None else calls.margins.shape[1]
        if batch.jacobian is None:  # no call has returned
            predictions = 0 if calls.predictions is None else calls.predictions.shape[1]
            count = row_count(problem, outputs, margins, predictions)
            rows = calls.score.new_zeros(len(u), count, problem.dim)
        else:
            rows = to_standard(problem, u, batch.jacobian.to(u.device))
            rows[calls.failed] = 0
        return calls, read_gradients(problem, rows, outputs, margins)

    def _read(self, u: Tensor, batch: PendingBatch) -> Calls:
        policy = self.on_failure if batch.first_failure else None
        table = batch.table.to(u.device)
        found = read_table(self.problem, u, table, policy, self._dispatcher.predictions)
        if found.residuals is not None and len(u):
            squares = found.residuals.square().sum(1)
            least = squares.where(found.log_likelihood.isfinite(), math.inf).min()
            self.least_misfit = min(self.least_misfit, float(least))
        return found

    def state_dict(self) -> dict[str, Any]:
        """What a checkpoint must hold, as tensors and primitives."""
        state = {name: getattr(self, name) for name in (*_COUNTS, "least_misfit", "gradient_calls")}
        for name in _WIDTHS:
            if count := getattr(self._dispatcher, name):
                state[name] = {"count": count}
        return state

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name in _COUNTS:
            setattr(self, name, state[name])
        self.least_misfit = state.get("least_misfit", math.inf)
        self.gradient_calls = state.get("gradient_calls", 0)
        self._dispatcher.has_worked = self.calls > self.failed_calls
        for name in state.keys() & _WIDTHS:
            setattr(self._dispatcher, name, state[name]["count"])

    def load_reused(self) -> None:
        """Set `reused` and its gradients, after a few counted calls that check the sources."""
        sources = self._sources
        if sources:
            sources, warnings = vetted(self.problem, sources, self.stages[0], self._host_table)
            self.warnings += warnings
        own = self._folder.set_aside() if self._folder else []
        predictions = self._dispatcher.predictions
        known = self.problem, [*sources, *own], self._device, predictions
        self.reused, self.reused_gradients = joined(*known), joined_gradients(*known)

    def restart(self, diverged: ReplayDiverged) -> None:
        """Be ready for a method that starts afresh, with what the stored calls leave to spend."""
        assert self._folder is not None
        self._folder.restart(diverged)
        self._start_counting()
        self._take_up(self._folder)

    def store_result(self, save: Callable[[Path], None]) -> None:
        """Let `save` put the result in the run folder."""
        assert self._folder is not None
        self._folder.store_result(save)

    def __enter__(self) -> Evaluator:
        self._cleanup.enter_context(signals.handling_signals(self._dispatcher.signals))
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        with self._cleanup:
            if self._folder is not None and error_type is None:
                self._folder.close(finished=True)

    def end_workers(self) -> None:
        """Once no more calls will be made. The run folder stays open."""
        self._dispatcher.close()

    def close(self) -> None:
        """End the workers and release the run folder."""
        self._cleanup.close()

    def _start_counting(self) -> None:
        self.calls = self.failed_calls = self.unweighted_calls = self.gradient_calls = 0
        self.first_failure: str | None = None
        self.reused = self.reused_gradients = None
        self.warnings: list[str] = []
        self.least_misfit = math.inf

    def _take_up(self, folder: RunFolder) -> None:
        predictions, margins = folder.widths
        fitting_budget(self.problem, self.budget, margins, predictions)
        self.stages, self.budget, self._sources = folder.stages, folder.stages[-1], folder.sources
        self._dispatcher.folder = folder
        self._dispatcher.predictions, self._dispatcher.margins = predictions, margins
        self._dispatcher.has_worked = folder.spent > 0

    def _host_table(self, u: Tensor) -> tuple[Tensor, int]:
        return self._counted(u.to(self._device)).table.cpu(), self._dispatcher.predictions

    def _counted(self, u: Tensor, wanted: Wanted = Wanted.VALUES) -> PendingBatch:
        if self.calls + len(u) > self.budget:
            raise RuntimeError(
                f"{len(u)} more model calls would exceed the budget of {self.budget}, "
                f"of which {self.calls} are spent"
            )
        batch = self._dispatcher.evaluate(self.calls, u, self._count, wanted)
        if batch.first_failure is not None:
            self.failed_calls += int(failed_rows(batch.table).sum())
            self.unweighted_calls += int((~(batch.table[:, 1] < math.inf)).sum())
            causes = filter(None, (self.first_failure, batch.first_failure[1]))
            self.first_failure = max(causes, key=lambda cause: NAN_OR_INFINITE in cause)
            if batch.first < SUSPICIOUS_FAILURES <= self.calls == self.failed_calls:
                warnings.warn(
                    f"all of the first {self.calls} model calls failed ({self.first_failure}). "
                    f"{SET_UP_ADVICE} The run goes on because on_failure={self.on_failure!r}",
                    stacklevel=2,
                )
        return batch

    def _count(self, calls: int) -> None:
        self.calls += calls
        if self._progress is not None:
            self._progress(self.spent_before + self.calls)
