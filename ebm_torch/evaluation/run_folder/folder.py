"""A run's folder: which run it belongs to, who may write to it, and what a resumption may do."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ebm_torch.errors import AlreadyFinished, ReplayDiverged, RunFolderError
from ebm_torch.evaluation.calls import Outcome, Piece, rows_of
from ebm_torch.evaluation.reuse.readers import from_journal
from ebm_torch.evaluation.reuse.snapshot import load_sources, save_sources
from ebm_torch.evaluation.reuse.source import Source
from ebm_torch.evaluation.run_folder.files import CALLS_KEPT, writing
from ebm_torch.evaluation.run_folder.fingerprint import differences, fingerprint
from ebm_torch.evaluation.run_folder.gradient_journal import GRADIENTS, GradientJournal
from ebm_torch.evaluation.run_folder.journal import JournalReader, JournalWriter, is_unused
from ebm_torch.evaluation.run_folder.lock import locked
from ebm_torch.evaluation.run_folder.manifest import (
    JOURNAL,
    MANIFEST,
    RESULT_FILE,
    Manifest,
    as_json,
    environment,
    first_change,
)
from ebm_torch.evaluation.run_folder.recheck import Mismatch, repeat_calls
from ebm_torch.evaluation.run_folder.records import FILE_HEADER_SIZE, RUN_ID_SIZE
from ebm_torch.evaluation.run_folder.replay import Replay, Served
from ebm_torch.model.data.likelihood import GaussianLikelihood
from ebm_torch.model.limits import MIN_BUDGET
from ebm_torch.model.problem import Problem

MODEL_ROLES = ("simulator", "quantity", "log_likelihood")


class RunFolder:
    """Records the calls of one run, and serves those of the run that it resumes.

    Nothing on disk changes before the first new call is recorded, so a resumption that is refused
    leaves the folder as it was.

    If a resumed run diverges from the stored points, `restart` sets those calls aside as spent. To
    its method the run is then a new one with the rest of the budget, whose calls count from zero.

    Attributes:
        spent: The calls that were set aside.
        sources: What the run was given to reuse when it began.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        problem: Problem,
        *,
        budget: int,
        on_failure: str,
        outputs: int,
        device: torch.device,
        settings: dict[str, Any],
        resume: bool,
        sources: Sequence[Source] = (),
    ) -> None:
        self.path = Path(path).expanduser().absolute()
        self._functions = {role: getattr(problem, role) for role in MODEL_ROLES}
        self.spent, self.sources = 0, list(sources)
        self._problem = problem
        self._journal: JournalReader | None = None
        self._replay: Replay | None = None
        self._writer: JournalWriter | None = None
        self._model_changes: list[str] = []
        self._setting_change: str | None = None
        self._environment_change: str | None = None
        self._damage: str | None = None
        self._has_result = False
        self._manifest = Manifest(
            run_id=os.urandom(RUN_ID_SIZE).hex(),
            problem=as_json(problem.describe()),
            settings=as_json(settings),
            stages=[budget],
            finished=False,
            on_failure=on_failure,
            names=list(problem.names),
            outputs=outputs,
            journal_size=FILE_HEADER_SIZE,
            model=fingerprint(self._functions),
            model_state=[],
            torch_threads=torch.get_num_threads(),
            environment=environment(),
            device=device.type,
            data=_data(problem),
            reused=len(sources),
        )
        with ExitStack() as self._cleanup:
            if resume:
                self._reopen()
            else:
                self._create()
            self._cleanup = self._cleanup.pop_all()

    @property
    def stages(self) -> tuple[int, ...]:
        return tuple(stage - self.spent for stage in self._manifest.stages)

    @property
    def widths(self) -> tuple[int, int]:
        """How many predictions and margins the stored calls have."""
        return self._manifest.widths(self._journal) if self._journal else (0, 0)

    @property
    def _retries_failed(self) -> bool:
        """A failure that stopped the run may have been put right. One that was counted stands."""
        return self._manifest.on_failure == "raise"

    def serve(
        self, first: int, u: Tensor, x: Tensor, table: Tensor, gradients: int = 0
    ) -> Served | None:
        """Fill `table` for the stored calls in a batch that starts at call number `first`.

        Raises:
            AlreadyFinished: If the folder holds this run's result, and replaying might not give it.
            ReplayDiverged: If the batch has another point in the place of a stored one.
        """
        if self._replay is None:
            return None
        if self._has_result and self._environment_change:
            raise self._already_finished(self._setting_change)
        served = self._replay.serve(
            self.spent + first, u, x, table, self._retries_failed, gradients
        )
        if self._has_result and served.missing.any():
            lost = f"calls are lost; to make them again, move {RESULT_FILE} away and resume"
            raise self._already_finished(lost if self._damage else "this run asks for other points")
        if served.diverged_at is not None:
            cause = (
                self._setting_change
                or self._environment_change
                or self._damage
                or "the potential, optimiser, callbacks or hardware must have changed"
            )
            raise ReplayDiverged(
                f"from call {served.diverged_at} on, this run asks for other points than those in "
                f"{self.path} ({cause})"
            )
        return served

    def restart(self, diverged: ReplayDiverged) -> None:
        """Set all stored calls aside, or refuse if they leave too little of the budget."""
        journal = self._journal
        assert journal is not None
        if self._writer is not None:
            self._writer.check_alone()
            with writing(self.path / JOURNAL, CALLS_KEPT):
                self._writer.sync()
            self._writer.close()
            self._writer, journal = None, self._manifest.open_journal(self.path)
        stored, budget = len(journal.numbers), self._manifest.stages[-1]
        if budget - stored < MIN_BUDGET:
            raise RunFolderError(
                f"{diverged}. Its {stored:,} stored calls leave too little of budget={budget} to "
                f"go on: resume it with a budget of at least {stored + MIN_BUDGET}, and better "
                "more, or as and where it began. Nothing is lost."
            ) from None
        warnings.warn(
            f"{diverged}. The {stored:,} stored calls count against the budget, and the method "
            f"starts afresh with the other {budget - stored:,}; the default method learns from the "
            "stored ones.",
            stacklevel=2,
        )
        self._manifest = replace(self._manifest, restart=journal.size, stages=[budget])
        self._follow(journal)

    def set_aside(self) -> list[Source]:
        """The calls made before the last restart."""
        if self._journal is None or not self.spent:
            return []
        before, _ = self._journal.split(self._manifest.restart)
        return [from_journal(self._problem, str(self.path), self.path, self._manifest, before)]

    def record(
        self,
        first: int,
        piece: Piece,
        x: Tensor,
        table: Tensor,
        cause: str,
        predictions: int = 0,
        jacobian: Tensor | None = None,
    ) -> None:
        """Put a finished piece on disk. `x`, `table` and `jacobian` hold its rows alone."""
        rows = np.empty((len(x), 1 + x.shape[1] + table.shape[1]))
        rows[:, 0] = self.spent + first + np.asarray(rows_of(piece))
        rows[:, 1 : 1 + x.shape[1]] = x.cpu().numpy()
        rows[:, 1 + x.shape[1] :] = table.cpu().numpy()
        with writing(self.path / JOURNAL, CALLS_KEPT):
            is_first, writer = self._writer is None, self._own_writer()
            if is_first or predictions != self._manifest.predictions:
                self._manifest = replace(self._manifest, predictions=predictions)
                self._manifest.save(self.path)
            if jacobian is not None:
                with writing(self._gradients.path):
                    self._gradients.append(rows[:, 0], x.cpu().numpy(), jacobian.cpu().numpy())
            writer.append(rows, cause, table.shape[1] - self._manifest.outputs)

    def store_result(self, save: Callable[[Path], None]) -> None:
        """Let `save` write the result, unless another run has taken over the folder."""
        with writing(self.path / RESULT_FILE, CALLS_KEPT):
            if not self._has_result:
                self._own_writer()
            save(self.path / RESULT_FILE)

    def check_model(self, call: Callable[[Tensor], Outcome]) -> None:
        """If the model was edited, repeat a few stored calls and refuse it if they differ."""
        if self._journal is None or not self._model_changes:
            return
        changes = ", ".join(self._model_changes[:3])
        try:
            finding = repeat_calls(self._journal, self._manifest, not self._retries_failed, call)
        except Mismatch as mismatch:
            raise RunFolderError(
                f"{self.path} holds a run with a different model (changed: {changes}): {mismatch}"
            ) from None
        if finding:
            warnings.warn(
                f"the model has changed since the run in {self.path} was stored ({changes}). "
                f"{finding} the run goes on; start a new one if the change affects its values.",
                stacklevel=2,
            )

    def close(self, finished: bool = False) -> None:
        """Release the folder. `finished` says that the run has ended and stored its result."""
        with self._cleanup:
            try:
                if self._writer or (self._replay and finished and not self._has_result):
                    self._note_end(finished)
            except (OSError, RunFolderError) as error:
                if finished:  # otherwise it would hide the error that has ended the run
                    warnings.warn(f"the run has finished, but {error}", stacklevel=2)
            finally:
                self._writer = self._replay = self._journal = None

    def _note_end(self, finished: bool) -> None:
        with writing(self.path / JOURNAL, CALLS_KEPT):
            writer = self._own_writer()
            self._gradients.sync()
            writer.sync()
            state = self._manifest.model_state
            state = state + differences(self._manifest.model, fingerprint(self._functions), state)
            manifest = replace(self._manifest, finished=finished, model_state=state)
            replace(manifest, journal_size=writer.size).save(self.path)

    def _create(self) -> None:
        if self.path.exists() and not self.path.is_dir():
            raise RunFolderError(f"run_dir must be a folder, and {self.path} is a file")
        with writing(f"to {self.path}", "The run has not begun"):
            self.path.mkdir(parents=True, exist_ok=True)
            self._cleanup.enter_context(locked(self.path))
            journal = self.path / JOURNAL
            file_size = journal.stat().st_size if journal.exists() else 0
            if any((self.path / name).exists() for name in (MANIFEST, RESULT_FILE, GRADIENTS)) or (
                journal.exists() and not is_unused(journal)
            ):
                raise RunFolderError(
                    f"{self.path} already holds a run, which is never overwritten: resume it, or "
                    "choose another folder"
                )
            with writing(journal):
                self._open_writer(0, file_size)
            self._open_gradients()
            if self.sources:
                save_sources(self.path, self.sources)
            self._manifest.save(self.path)

    def _reopen(self) -> None:
        Manifest.load(self.path)  # leave no lock file in a folder that is not a run's
        with writing(f"to {self.path}", "A copy of it in another place can be resumed"):
            self._cleanup.enter_context(locked(self.path))
        old, new = Manifest.load(self.path), self._manifest
        old.check_same_run(new, self.path)
        journal = old.open_journal(self.path)
        if old.on_failure not in ("raise", new.on_failure) and journal.has_failures:
            raise RunFolderError(
                f"{self.path} holds a run whose failed calls were counted with "
                f"on_failure={old.on_failure!r}, so it cannot go on with {new.on_failure!r}"
            )
        stored = load_sources(self.path, old.reused) if old.reused else []
        self.sources = [replace(one, u=self._problem.prior.upgraded(one.u)) for one in stored]
        self._damage = journal.damage
        if self._damage:
            warnings.warn(f"{self._damage}. Those that the run needs are made again", stacklevel=2)
        self._model_changes = differences(old.model, new.model, old.model_state)
        self._setting_change = first_change(old.settings, new.settings)
        self._environment_change = first_change(old.environment, new.environment) or first_change(
            old.device or new.device, new.device, "device"
        )
        self._has_result = (
            old.finished and old.stages[-1] == new.stages[0] and (self.path / RESULT_FILE).exists()
        )
        self._manifest = replace(
            new,
            run_id=old.run_id,
            stages=sorted({*old.stages, *new.stages}),
            journal_size=journal.sound_bytes(old.journal_size),
            model_state=old.model_state,
            torch_threads=old.torch_threads,
            reused=old.reused,
            restart=journal.sound_bytes(old.restart),
            predictions=old.predictions,
        )
        self._open_gradients()
        self._follow(journal)
        if old.torch_threads != new.torch_threads:  # sums are rounded differently with each count
            self._cleanup.callback(torch.set_num_threads, new.torch_threads)
            torch.set_num_threads(old.torch_threads)

    def _follow(self, journal: JournalReader) -> None:
        before, after = journal.split(self._manifest.restart)
        self._journal, self.spent = journal, len(before.numbers)
        self._replay = Replay(after, self._gradients, self._problem)

    def _open_gradients(self) -> None:
        run = self._manifest
        self._gradients = GradientJournal(self.path, run.run_id, len(run.names))
        self._cleanup.callback(self._gradients.close)

    def _own_writer(self) -> JournalWriter:
        """The writer, opened if need be. Every change to the folder starts by asking for it."""
        writer = self._writer
        if writer is None:
            assert self._journal is not None
            self._journal.mend()
            writer = self._open_writer(self._journal.size, self._journal.file_size)
        writer.check_alone()
        return writer

    def _open_writer(self, size: int, file_size: int) -> JournalWriter:
        self._writer = JournalWriter(self.path / JOURNAL, self._manifest.run_id, size, file_size)
        self._cleanup.callback(self._writer.close)
        return self._writer

    def _already_finished(self, difference: str | None) -> AlreadyFinished:
        message = f"the run in {self.path} has finished, so its stored result is returned"
        if difference is not None:
            warnings.warn(f"{message}, although {difference}", stacklevel=2)
        return AlreadyFinished(message)


def _data(problem: Problem) -> dict[str, Any] | None:
    data = problem.log_likelihood
    if not (isinstance(data, GaussianLikelihood) and problem.residual_size):
        return None
    return {"observations": data.observations.tolist(), "noise": data.noise.tolist()}
