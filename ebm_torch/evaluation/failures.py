"""What a failed call means under each policy, and the count of them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path

from torch import Tensor

from ebm_torch.errors import ModelFailure
from ebm_torch.evaluation.calls import failed_rows

POLICIES = ("raise", "event", "safe")
MOST_INPUTS_SHOWN = 30
SET_UP_ADVICE = (
    "No call has succeeded yet, so the likely cause is the model's set-up, not this input: check "
    "its paths, files and order of inputs, and try it at one ordinary point."
)


class Failures:
    """The failed calls of one run.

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
        self._names = names

    def add(self, table: Tensor, first_cause: str) -> None:
        """Count the failed calls of a batch."""
        self.count += int(failed_rows(table).sum())
        self.unweighted += int((~(table[:, 1] < math.inf)).sum())
        self.first_cause = self.first_cause or first_cause

    def error(self, x: Tensor, cause: str, ever_worked: bool) -> ModelFailure:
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
        if not ever_worked:
            advice = SET_UP_ADVICE
        if self.kept_in is not None:
            advice += f" The calls so far are kept in {self.kept_in}, and the run can resume."
        return ModelFailure(f"the model failed at {where}: {cause}\n{advice}", inputs)
