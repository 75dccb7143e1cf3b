"""Serving a resumed run from the calls in its journal.

Every method is deterministic given its seed. So resuming needs no snapshot of chains, optimiser
or generators: the run starts again, and its calls are served from disk until they run out. A
stored call is served only for the point at which it was made, so a run that takes another path
is never given a wrong value.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ebm_torch.evaluation.calls import failed_rows
from ebm_torch.evaluation.run_folder.gradient_journal import GradientJournal
from ebm_torch.evaluation.run_folder.journal import JournalReader
from ebm_torch.model.problem import Problem

# Another processor rounds differently. Points this close, in standard normal units, are the same.
SAME_POINT = 1e-8


class Served(NamedTuple):
    """What the journal had for a batch.

    Attributes:
        missing: Marks the rows that are still to be evaluated.
        failures: The rows that were served as failed calls, each with its cause.
        diverged_at: The first call number that is stored, but only for other points.
        has_success: Whether a call that was served had succeeded.
        gradients: Rows of the batch, and their gradients, if any were asked for.
    """

    missing: np.ndarray
    failures: Sequence[tuple[int, str]] = ()
    diverged_at: int | None = None
    has_success: bool = False
    gradients: tuple[list[int], Tensor] | None = None


class Replay:
    """Looks a problem's calls up in a journal."""

    def __init__(
        self, journal: JournalReader, gradients: GradientJournal, problem: Problem
    ) -> None:
        self.journal = journal
        self._gradients = gradients
        self._problem = problem
        self._inputs = len(problem.names)

    def serve(
        self,
        first: int,
        u: Tensor,
        x: Tensor,
        table: Tensor,
        retry_failed: bool,
        gradients: int = 0,
    ) -> Served:
        """Fill `table` for the stored calls in a batch that starts at call number `first`.

        A call that succeeded is served only if it has this many `gradients`.
        """
        missing = np.ones(len(x), bool)
        entries = self.journal.entries(first, first + len(x))
        if len(entries) == 0:
            return Served(missing)
        rows = self.journal.numbers[entries] - first
        stored = self.journal.read(entries)
        same = self._is_same_point(stored[:, : self._inputs], u, x, rows)
        diverged = np.setdiff1d(rows, rows[same])
        diverged_at = first + int(diverged[0]) if len(diverged) else None

        chosen = np.flatnonzero(same)
        chosen = chosen[np.diff(rows[chosen], append=len(x)) > 0]  # the newest for each row
        outputs = torch.from_numpy(stored[chosen, self._inputs :])
        table[torch.from_numpy(rows[chosen]).to(table.device)] = outputs.to(table.device)
        missing[rows[chosen]] = False
        failed = chosen[failed_rows(outputs).numpy()]
        missing[rows[failed]] = retry_failed
        counted = () if retry_failed else failed
        failures = [(int(rows[one]), self.journal.cause(entries[one])) for one in counted]
        served = Served(missing, failures, diverged_at, len(failed) < len(chosen))
        if not gradients:
            return served
        good = np.setdiff1d(chosen, failed)
        points = stored[good, : self._inputs]
        found, jacobian = self._gradients.find(first + rows[good], points, gradients)
        missing[rows[good[~found]]] = True
        with_rows = rows[good[found]].tolist(), torch.from_numpy(jacobian)
        return served._replace(gradients=with_rows if found.any() else None)

    def _is_same_point(
        self, stored: np.ndarray, u: Tensor, x: Tensor, rows: np.ndarray
    ) -> np.ndarray:
        x = x.cpu()
        distance = np.abs(stored - x.numpy()[rows])
        if not distance.any():
            return np.ones(len(rows), bool)
        # No tolerance in physical units suits 1e9 + x, a tail at 1e-30 and whole numbers alike, so
        # see how far a tiny step moves each input. Under a correlation one step alone might cancel.
        steps = SAME_POINT * torch.arange(u.shape[1], dtype=u.dtype, device=u.device).cos()
        moved = [
            (self._problem.to_physical(u + step).cpu() - x).abs() for step in (SAME_POINT, steps)
        ]
        allowed = torch.maximum(*moved).numpy()[rows] + 2 * np.spacing(np.abs(stored))
        return (distance <= allowed).all(axis=1)
