"""What a failed call means under each policy, and the count of them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path

from torch import Tensor

from ebm_torch.errors import ModelFailure
from ebm_torch.evaluation.calls import failed_rows, find_cause

POLICIES = ("raise", "event", "safe")
UNCHECKED_BATCHES = 32  # on a GPU, failures are looked for this often rather than in every move
MOST_INPUTS_SHOWN = 30


class Failures:
    """The failed calls of one run. The counts are up to date after `settle`.

    Attributes:
        count: Calls that failed.
        unweighted: Those with no likelihood, whose posterior weight is unknown and taken as zero.
        first_cause: Why the first one failed.
        kept_in: The run folder, if there is one.
    """

    def __init__(self, policy: str, names: Sequence[str]) -> None:
        if policy not in POLICIES:
            raise ValueError(f'on_failure must be "raise", "event" or "safe", got {policy!r}')
        self.count = self.unweighted = 0
        self.first_cause: str | None = None
        self.kept_in: Path | None = None
        self._policy, self._names = policy, names
        self._unchecked: list[tuple[Tensor, Tensor, str]] = []

    def add(self, x: Tensor, table: Tensor, first_cause: str) -> None:
        """Take note of a batch that has failures, or whose values on a GPU nobody has looked at."""
        self._unchecked.append((x, table, first_cause))
        if first_cause or len(self._unchecked) >= UNCHECKED_BATCHES:
            self.settle()

    def settle(self) -> Failures:
        """Count the failed calls not looked at yet. On a GPU this waits for the device."""
        while self._unchecked:
            x, table, cause = self._unchecked.pop(0)
            rows = failed_rows(table).nonzero()[:, 0]
            if len(rows) == 0:
                continue
            cause = cause or find_cause(table)
            if self._policy == "raise":
                raise self.error(x[rows[:1]], cause)
            self.count += len(rows)
            self.unweighted += int((~(table[:, 1] < math.inf)).sum())
            self.first_cause = self.first_cause or cause
        return self

    def error(self, x: Tensor, cause: str) -> ModelFailure:
        """The error that stops a run at the inputs `x`."""
        inputs = [dict(zip(self._names, row, strict=True)) for row in x.tolist()]
        if len(inputs) > 1:
            where = f"{len(inputs)} inputs given together (see .inputs), but at none of them alone"
        else:
            shown = [f"{name}={value!r}" for name, value in inputs[0].items()]
            if len(shown) > MOST_INPUTS_SHOWN:
                shown[MOST_INPUTS_SHOWN:] = ["... (see .inputs)"]
            where = ", ".join(shown)
        advice = 'To count such points in or out of the event, set on_failure="event" or "safe".'
        if self.kept_in is not None:
            advice += f" The calls so far are kept in {self.kept_in}, and the run can resume."
        return ModelFailure(f"the model failed at {where}: {cause}\n{advice}", inputs)
