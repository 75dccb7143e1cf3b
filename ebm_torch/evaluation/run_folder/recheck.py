"""Repeating a few stored calls, to see whether an edit has changed the model's values."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ebm_torch.evaluation.calls import Outcome, failed_rows
from ebm_torch.evaluation.repeats import agreement, difference, rows_to_repeat
from ebm_torch.evaluation.run_folder.journal import JournalReader
from ebm_torch.evaluation.run_folder.manifest import Manifest

_MOST_SAMPLED = 1000  # stored calls from which to take each output's spread
_SLACK = 1e-5  # of that spread; a stored value came from a larger batch, which rounds differently


class Mismatch(Exception):
    """The model no longer gives a stored call's values."""


def repeat_calls(
    journal: JournalReader, run: Manifest, with_failure: bool, call: Callable[[Tensor], Outcome]
) -> str | None:
    """Repeat a few calls, and say what came of it.

    Args:
        with_failure: Repeat a failed call too, since those will be served.
        call: Runs the model at one point (1, inputs), outside the budget.
    """
    inputs = len(run.names)
    outputs = journal.read(slice(None), slice(inputs, inputs + 2))
    failed = failed_rows(torch.from_numpy(outputs)).numpy()
    good = np.flatnonzero(~failed)
    sample = journal.read(good[:: 1 + len(good) // _MOST_SAMPLED], slice(inputs, None))
    chosen = good[rows_to_repeat(outputs[good])] if len(good) else good
    if with_failure:
        newest = np.diff(journal.numbers, append=-1) != 0
        chosen = np.concatenate([chosen, np.flatnonzero(failed & newest)[:1]])

    def call_again(_: int) -> np.ndarray:
        table = call(torch.from_numpy(x)).table
        return np.full_like(now[0], np.nan) if table is None else table[0].cpu().numpy()

    for entry in chosen:
        x, then = np.split(journal.read(np.array([entry])), [inputs], axis=1)
        outcome, where = call(torch.from_numpy(x)), f"at call {journal.numbers[entry]}"
        if failed[entry] != bool(outcome.cause):
            change = f"succeeded then, {outcome.cause}" if outcome.cause else None
            raise Mismatch(f"{where}, which {change or 'failed then, it now succeeds'}")
        if outcome.table is None or outcome.cause:
            continue
        now, margins = outcome.table.cpu().numpy(), run.widths(journal)[1]
        agrees = agreement(then, now, sample, _SLACK)
        if (found := difference(then, now, agrees, sample, margins, call_again)) is None:
            continue
        if (column := found.column) is None:
            return "Its values are random, so they cannot be compared, and"
        name = _names(run, journal)[column]
        raise Mismatch(f"{where}, {name} was {then[0, column]} and is now {now[0, column]}")
    if len(chosen) == 0:
        return None
    return f"It reproduced the {len(chosen)} calls that were repeated to check it, so"


def _names(run: Manifest, journal: JournalReader) -> list[str]:
    counts = run.outputs - 2, *run.widths(journal)
    kinds = zip(("residual", "prediction", "quantity"), counts, strict=True)
    numbered = [f"{kind}[{index}]" for kind, count in kinds for index in range(count)]
    return ["the quantity", "the log-likelihood", *numbered]
