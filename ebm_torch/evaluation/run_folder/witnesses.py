"""Repeating a few stored calls, to see whether an edit has changed the model's values."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ebm_torch.evaluation.calls import Outcome, failed_rows
from ebm_torch.evaluation.run_folder.journal import JournalReader
from ebm_torch.evaluation.values import is_noise

_NAMES = ("quantity", "log-likelihood")


class Mismatch(Exception):
    """The model no longer gives a stored call's values."""


def repeat_calls(
    journal: JournalReader, inputs: int, with_failure: bool, call: Callable[[Tensor], Outcome]
) -> str | None:
    """Repeat the lowest, middle and highest quantity, and say what came of it.

    Args:
        with_failure: Repeat a failed call too, since those will be served.
        call: Runs the model at one point (1, inputs), outside the budget.
    """
    outputs = journal.read(slice(None), slice(inputs, inputs + 2))
    failed = failed_rows(torch.from_numpy(outputs)).numpy()
    good = np.flatnonzero(~failed)
    good = good[np.argsort(outputs[good, 0], kind="stable")]
    chosen = good[np.unique([0, len(good) // 2, len(good) - 1])] if len(good) else good
    if with_failure:
        newest = np.diff(journal.numbers, append=-1) != 0
        chosen = np.concatenate([chosen, np.flatnonzero(failed & newest)[:1]])
    for entry in chosen:
        x = torch.from_numpy(journal.read(np.array([entry]), slice(inputs)))
        outcome, where = call(x), f"at call {journal.numbers[entry]}"
        if failed[entry] != bool(outcome.cause):
            change = f"succeeded then, {outcome.cause}" if outcome.cause else None
            raise Mismatch(f"{where}, which {change or 'failed then, it now succeeds'}")
        if outcome.table is None or outcome.cause:
            continue
        for column, name in enumerate(_NAMES):
            before, now = float(outputs[entry, column]), float(outcome.table[0, column])
            if _agree(before, now, outputs[:, column]):
                continue
            again = call(x).table
            if is_noise(before, now, math.nan if again is None else float(again[0, column])):
                return "Its values are random, so they cannot be compared, and"
            raise Mismatch(f"{where}, the {name} was {before!r} and is now {now!r}")
    if len(chosen) == 0:
        return None
    return f"It reproduced the {len(chosen)} calls that were repeated to check it, so"


def _agree(before: float, now: float, column: np.ndarray) -> bool:
    finite = column[np.isfinite(column)]
    spread = np.ptp(np.quantile(finite, [0.25, 0.75])) if len(finite) else 0.0
    # The stored value came from a larger batch, and perhaps from single precision.
    return math.isclose(before, now, rel_tol=1e-6, abs_tol=1e-5 * spread)
