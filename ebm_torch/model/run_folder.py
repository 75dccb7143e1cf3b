"""A run's folder: which run it belongs to, who may write to it, and replaying its calls.

Every method is deterministic given its seed. So resuming needs no snapshot of chains, optimiser
or generators: the run starts again, and its calls are served from disk until they run out.
"""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ebm_torch.model.calls import FATAL_ERRORS, Outcome, Piece, Runner, cut, failed_rows, rows_of
from ebm_torch.model.errors import RunFolderError
from ebm_torch.model.fingerprint import differences, fingerprint
from ebm_torch.model.journal import FILE_HEADER, JournalWriter, RecordedCalls
from ebm_torch.model.manifest import (
    JOURNAL,
    MANIFEST,
    Manifest,
    as_json,
    first_change,
    package_versions,
)

if TYPE_CHECKING:
    from ebm_torch.model.problem import Problem

LOCK = "run.lock"
MODEL_ROLES = ("simulator", "quantity", "log_likelihood")
SECONDS_TO_WAIT_FOR_LOCK = 1.0  # the workers of a run that was just killed take a moment to go


class RunFolder:
    """Records the calls of one run, and serves those of the run that it resumes.

    Nothing on disk changes before the first new call is recorded, so a resumption that is refused
    leaves the folder as it was.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        problem: Problem,
        *,
        budget: int,
        on_failure: str,
        outputs: int,
        settings: dict[str, Any],
        resume: bool,
    ) -> None:
        self.path = Path(path).expanduser().absolute()
        self._model_changes: list[str] = []
        self._functions = {role: getattr(problem, role) for role in MODEL_ROLES}
        self._inputs = len(problem.names)
        self._recorded: RecordedCalls | None = None
        self._writer: JournalWriter | None = None
        self._manifest = Manifest(
            problem=as_json(problem.describe()),
            settings=as_json(settings),
            stages=[budget],
            on_failure=on_failure,
            names=list(problem.names),
            outputs=outputs,
            journal_size=len(FILE_HEADER),
            model=fingerprint(self._functions),
            model_state=[],
            torch_threads=torch.get_num_threads(),
            versions=package_versions(),
        )
        with ExitStack() as self._cleanup:
            if resume:
                self._reopen()
            else:
                self._create()
            self._cleanup = self._cleanup.pop_all()

    @property
    def stages(self) -> tuple[int, ...]:
        return tuple(self._manifest.stages)

    def replay(
        self, first: int, x: Tensor, table: Tensor
    ) -> tuple[np.ndarray | None, dict[int, str]]:
        """Fill `table` for the recorded calls among `x`, which starts at call number `first`.

        Returns:
            A mask of the points still to be evaluated, or None if that is all of them; and the
            cause of each failed call that was filled in, by row.
        """
        if self._recorded is None:
            return None, {}
        numbers = self._recorded.numbers(first, first + len(x))
        if len(numbers) == 0:
            return None, {}
        rows = numbers - first
        recorded = self._recorded.read(numbers)
        self._check_points(numbers, recorded[:, : self._inputs], x.cpu().numpy()[rows])
        outputs = torch.from_numpy(recorded[:, self._inputs :])
        table[torch.from_numpy(rows)] = outputs.to(table.device)
        failed = failed_rows(outputs).numpy()
        missing = np.ones(len(x), bool)
        if self._manifest.on_failure == "raise":
            missing[rows] = failed  # what stopped the run may have been put right, so try again
            return missing, {}
        missing[rows] = False
        return missing, {row: self._recorded.causes[first + row] for row in rows[failed].tolist()}

    def record(self, first: int, piece: Piece, x: Tensor, table: Tensor, cause: str) -> None:
        """Put a finished piece on disk. `x` and `table` hold its rows alone."""
        rows = np.empty((len(x), 1 + self._inputs + table.shape[1]))
        rows[:, 0] = [first + row for row in rows_of(piece)]
        rows[:, 1 : 1 + self._inputs] = x.cpu().numpy()
        rows[:, 1 + self._inputs :] = table.cpu().numpy()
        with self._explaining_disk_errors():
            if self._writer is None:
                assert self._recorded is not None
                self._manifest.save(self.path)
                self._open_writer(self._recorded.size)
            assert self._writer is not None
            self._writer.append(rows, cause)

    def check_model(self, runner: Runner) -> None:
        """If the model was edited, repeat a few recorded calls and refuse it if they differ."""
        if self._recorded is None or not self._model_changes:
            return
        numbers = self._recorded.numbers()
        outputs = self._recorded.read(numbers, slice(self._inputs, self._inputs + 2))
        good = ~failed_rows(torch.from_numpy(outputs)).numpy()
        numbers, outputs = numbers[good], outputs[good]
        if len(numbers) == 0:
            return
        ranks = np.unique([0, len(numbers) // 2, len(numbers) - 1])
        chosen = np.argsort(outputs[:, 0], kind="stable")[ranks]
        x = torch.from_numpy(self._recorded.read(numbers[chosen], slice(self._inputs)))
        changes = ", ".join(self._model_changes[:3])
        with closing(runner.run(x, cut(len(x), 1), stop_at_failure=True)) as finished:
            for piece, outcome in finished:
                if isinstance(outcome.error, FATAL_ERRORS):
                    raise outcome.error
                index = chosen[rows_of(piece)[0]]
                if mismatch := _mismatch(outcome, outputs, index):
                    raise RunFolderError(
                        f"{self.path} holds a run with a different model (changed: {changes}): "
                        f"at call {numbers[index]}, {mismatch}"
                    )
        warnings.warn(
            f"the model has changed since the run in {self.path} was recorded ({changes}). It "
            f"reproduced the {len(x)} calls that were repeated to check it, so the run goes on; "
            "start a new one if the change affects other inputs.",
            stacklevel=2,
        )

    def close(self) -> None:
        # The calls are safe without this last note, and on a full disk it would hide the error.
        with self._cleanup, suppress(OSError):
            writer, self._writer, self._recorded = self._writer, None, None
            if writer is not None:
                writer.sync()
                known = self._manifest.model_state
                state = known + differences(
                    self._manifest.model, fingerprint(self._functions), known
                )
                replace(self._manifest, journal_size=writer.size, model_state=state).save(self.path)

    def _create(self) -> None:
        if self.path.exists() and not self.path.is_dir():
            raise RunFolderError(f"run_dir must be a folder, and {self.path} is a file")
        self.path.mkdir(parents=True, exist_ok=True)
        self._lock()
        journal = self.path / JOURNAL
        if (self.path / MANIFEST).exists() or (
            journal.exists() and not _is_unused_journal(journal)
        ):
            raise RunFolderError(
                f"{self.path} already holds a run, which is never overwritten: resume it, or "
                "choose another folder"
            )
        with self._explaining_disk_errors():
            self._open_writer(0)
            self._manifest.save(self.path)

    def _reopen(self) -> None:
        Manifest.load(self.path)  # leave no lock file in a folder that is not a run's
        self._lock()
        old, new = Manifest.load(self.path), self._manifest
        for kind, before, now in (
            ("a different problem", old.problem, new.problem),
            ("a different problem", {"outputs": old.outputs}, {"outputs": new.outputs}),
            ("other settings", old.settings, new.settings),
        ):
            if (change := first_change(before, now)) is not None:
                raise RunFolderError(f"{self.path} holds a run with {kind}: {change}")
        budget = new.stages[0]
        if budget < old.stages[-1]:
            raise RunFolderError(
                f"{self.path} holds a run with budget={old.stages[-1]}: resume it with that budget "
                f"or a larger one, not {budget}"
            )
        self._recorded = old.open_journal(self.path)
        if old.on_failure not in ("raise", new.on_failure) and self._recorded.causes:
            raise RunFolderError(
                f"{self.path} holds a run whose failed calls were counted with "
                f"on_failure={old.on_failure!r}, so it cannot go on with {new.on_failure!r}"
            )
        self._model_changes = differences(old.model, new.model, old.model_state)
        self._manifest = replace(
            old,
            stages=sorted({*old.stages, budget}),
            on_failure=new.on_failure,
            model=new.model,
        )
        if old.torch_threads != new.torch_threads:  # sums are rounded differently with each count
            self._cleanup.callback(torch.set_num_threads, new.torch_threads)
            torch.set_num_threads(old.torch_threads)

    def _lock(self) -> None:
        from filelock import FileLock, Timeout

        lock = FileLock(self.path / LOCK, thread_local=False)
        try:
            lock.acquire(timeout=SECONDS_TO_WAIT_FOR_LOCK)
        except Timeout:
            raise RunFolderError(f"{self.path} is in use by a run that has not ended") from None
        self._cleanup.callback(lock.release)

    def _open_writer(self, size: int) -> None:
        self._writer = JournalWriter(self.path / JOURNAL, size)
        self._cleanup.callback(self._writer.close)

    def _check_points(self, numbers: np.ndarray, recorded: np.ndarray, asked: np.ndarray) -> None:
        # Another processor may round the last digits differently, which is no reason to refuse.
        same = np.isclose(asked, recorded, rtol=1e-12, atol=1e-10 * np.ptp(recorded, axis=0))
        if same.all():
            return
        change = first_change(self._manifest.versions, package_versions())
        raise RunFolderError(
            f"{self.path} cannot be resumed: call {numbers[~same.all(axis=1)][0]} is at another "
            "point than in the recorded run. "
            + (
                f"The version of {change}."
                if change
                else "The inputs, potential, optimiser, callbacks or hardware must have changed."
            )
        )

    @contextmanager
    def _explaining_disk_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            advice = "The calls so far are kept: make room, then resume the run"
            message = f"cannot write to the run folder {self.path}: {error.strerror}. {advice}"
            raise OSError(error.errno, message) from error


@dataclass(frozen=True)
class ModelCalls:
    """The model calls of a run, in the order it asked for them. Failed ones hold a NaN.

    Attributes:
        names: The inputs' names.
        inputs: (calls, inputs) in physical units.
        quantity: (calls,)
        log_likelihood: (calls,), zero without data.
        failures: The cause of each failed call, by row.
    """

    names: tuple[str, ...]
    inputs: np.ndarray
    quantity: np.ndarray
    log_likelihood: np.ndarray
    failures: dict[int, str]


def read_calls(run_dir: str | os.PathLike[str]) -> ModelCalls:
    """Read the model calls of a finished, interrupted or running run."""
    folder = Path(run_dir).expanduser()
    manifest = Manifest.load(folder)
    recorded = manifest.open_journal(folder)
    numbers = recorded.numbers()
    values = recorded.read(numbers, slice(len(manifest.names) + 2))
    failed = np.flatnonzero(failed_rows(torch.from_numpy(values[:, -2:])).numpy())
    failures = {int(row): recorded.causes[numbers[row]] for row in failed}
    return ModelCalls(tuple(manifest.names), values[:, :-2], values[:, -2], values[:, -1], failures)


def _mismatch(outcome: Outcome, recorded: np.ndarray, index: int) -> str | None:
    """Say how a repeated call differs from row `index` of the recorded outputs, beyond rounding."""
    if outcome.table is None or outcome.cause:
        return f"which succeeded then, {outcome.cause}"
    for column, name in enumerate(("quantity", "log-likelihood")):
        before, now = float(recorded[index, column]), float(outcome.table[0, column])
        finite = recorded[np.isfinite(recorded[:, column]), column]
        spread = np.ptp(np.quantile(finite, [0.25, 0.75])) if len(finite) else 0.0
        # The recorded value came from a larger batch, and perhaps from single precision.
        if not math.isclose(before, now, rel_tol=1e-6, abs_tol=1e-5 * spread):
            return f"the {name} was {before!r} and is now {now!r}"
    return None


def _is_unused_journal(path: Path) -> bool:
    """Whether this is all that was left by a run killed before it wrote its manifest."""
    return path.stat().st_size <= len(FILE_HEADER) and FILE_HEADER.startswith(path.read_bytes())
