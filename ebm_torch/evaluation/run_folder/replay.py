"""Serving a resumed run from the calls in its journal.

Every method is deterministic given its seed. So resuming needs no snapshot of chains, optimiser
or generators: the run starts again, and its calls are served from disk until they run out. A
stored call is served only for the point at which it was made, so a run that takes another path
costs new calls but is never given a wrong value.
"""

from __future__ import annotations

import math
from contextlib import closing
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ebm_torch.evaluation.calls import FATAL_ERRORS, Outcome, Runner, cut, failed_rows, rows_of
from ebm_torch.evaluation.run_folder.journal import JournalReader
from ebm_torch.evaluation.values import first_margin
from ebm_torch.model.problem import Problem

# Another processor rounds differently. Points this close, in standard normal units, are the same.
SAME_POINT = 1e-8


class Served(NamedTuple):
    """What the journal had for a batch.

    Attributes:
        missing: Marks the rows that are still to be evaluated.
        first_failure: The first row that was served as a failed call, and its cause.
        strayed_at: The first call number that is stored, but only for other points.
        has_success: Whether a call that was served had succeeded.
    """

    missing: np.ndarray
    first_failure: tuple[int, str] | None = None
    strayed_at: int | None = None
    has_success: bool = False


class Replay:
    """Looks a problem's calls up in a journal."""

    def __init__(self, journal: JournalReader, problem: Problem) -> None:
        self.journal = journal
        self._problem = problem
        self._inputs = len(problem.names)

    def serve(self, first: int, u: Tensor, x: Tensor, table: Tensor, retry_failed: bool) -> Served:
        """Fill `table` for the stored calls in a batch that starts at call number `first`."""
        missing = np.ones(len(x), bool)
        entries = self.journal.entries(first, first + len(x))
        if len(entries) == 0:
            return Served(missing)
        rows = self.journal.numbers[entries] - first
        stored = self.journal.read(entries)
        same = self._is_same_point(stored[:, : self._inputs], u, x, rows)
        strayed = np.setdiff1d(rows, rows[same])
        strayed_at = first + int(strayed[0]) if len(strayed) else None

        chosen = np.flatnonzero(same)
        chosen = chosen[np.diff(rows[chosen], append=len(x)) > 0]  # the newest for each row
        outputs = torch.from_numpy(stored[chosen, self._inputs :])
        table[torch.from_numpy(rows[chosen])] = outputs.to(table.device)
        missing[rows[chosen]] = False
        failed = chosen[failed_rows(outputs).numpy()]
        if retry_failed or len(failed) == 0:
            missing[rows[failed]] = True
            return Served(missing, None, strayed_at, len(failed) < len(chosen))
        failure = int(rows[failed[0]]), self.journal.cause(entries[failed[0]])
        return Served(missing, failure, strayed_at, len(failed) < len(chosen))

    def witnesses(self, retry_failed: bool) -> np.ndarray:
        """Entries to check a model by: the lowest, middle and highest quantity, and a failure."""
        outputs = self._outputs()
        failed = failed_rows(torch.from_numpy(outputs)).numpy()
        good = np.flatnonzero(~failed)
        good = good[np.argsort(outputs[good, 0], kind="stable")]
        chosen = good[np.unique([0, len(good) // 2, len(good) - 1])] if len(good) else good
        if retry_failed:
            return chosen
        newest = np.diff(self.journal.numbers, append=-1) != 0
        return np.concatenate([chosen, np.flatnonzero(failed & newest)[:1]])

    def repeat(self, entries: np.ndarray, runner: Runner, device: torch.device) -> str | None:
        """Make stored calls again, and say if one comes out differently."""
        outputs = self._outputs()
        x = torch.from_numpy(self.journal.read(entries, slice(self._inputs))).to(device)
        with closing(runner.run(x, cut(len(x), 1), stop_at_failure=False)) as finished:
            for piece, outcome in finished:
                if isinstance(outcome.error, FATAL_ERRORS):
                    raise outcome.error
                entry, table, problem = entries[rows_of(piece)[0]], outcome.table, self._problem
                if table is not None and self.journal.margins:
                    quantity = table[:, first_margin(problem) :]
                    if quantity.shape[1] != self.journal.margins:
                        return f"it had {self.journal.margins} margins, not {quantity.shape[1]}"
                    table[:, 0] = problem.sign * problem.score(quantity)
                if mismatch := _mismatch(outcome, outputs, entry):
                    return f"at call {self.journal.numbers[entry]}, {mismatch}"
        return None

    def _outputs(self) -> np.ndarray:
        return self.journal.read(slice(None), slice(self._inputs, self._inputs + 2))

    def _is_same_point(
        self, stored: np.ndarray, u: Tensor, x: Tensor, rows: np.ndarray
    ) -> np.ndarray:
        distance = np.abs(stored - x.cpu().numpy()[rows])
        if not distance.any():
            return np.ones(len(rows), bool)
        # No tolerance in physical units suits 1e9 + x, a tail at 1e-30 and whole numbers alike, so
        # see how far a tiny step moves each input. Under a correlation one step alone might cancel.
        steps = SAME_POINT * torch.arange(u.shape[1], dtype=u.dtype, device=u.device).cos()
        moved = [(self._problem.to_physical(u + step) - x).abs() for step in (SAME_POINT, steps)]
        allowed = torch.maximum(*moved).cpu().numpy()[rows] + 2 * np.spacing(np.abs(stored))
        return (distance <= allowed).all(axis=1)


def _mismatch(outcome: Outcome, stored: np.ndarray, entry: int) -> str | None:
    """Say how a repeated call differs from its row of the stored outputs, beyond rounding."""
    if failed_rows(torch.from_numpy(stored[[entry]])).item():
        return None if outcome.cause else "which failed then, it now succeeds"
    if outcome.table is None or outcome.cause:
        return f"which succeeded then, {outcome.cause}"
    for column, name in enumerate(("quantity", "log-likelihood")):
        before, now = float(stored[entry, column]), float(outcome.table[0, column])
        finite = stored[np.isfinite(stored[:, column]), column]
        spread = np.ptp(np.quantile(finite, [0.25, 0.75])) if len(finite) else 0.0
        # The stored value came from a larger batch, and perhaps from single precision.
        if not math.isclose(before, now, rel_tol=1e-6, abs_tol=1e-5 * spread):
            return f"the {name} was {before!r} and is now {now!r}"
    return None
