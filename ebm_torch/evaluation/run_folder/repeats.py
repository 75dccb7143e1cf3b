"""Repeating a few stored calls, to see whether an edit has changed the model's values."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ebm_torch.evaluation.calls import Outcome, failed_rows
from ebm_torch.evaluation.run_folder.journal import JournalReader
from ebm_torch.evaluation.run_folder.manifest import Manifest
from ebm_torch.evaluation.values import is_noise

_MOST_SAMPLED = 1000  # stored calls from which to take each output's spread
_STEADY_RATIO = 1e6  # noise repeats itself this much more closely about once in a million times


class Mismatch(Exception):
    """The model no longer gives a stored call's values."""


def repeat_calls(
    journal: JournalReader, run: Manifest, with_failure: bool, call: Callable[[Tensor], Outcome]
) -> str | None:
    """Repeat the lowest, middle and highest quantity, and say what came of it.

    Args:
        with_failure: Repeat a failed call too, since those will be served.
        call: Runs the model at one point (1, inputs), outside the budget.
    """
    inputs = len(run.names)
    outputs = journal.read(slice(None), slice(inputs, inputs + 2))
    failed = failed_rows(torch.from_numpy(outputs)).numpy()
    good = np.flatnonzero(~failed)
    good = good[np.argsort(outputs[good, 0], kind="stable")]
    sample = journal.read(good[:: 1 + len(good) // _MOST_SAMPLED], slice(inputs, None))
    chosen = good[np.unique([0, len(good) // 2, len(good) - 1])] if len(good) else good
    if with_failure:
        newest = np.diff(journal.numbers, append=-1) != 0
        chosen = np.concatenate([chosen, np.flatnonzero(failed & newest)[:1]])
    for entry in chosen:
        x, before = np.split(journal.read(np.array([entry]))[0], [inputs])
        outcome, where = call(torch.from_numpy(x[None])), f"at call {journal.numbers[entry]}"
        if failed[entry] != bool(outcome.cause):
            change = f"succeeded then, {outcome.cause}" if outcome.cause else None
            raise Mismatch(f"{where}, which {change or 'failed then, it now succeeds'}")
        if outcome.table is None or outcome.cause:
            continue
        now, margins = outcome.table[0].cpu().numpy(), run.widths(journal)[1]
        differs = ~_agree(before, now, sample)
        differs[0] &= not margins  # it follows from them
        if not differs.any():
            continue
        table = call(torch.from_numpy(x[None])).table
        again = np.full_like(now, np.nan) if table is None else table[0].cpu().numpy()
        column = changed_column(before, now, again, differs, sample, margins)
        if column is None:
            return "Its values are random, so they cannot be compared, and"
        name = _names(run, journal)[column]
        raise Mismatch(f"{where}, {name} was {before[column]} and is now {now[column]}")
    if len(chosen) == 0:
        return None
    return f"It reproduced the {len(chosen)} calls that were repeated to check it, so"


def changed_column(
    stored: np.ndarray,
    repeated: np.ndarray,
    again: np.ndarray,
    differs: np.ndarray,
    table: np.ndarray,
    margins: int,
) -> int | None:
    """An output of one call that differs by more than the model's own randomness explains.

    Args:
        stored, repeated, again: The call's outputs as they were, and from two calls now.
        differs: Marks those in which the first two differ.
        table: The outputs of other stored calls.
        margins: How many of the last outputs are a system's. The quantity is judged first.
    """
    columns = np.flatnonzero(differs).tolist()
    quantity = [c for c in columns if c == 0 or c >= len(stored) - margins]
    values = list(zip(stored.tolist(), repeated.tolist(), again.tolist(), strict=True))
    for group in (quantity, columns):
        is_random = any(is_noise(*values[column]) for column in group)
        for column in group:
            old, new, newer = values[column]
            # One random output must not excuse another that is steady. But a random one with few
            # possible values, which shows in ties, may give the same twice by chance.
            is_steady = _STEADY_RATIO * abs(newer - new) <= abs(new - old)
            has_ties = len(np.unique(table[:, column])) < len(table)
            if not is_random or (is_steady and not has_ties):
                return column
    return None


def _names(run: Manifest, journal: JournalReader) -> list[str]:
    counts = run.outputs - 2, *run.widths(journal)
    kinds = zip(("residual", "prediction", "quantity"), counts, strict=True)
    numbered = [f"{kind}[{index}]" for kind, count in kinds for index in range(count)]
    return ["the quantity", "the log-likelihood", *numbered]


def _agree(before: np.ndarray, now: np.ndarray, sample: np.ndarray) -> np.ndarray:
    finite = (column[np.isfinite(column)] for column in sample.T)
    spread = np.array([np.ptp(np.quantile(one, [0.25, 0.75])) if len(one) else 0 for one in finite])
    # The stored value came from a larger batch, and perhaps from single precision.
    return np.isclose(before, now, rtol=1e-6, atol=1e-5 * spread, equal_nan=True)
